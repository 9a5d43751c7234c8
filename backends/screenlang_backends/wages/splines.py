"""A spline contract as a nonlinear program, with exact first and second derivatives.

Its variables θ are the B-spline coefficients, the free knots, and the action if that is free, each
scaled to a range near 1. A B-spline basis builds in the paper's smoothness conditions. The
quadrature nodes move with the knots, so that each piece keeps a rule of its own.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import sympy
from scipy.interpolate import BSpline

from ..nonlinear.shifting_homotopy import Evaluation, Program
from ..records import Array, Mask
from .problem import WageAnswer, WageProblem, partial, unit_rule, values

NARROWEST = 1e-4  # A piece's least share of the interval.
_FIRST = ["", "c", "q", "a"]
_SECOND = ["cc", "cq", "ca", "cq", "qq", "qa", "ca", "qa", "aa"]


class SplineProgram:
    """Rows are minus the profit, the shape's inequalities, IR, the deviations, and V′(a)."""

    def __init__(self, problem: WageProblem, action: float | None, deviations: Array) -> None:
        assert problem.spline is not None
        self.problem, self.shape, self.action, self.deviations = (
            problem,
            problem.spline,
            action,
            deviations,
        )
        pieces, degree = self.shape.pieces, self.shape.degree
        self.count, knots = pieces + degree, (pieces - 1) * (self.shape.knots is None)
        self.size, width = self.count + knots + (action is None), np.ptp(problem.outputs)
        # The coefficients, all the knots and the action are ``origin + stretch @ θ``.
        inner = self.shape.knots or [problem.outputs[0]] * knots
        self.origin = np.r_[
            [problem.typical_wage] * self.count,
            problem.outputs[0],
            inner,
            problem.outputs[1],
            problem.actions[0] if action is None else action,
        ]
        self.stretch = np.zeros((len(self.origin), self.size))
        moving = np.r_[
            : self.count, self.count + 1 : self.count + 1 + knots, [-1] * (action is None)
        ].astype(int)
        self.stretch[moving, np.arange(self.size)] = (
            [problem.wage_unit] * self.count + [width] * knots + [problem.span] * (action is None)
        )

        self.nodes, self.weights = unit_rule(problem.panels)
        self.basis = np.array(
            [
                math.comb(degree, k) * self.nodes**k * (1 - self.nodes) ** (degree - k)
                for k in range(degree + 1)
            ]
        )
        utility = problem.gain * problem.density + problem.base / width
        steep = action in problem.steep_ends
        self.integrands = [
            problem.principal * problem.density,
            utility,
            sympy.S.Zero if steep else partial(utility, "a") * problem.span,
        ]
        low, high = (-np.inf, np.inf) if action is None else problem.slope_signs(action)
        # The sign with which V′(a) enters, or 0 if it does not. Inside, it is an equality.
        self.slope_sign = 0 if problem.incentives == "none" or steep else -1 if high > 0 else 1
        self.equalities = int(problem.incentives != "none" and low < 0 < high)
        self.floored = problem.floor >= problem.typical_wage - 1e5 * problem.wage_unit
        self.linear, self.limits = self._linear_rows()
        self.shape_rows = (
            len(self.limits) + pieces * self.shape.concave - (self.shape.concave and degree == 1)
        )
        rows = (
            self.shape_rows + (problem.outside is not None) + len(deviations) + abs(self.slope_sign)
        )
        # A full barrier on the knots' order would spread them evenly, out to where no output falls.
        repulsion = np.ones(rows - self.equalities)
        repulsion[: len(self.limits)][
            self.linear[:, self.count : self.count + knots].any(axis=1)
        ] = 1e-3
        self.program = Program(self.evaluate, len(repulsion), self.equalities, repulsion)

    def _linear_rows(self) -> tuple[Array, Array]:
        """Return A and b with A θ ≤ b: the floor, the knots' order, and the action's range."""
        problem, unit = self.problem, np.eye(len(self.origin))
        rows = [-unit[: self.count] / problem.wage_unit]
        limits = [np.full(self.count, -problem.floor / problem.wage_unit)]
        if not self.floored:
            rows, limits = [unit[:0]], [np.empty(0)]
        if self.shape.knots is None and self.shape.pieces > 1:
            rows.append(-np.diff(unit[self.count : -1], axis=0) / np.ptp(problem.outputs))
            limits.append(np.full(self.shape.pieces, -NARROWEST))
        if self.action is None:
            rows.append(np.outer([-1, 1], unit[-1]) / problem.span)
            limits.append(np.multiply([-1, 1], problem.actions) / problem.span)
        return np.vstack(rows) @ self.stretch, np.concatenate(limits) - np.vstack(
            rows
        ) @ self.origin

    def split(self, theta: Array) -> tuple[Any, Any, Any]:
        point = self.origin + self.stretch @ theta
        return point[: self.count], point[self.count : -1], point[-1]

    def start(self, rng: np.random.Generator) -> Array:
        """Return a random point within the linear rows. It seldom meets the other constraints."""
        problem, pieces = self.problem, self.shape.pieces
        above = min((problem.typical_wage - problem.floor) / problem.wage_unit, 1.0)
        coefficients = above * (np.sort(rng.lognormal(0, 0.7, self.count)) - 1)
        # Knots do most good where outputs are likely, and by a root of the density.
        shares, actions = (
            np.linspace(0, 1, 202),
            problem.actions if self.action is None else [self.action],
        )
        outputs = problem.outputs[0] + np.ptp(problem.outputs) * (shares[1:] + shares[:-1]) / 2
        density = sum(
            values(problem.density, [""], q=outputs, a=a)[0] + 0 * outputs
            for a in [*actions, *[np.mean(actions)] * 20]
        )
        mass = np.cumsum(np.r_[0, (density / np.max(density)) ** 0.3 + 1e-3])
        knots = np.interp(
            (np.arange(1, pieces) + rng.uniform(-0.4, 0.4, pieces - 1)) / pieces,
            mass / mass[-1],
            shares,
        )
        return np.r_[
            coefficients,
            knots if self.shape.knots is None else [],
            rng.uniform(0.1, 0.9, int(self.action is None)),
        ]

    def controls(self, coefficients: Any, knots: Any) -> Any:
        """Return the Bézier points of all pieces in a row, with those at the knots shared."""
        if self.shape.degree == 1:
            return coefficients
        points, share = (
            np.repeat(coefficients, 2)[1:-2],
            (knots[2:] - knots[1:-1]) / (knots[2:] - knots[:-2]),
        )
        points[2:-1:2] = coefficients[2:-1] + share * (coefficients[1:-2] - coefficients[2:-1])
        points[-1] = coefficients[-1]
        return points

    def _control_derivatives(self, coefficients: Array, knots: Array) -> tuple[Array, Array]:
        dc, dk = self.stretch[: self.count], self.stretch[self.count : -1]
        if self.shape.degree == 1:
            return dc, np.zeros((self.count, self.size, self.size))
        first = np.repeat(dc, 2, axis=0)[1:-2]
        first[-1], second = dc[-1], np.zeros((len(first), self.size, self.size))
        both, d_both = (knots[2:] - knots[:-2])[:, None], dk[2:] - dk[:-2]
        share = (knots[2:] - knots[1:-1])[:, None] / both
        d_share = (dk[2:] - dk[1:-1] - share * d_both) / both
        gap, d_gap = (coefficients[1:-2] - coefficients[2:-1])[:, None], dc[1:-2] - dc[2:-1]
        first[2:-1:2] = dc[2:-1] + share * d_gap + gap * d_share
        half = d_share[:, :, None] * (d_gap - gap * d_both / both)[:, None]
        second[2:-1:2] = half + half.swapaxes(1, 2)
        return first, second

    def on_nodes(self, controls: Any, knots: Any) -> tuple[Any, Any, Any]:
        """Return the wage, the output and the piece's width at each node. All are linear maps."""
        degree, pieces = self.shape.degree, self.shape.pieces
        local = np.arange(pieces)[:, None] * degree + np.arange(degree + 1)
        wage = np.concatenate([self.basis.T @ controls[points] for points in local])
        width = np.repeat(knots[1:] - knots[:-1], len(self.nodes), axis=0)
        along = np.tile(self.nodes, pieces).reshape(-1, *[1] * (knots.ndim - 1))
        return wage, np.repeat(knots[:-1], len(self.nodes), axis=0) + along * width, width

    def bends(self, controls: Any, knots: Any) -> Any:
        """Return what is at most zero for a concave spline. It is bilinear in its arguments."""
        rises = (controls[1:] - controls[:-1]) / self.problem.wage_unit
        if self.shape.degree == 2:
            return rises[1::2] - rises[::2]
        widths = (knots[1:] - knots[:-1]) / np.ptp(self.problem.outputs)
        return rises[1:] * widths[:-1] - rises[:-1] * widths[1:]

    def mixing(self) -> tuple[Array, Array]:
        """Return M and b such that the rows other than the shape's are M @ integrals + b.

        The integrals are the profit, V(a), span · V′(a), and V at each deviation.
        """
        unit, outside = np.eye(3 + len(self.deviations)), self.problem.outside
        rows = [
            -unit[0],
            *[-unit[1]] * (outside is not None),
            *(unit[3:] - unit[1]),
            *[self.slope_sign * unit[2]] * abs(self.slope_sign),
        ]
        return np.array(rows), np.eye(1, len(rows), 1)[0] * (outside or 0.0)

    def on_floor(self, theta: Array) -> Mask:
        """Mark the coefficients that all but touch the floor. The first rows are their bounds."""
        heights = (self.split(theta)[0] - self.problem.floor) / self.problem.wage_unit
        return np.pad((heights < 1e-3) & self.floored, (0, self.size - self.count))

    def pinning(self, pinned: Mask, theta: Array) -> Program:
        """Return the program in the other variables, with the ``pinned`` ones on the floor."""
        kept = np.ones(self.program.inequalities + self.equalities, bool)
        kept[np.flatnonzero(pinned)] = False
        rows = np.r_[True, kept]

        def evaluate(rest: Array) -> Evaluation:
            point = theta.copy()
            point[~pinned] = rest
            whole = self.evaluate(point, pinned)

            def hessian(multipliers: Array) -> Array:
                padded = np.zeros(len(rows))
                padded[rows] = multipliers
                return whole.hessian(padded)[np.ix_(~pinned, ~pinned)]

            return Evaluation(whole.values[rows], whole.jacobian[np.ix_(rows, ~pinned)], hessian)

        repulsion = np.asarray(self.program.repulsion)[kept[: self.program.inequalities]]
        return Program(evaluate, len(repulsion), self.equalities, repulsion)

    def evaluate(self, theta: Array, pinned: Mask | None = None) -> Evaluation:
        coefficients, knots, action = self.split(theta)
        if pinned is not None:
            coefficients[pinned[: self.count]] = self.problem.floor
        controls, (d_controls, dd_controls) = (
            self.controls(coefficients, knots),
            self._control_derivatives(coefficients, knots),
        )
        d_knots, weights = self.stretch[self.count : -1], np.tile(self.weights, self.shape.pieces)
        (wage, output, width), (d_wage, d_output, d_width) = (
            self.on_nodes(controls, knots),
            self.on_nodes(d_controls, d_knots),
        )
        inputs = np.stack(
            [d_wage, d_output, np.broadcast_to(self.stretch[-1], d_wage.shape)], axis=1
        )
        terms = [(expr, action) for expr in self.integrands] + [
            (self.integrands[1], b) for b in self.deviations
        ]

        def table(orders: list[str]) -> Array:
            result = np.zeros((len(terms), len(orders), len(wage)))
            for r, (expr, a) in enumerate(terms):
                live = [
                    k
                    for k, order in enumerate(orders)
                    if "a" not in order or (r < 3 and self.action is None)
                ]
                for k, found in zip(
                    live,
                    values(expr, [orders[k] for k in live], c=wage, q=output, a=a),
                    strict=True,
                ):
                    result[r, k] = found
            return result

        first, (mixing, offsets) = table(_FIRST), self.mixing()
        slopes = (
            np.einsum("rkn,nkt->rt", first[:, 1:] * (weights * width), inputs)
            + (first[:, 0] * weights) @ d_width
        )
        totals, slopes = mixing @ (first[:, 0] @ (weights * width)) + offsets, mixing @ slopes
        shape = [(self.linear @ theta - self.limits, self.linear)]
        if self.shape.concave:
            linear = self.shape.degree == 1
            d_bends = self.bends(d_controls, knots[:, None]) + (
                self.bends(controls[:, None], d_knots) if linear else 0
            )
            shape.append((self.bends(controls, knots), d_bends))

        def hessian(multipliers: Array) -> Array:
            mix = np.r_[multipliers[0], multipliers[1 + self.shape_rows :]] @ mixing
            slope, bend = (
                np.tensordot(mix, first[:, 1:], 1) * weights,
                np.tensordot(mix, table(_SECOND), 1) * (weights * width),
            )
            flat = inputs.reshape(-1, self.size)
            result = flat.T @ (bend.T.reshape(-1, 3, 3) @ inputs).reshape(flat.shape)
            cross = d_width.T @ np.einsum("kn,nkt->nt", slope, inputs)
            pull = (slope[0] * width) @ self.on_nodes(np.eye(len(controls)), d_knots)[0]
            if self.shape.concave:
                prices = multipliers[1 + len(self.limits) : 1 + self.shape_rows]
                pull += prices @ self.bends(np.eye(len(controls)), knots[:, None])
                if self.shape.degree == 1:
                    cross += np.tensordot(
                        prices, self.bends(d_controls[:, :, None], d_knots[:, None]), 1
                    )
            return result + cross + cross.T + np.tensordot(pull, dd_controls, 1)

        rows = np.concatenate([totals[:1], *(part for part, _ in shape), totals[1:]])
        return Evaluation(
            rows, np.vstack([slopes[:1], *(part for _, part in shape), slopes[1:]]), hessian
        )

    def answer(self, theta: Array, multipliers: Array, path: list[Array]) -> WageAnswer:
        """``multipliers`` are those of every row but the first, for a minimum."""
        (coefficients, knots, action), degree = self.split(theta), self.shape.degree
        prices = -(multipliers[self.shape_rows :] @ self.mixing()[0][1:])
        trail = [(p[-1], self.split(p[:-1])[2], self._profit(p[:-1])) for p in path]
        return WageAnswer(
            native_status="converged",
            action=float(np.clip(action, *self.problem.actions)),
            wage=BSpline(
                np.pad(np.maximum.accumulate(knots), degree, mode="edge"),
                np.maximum(coefficients, self.problem.floor),
                degree,
            ),
            breaks=knots,
            deviations=self.deviations,
            multipliers=np.r_[prices[1] + prices[3:].sum(), prices[2], -prices[3:]],
            profit=self._profit(theta),
            path=np.reshape(trail, (-1, 3)),
        )

    def _profit(self, theta: Array) -> float:
        coefficients, knots, action = self.split(theta)
        coefficients = np.maximum(coefficients, self.problem.floor)
        wage, output, width = self.on_nodes(self.controls(coefficients, knots), knots)
        (payoff,) = values(self.integrands[0], [""], c=wage, q=output, a=action)
        return float(np.sum(payoff * width * np.tile(self.weights, self.shape.pieces)))
