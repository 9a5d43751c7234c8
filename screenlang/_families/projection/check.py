"""The check of a fitted function, over every pair of points and by the user's own b."""

from __future__ import annotations

import numpy as np

from screenlang._algebra.concave import climb
from screenlang._core.solution import Certificate
from screenlang_backends.families.projection.problem import ProjectionAnswer
from screenlang_backends.runtime.records import Array, Mask
from screenlang_backends.runtime.stopping import or_infinite

from .statement import Statement

_ROUNDING = 1e-12
_REACH = 10.0  # A weightless value's slope counts against the bound over this many times the range.


def check(statement: Statement, answer: ProjectionAnswer, tol: float) -> Certificate:
    """The answer's values and slopes must be within their bounds."""
    problem, values, slopes = statement.problem, answer.values, answer.slopes
    objective = problem.distance(values, slopes)
    if not np.isfinite(objective):
        return Certificate(np.inf, None, None)
    above = statement.coupling.extension(values, slopes, problem.points) - values
    violation = or_infinite(np.maximum(above.max(), 0.0) / problem.frame.unit)
    measured = statement.posed if statement.lowered else problem
    dual = Dual(statement, answer)
    scale = min(measured.scale(values, slopes), 1e4 * problem.frame.energy)
    excess = dual.excess(np.maximum(answer.flow, 0.0), slopes) if problem.alpha.all() else np.inf
    if not abs(excess) <= 0.1 * tol * scale:
        excess = min(excess, dual.excess(*dual.balanced()), key=abs)
    if statement.posed is problem and excess > objective:
        excess = objective  # No distance is negative.
    if not np.isfinite(excess):
        return Certificate(violation, None, None, scale=scale)
    gap = abs(excess) / scale
    if statement.lowered:
        scale = max(scale, objective)
    if not problem.convex:
        return Certificate(violation, None, None, gap, scale)
    return Certificate(violation, objective - max(excess, 0.0), gap, scale=scale)


