"""A bound from multipliers on a projection's pairs, which holds for all values and slopes.

Each pair's constraint is convex in the slope, so its tangent at any slope relaxes it. With those
priced, what is left is a quadratic in each value and slope, on a box. The multipliers *pull* on
each of them. One with no weight and no bound would run off under any pull, and leave no bound.

Tables here have a row for each point: its value, and then its slopes.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from screenlang._algebra.concave import climb
from screenlang_backends.families.projection.problem import ProjectionAnswer, ProjectionProblem
from screenlang_backends.runtime.records import Array, Mask
from screenlang_backends.runtime.stopping import or_infinite

from .coupling import Coupling

_ROUNDING = 1e-12  # A pull under this share of the terms that cancel in it is taken as none.
_EPSILON = float(np.finfo(float).eps)
_LIGHT = 1e-9  # Of the mean weight.
_FAR = 10.0  # In the frame's units.
_TURNS = 12


class Dual:
    """``flow`` has the answer's multipliers, made valid."""

    def __init__(
        self, problem: ProjectionProblem, coupling: Coupling, answer: ProjectionAnswer
    ) -> None:
        self._problem, self._coupling, self._answer = problem, coupling, answer
        self._owner, self._size = answer.owner, len(answer.values)
        self._steps = problem.points[answer.mimicker] - problem.points[answer.owner]
        self._divergence = coupling.divergence(answer.owner, answer.mimicker)
        self._x = np.column_stack([answer.values, answer.slopes])
        self._target = np.column_stack([problem.target, problem.gradient])
        self._down = np.column_stack([problem.lower, problem.slope_lower]) - self._x
        self._up = np.column_stack([problem.upper, problem.slope_upper]) - self._x
        weights = np.column_stack([problem.beta, *[problem.alpha] * len(problem.names)])
        self._weights = weights / self._size
        self._units = problem.frame.unit / np.r_[1.0, problem.frame.widths]
        self._light = weights * self._units**2 <= _LIGHT * problem.frame.energy
        self.flow = self._netted(np.maximum(answer.flow, 0.0))

    def _netted(self, flow: Array) -> Array:
        """Cancel opposite multipliers between copies of a point, which can grow without limit."""
        if len(twins := np.flatnonzero(~self._steps.any(axis=1))):
            j, i = self._owner[twins], self._answer.mimicker[twins]
            table = sp.csr_array((flow[twins], (j, i)), (self._size, self._size))
            flow[twins] = np.maximum(flow[twins] - table[i, j], 0.0)
        return flow

    def excess(self, flow: Array, at: Array) -> float:
        """Return how far the answer's objective is above the bound, with tangents ``at`` slopes.

        Rounding counts against the bound, so that huge multipliers cannot hide anything in it.
        """
        normals, sizes, height = self._tangents(at)
        answer, owner = self._answer, self._owner
        rise = answer.values[answer.mimicker] - answer.values[owner]
        gains = np.column_stack([self._steps * answer.slopes[owner], height])
        gross = self._totals(flow, sizes, 1)
        pull = self._totals(flow, normals, -1)
        level = np.abs(pull) <= _ROUNDING * gross + self._blur(flow)
        # What may be rounding still counts, as far as the target and one unit more.
        aim = np.clip(self._target - self._x, self._down, self._up)
        reach = self._units + np.abs(aim) * (self._weights > 0)
        unpulled = self._falls(0 * pull) + np.abs(pull) * reach
        falls = np.minimum(self._falls(pull), np.where(level, unpulled, np.inf))
        terms = np.sum(gross * reach) + flow @ (np.abs(rise) + np.abs(gains).sum(axis=1))
        return or_infinite(flow @ (rise - gains.sum(axis=1)) + falls.sum() + _EPSILON * terms)

    def pull(self, flow: Array, at: Array) -> Array:
        """Return the priced constraints' gradient. Where it is positive, it pulls downwards."""
        return self._totals(flow, self._tangents(at)[0], -1)

    def _blur(self, flow: Array) -> Array:
        """Return how much of each pull could come from the last digit of the coordinates."""
        digits = 2 * _EPSILON * np.abs(self._problem.points[self._owner]) * (self._steps != 0)
        return self._totals(flow, digits, 0) * (np.arange(len(self._units)) > 0)

    def _falls(self, pull: Array) -> Array:
        """Return how far the objective plus pull · x can fall by each entry, within its bounds."""
        weights = self._weights
        slope = weights * (self._x - self._target) + pull
        move = np.where(slope == 0, 0.0, np.clip(-slope / weights, self._down, self._up))
        return -move * (slope + np.where(weights > 0, weights * move / 2, 0.0))

    def _tangents(self, at: Array) -> tuple[Array, Array, Array]:
        """Return each pair's gradient in its owner's slope, and the size of the terms in that.

        The third result is the tangent of b's curved term, at the answer's slope.
        """
        owner, divergence = self._owner, self._divergence[:, None]
        level, rise, bend = self._coupling.level(at)
        level = level + np.sum(rise * (self._answer.slopes - at), axis=1)
        size = np.abs(rise) + np.einsum("nab,nb->na", np.abs(bend), np.abs(at) + self._units[1:])
        normals = self._steps + divergence * rise[owner]
        sizes = np.abs(self._steps) + np.abs(divergence) * size[owner]
        return normals, sizes, self._divergence * level[owner]

    def _totals(self, flow: Array, on_slopes: Array, on_mimicker: int) -> Array:
        """Add up what the pairs put on their owners' rows, and on their mimickers' values."""
        received = np.bincount(self._answer.mimicker, flow, self._size)
        own = [np.bincount(self._owner, flow * term, self._size) for term in (1.0, *on_slopes.T)]
        return np.column_stack([own[0] + on_mimicker * received, *own[1:]]).astype(float)

    def balanced(self, negligible: float) -> tuple[Array, Array]:
        """Return multipliers that leave no pull on what is free to follow it, and their tangents.

        The multipliers are scaled by the least that cancels those pulls. A point for which that
        fails gives its multipliers up, and the rest are balanced without them. Pulls that cost the
        bound a ``negligible`` sum are left alone.
        """
        flow = self.flow
        at = self._level_points(flow) if self._problem.perturbation else self._answer.slopes
        normals, sizes, _ = self._tangents(at)
        held = np.zeros(self._x.shape, bool)
        for turn in range(1, 3 * _TURNS):
            pull = self._totals(flow, normals, -1)
            far = np.where(pull > 0, -self._down, self._up) > _FAR * self._units
            rounding = _ROUNDING * self._totals(flow, sizes, 1)
            if turn >= _TURNS:  # Points may be in line but for their last digit.
                rounding += self._blur(flow)
            loose = self._light & far & (np.abs(pull) > rounding)
            loose &= self._falls(pull) > negligible / pull.size
            if not loose.any():
                break
            stuck, held = loose.any(axis=1), held | loose
            if turn % _TURNS == 0:
                flow = np.where(stuck[self._owner] | loose[self._answer.mimicker, 0], 0.0, flow)
            else:
                # Slopes alone are each their owner's affair, but a value ties the points together.
                flow = self._cancelled(flow, normals, held & (stuck | held[:, 0].any())[:, None])
        return flow, at

    def _cancelled(self, flow: Array, normals: Array, held: Mask) -> Array:
        """Scale the multipliers, by least squares, so that they do not pull on what is ``held``."""
        places = np.arange(held.size).reshape(held.shape)
        columns = np.column_stack([places[self._answer.mimicker, 0], places[self._owner]])
        entries = np.column_stack([np.ones((len(flow), 1)) * [-1, 1], normals])
        starts = np.arange(len(flow) + 1) * columns.shape[1]
        rows = sp.csr_array((entries.ravel(), columns.ravel(), starts), (len(flow), held.size))
        root = np.sqrt(flow)
        rows = sp.diags_array(root) @ rows[:, np.flatnonzero(held)]
        rows = rows @ sp.diags_array(1 / (np.sqrt(rows.power(2).sum(axis=0)) + 1e-150))
        gram = sp.csc_array(rows.T @ rows + 1e-14 * sp.eye_array(rows.shape[1]))
        try:
            shift = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(rows.T @ root)
        except RuntimeError:  # The multipliers are not numbers.
            return np.zeros(len(flow))
        kept = root - rows @ shift
        return np.where(kept > 1e-6 * root, root * kept, 0.0)

    def _level_points(self, flow: Array) -> Array:
        """Move each slope to where the curvature of b cancels its pull, if anywhere."""
        problem, start = self._problem, self._answer.slopes
        unit, weight = self._units[1:], self._weights[:, 1:]
        linear = self._totals(flow, self._steps, 0)[:, 1:]
        gross = self._totals(flow, self._tangents(start)[1], 0)[:, 1:]
        curved = np.bincount(self._owner, flow * self._divergence, self._size)

        def minus_lagrangian(move: Array) -> tuple[Array, Array, Array]:
            q = start + move * unit
            level, rise, bend = self._coupling.level(q)
            distance = weight * (q - problem.gradient) ** 2 / 2
            value = np.sum(linear * move * unit + distance, axis=1) + curved * level
            gradient = linear + weight * (q - problem.gradient) + curved[:, None] * rise
            hessian = curved[:, None, None] * bend + weight[:, :, None] * np.eye(len(unit))
            return -value, -gradient * unit, -hessian * np.outer(unit, unit)

        at = start.copy()
        box = self._down[:, 1:] / unit, self._up[:, 1:] / unit
        for move, _, gradient in climb(minus_lagrangian, np.zeros_like(start), *box, 6):
            stopped = np.where(gradient > 0, box[1] - move, move - box[0]) < 1e-6
            level = (stopped | (np.abs(gradient) <= 0.1 * _ROUNDING * gross * unit)).all(axis=1)
            at[level] = (start + move * unit)[level]
        return at