class Dual:
    """Each pair's constraint is convex in the slope, so its tangent at any slope relaxes it.

    With those priced, what is left is a quadratic in each value and slope, on a box.
    """

    def __init__(self, statement: Statement, answer: ProjectionAnswer) -> None:
        self._problem, self._coupling, self._answer = statement.posed, statement.coupling, answer
        self._owner, self._size = answer.owner, len(answer.values)
        self._steps = self._problem.points[answer.mimicker] - self._problem.points[answer.owner]
        self._divergence = self._coupling.divergence(answer.owner, answer.mimicker)

    def _totals(self, terms: Array) -> Array:
        """Add up an array over each owner's pairs."""
        flat = terms.reshape(len(terms), int(np.prod(terms.shape[1:])))
        totals = np.column_stack([np.bincount(self._owner, x, self._size) for x in flat.T])
        return totals.reshape(-1, *terms.shape[1:]).astype(float)

    def _tangents(self, at: Array) -> tuple[Array, Array]:
        """Return each pair's gradient in the slope, and the tangent's slack at the answer."""
        answer = self._answer
        owner = self._owner
        level, rise, _ = self._coupling.level(at)
        level = level + np.sum(rise * (answer.slopes - at), axis=1)
        gain = np.sum(self._steps * answer.slopes[owner], axis=1) + self._divergence * level[owner]
        slack = answer.values[answer.mimicker] - answer.values[owner] - gain
        return self._steps + self._divergence[:, None] * rise[owner], slack

    def excess(self, flow: Array, at: Array) -> float:
        """Return how far the answer's objective is above the bound from these multipliers."""
        normals, slack = self._tangents(at)
        return or_infinite(
            flow @ slack + self._from_slopes(flow, normals) + self._from_values(flow)
        )

    def _gross(self, flow: Array) -> Array:
        """Return what each slope's pull would be if no terms cancelled, which sets its rounding."""
        return self._totals(flow[:, None] * np.abs(self._steps))

    def _from_slopes(self, flow: Array, normals: Array) -> float:
        problem = self._problem
        pull = self._totals(flow[:, None] * normals)
        curved = self._totals(flow * np.abs(self._divergence))[:, None] / problem.frame.widths
        pull[np.abs(pull) <= _ROUNDING * (self._gross(flow) + curved * 1e-2)] = 0.0
        weight = problem.alpha[:, None] / self._size
        box = problem.slope_lower, problem.slope_upper
        return _fall(weight, self._answer.slopes, problem.gradient, pull, *box)

    def _from_values(self, flow: Array) -> float:
        problem, values = self._problem, self._answer.values
        pull = self._totals(flow) - np.bincount(self._answer.mimicker, flow, self._size)
        reach = np.where(problem.beta > 0, np.inf, _REACH * (problem.frame.unit + np.ptp(values)))
        box = np.maximum(problem.lower, values - reach), np.minimum(problem.upper, values + reach)
        return _fall(problem.beta / self._size, values, problem.target, pull, *box)

    def balanced(self) -> tuple[Array, Array]:
        """Return multipliers that leave no pull on a slope that is free to follow it, and tangents.

        A slope with no weight would run off under any pull. Each owner's multipliers are scaled by
        the least that cancels it, and an owner for whom that fails gives them up.
        """
        problem, widths = self._problem, self._problem.frame.widths
        flow = np.maximum(self._answer.flow, 0.0)
        at = self._level_points(flow) if problem.perturbation else self._answer.slopes
        normals = self._tangents(at)[0] * widths**-1.0
        light = problem.alpha * np.mean(widths**-2.0) < 1e-9 * problem.beta.mean()
        light |= problem.alpha == 0
        free = np.zeros(at.shape, bool)
        for turn in range(13):
            pull = self._totals(flow[:, None] * normals)
            unbounded = np.isinf(np.where(pull > 0, problem.slope_lower, problem.slope_upper))
            pulled = np.abs(pull) > _ROUNDING * (self._gross(flow) / widths)
            loose = light[:, None] & unbounded & pulled
            stuck, free = loose.any(axis=1), free | loose
            if turn == 12 or not stuck.any():
                break
            flow = self._cancelled(flow, normals * free[self._owner], pull * free, stuck)
        return np.where(stuck[self._owner], 0.0, flow), at

    def _cancelled(self, flow: Array, normals: Array, pull: Array, stuck: Mask) -> Array:
        """Scale the multipliers of the ``stuck`` owners, by least squares, to cancel ``pull``."""
        gram = self._totals(flow[:, None, None] * normals[:, :, None] * normals[:, None])[stuck]
        root = np.sqrt(np.einsum("naa->na", gram)) + 1e-150
        scaled = np.nan_to_num(gram / root[:, None] / root[:, :, None])
        inverse = np.linalg.pinv(scaled, 1e-15, hermitian=True)
        shift = np.zeros(pull.shape)
        shift[stuck] = np.einsum("nab,nb->na", inverse, pull[stuck] / root) / root
        kept = 1 - np.sum(normals * shift[self._owner], axis=1)
        return flow * np.where(kept > 1e-6, kept, 0.0)

    def _level_points(self, flow: Array) -> Array:
        """Move each slope to where the curvature of b cancels its pull, if anywhere."""
        problem, start = self._problem, self._answer.slopes
        unit = problem.frame.unit / problem.frame.widths
        weight = problem.alpha[:, None] / self._size
        linear = self._totals(flow[:, None] * self._steps)
        curved = self._totals(flow * self._divergence)
        gross = self._gross(flow)

        def minus_lagrangian(move: Array) -> tuple[Array, Array, Array]:
            q = start + move * unit
            level, rise, bend = self._coupling.level(q)
            distance = weight * (q - problem.gradient) ** 2 / 2
            value = np.sum(linear * move * unit + distance, axis=1) + curved * level
            gradient = linear + weight * (q - problem.gradient) + curved[:, None] * rise
            hessian = curved[:, None, None] * bend + weight[:, :, None] * np.eye(len(unit))
            return -value, -gradient * unit, -hessian * np.outer(unit, unit)

        at = start.copy()
        box = (problem.slope_lower - start) / unit, (problem.slope_upper - start) / unit
        for move, _, gradient in climb(minus_lagrangian, np.zeros_like(start), *box, 6):
            level = (np.abs(gradient) <= 0.1 * _ROUNDING * gross * unit).all(axis=1)
            at[level] = (start + move * unit)[level]
        return at


def _fall(weight: Array, x: Array, target: Array, pull: Array, lower: Array, upper: Array) -> float:
    """Return how far weight · (x − target)² / 2 + pull · x can fall from x, within the bounds."""
    slope = weight * (x - target) + pull
    move = np.where(slope == 0, 0.0, np.clip(-slope / weight, lower - x, upper - x))
    return float(np.sum(-move * (slope + np.where(weight > 0, weight * move / 2, 0.0))))
