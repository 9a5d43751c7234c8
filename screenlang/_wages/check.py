"""The check of a wage, on a finer rule than any backend's and over the whole range of actions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar, nnls

from screenlang_backends.records import Array
from screenlang_backends.wages.problem import WageAnswer

from .._solution import Certificate
from .compile import Compiled
from .shapes import Spline
from .statement import fine_rule

_ACTIONS = 161
_REACH = 10.0  # A free-form wage's slope counts against the bound over this many times its size.


class Contract:
    """A wage on the check's own nodes."""

    def __init__(self, compiled: Compiled, answer: WageAnswer) -> None:
        self._statement, self._typical = compiled.statement, compiled.problem.typical_wage
        self.nodes, self.weights = fine_rule(answer.breaks, compiled.statement.panels)
        self.answer, self.wage = answer, answer.wage(self.nodes)
        self.chances = self.weights * self._statement.density(self.nodes, answer.action)

    def utility(self, actions: Array) -> Array:
        """Return the agent's expected utility from each action."""
        statement, a = self._statement, np.asarray(actions, float)[..., None]
        base = statement.agent(self._typical, a) + 0 * a
        return (
            base[..., 0]
            + ((statement.agent(self.wage, a) - base) * statement.density(self.nodes, a))
            @ self.weights
        )

    def best_response(self, action: float, tie: float) -> tuple[float, float]:
        """Return the agent's best action, with ties going to ``action``, and its gain over that."""
        grid = np.linspace(*self._statement.actions, max(_ACTIONS, 4 * self._statement.panels))
        heights = np.concatenate(
            [
                self.utility(part)
                for part in np.array_split(grid, 1 + len(grid) * len(self.nodes) // 50_000)
            ]
        )
        if not np.isfinite(heights).all():
            return np.nan, np.inf
        own, padded = float(self.utility(np.array(action))), np.pad(heights, 1, mode="reflect")
        drops = heights - np.array([padded[:-2], padded[2:]])
        peaks = np.flatnonzero(
            (drops >= 0).all(axis=0) & (heights + drops.max(axis=0) >= heights.max())
        )
        found = [(heights.max(), grid[heights.argmax()])]
        for k in peaks[np.argsort(-heights[peaks])][:8]:
            ends = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            top = minimize_scalar(
                lambda a: -self.utility(a), bounds=ends, options={"xatol": 1e-7 * np.ptp(grid)}
            )
            found.append((-top.fun, top.x))
        height, best = max(found)
        return (float(best) if height - own > tie else action), max(float(height - own), 0.0)


@dataclass(frozen=True, eq=False)
class Verdict:
    objective: float
    certificate: Certificate
    best_response: float
    temptation: float


def check(compiled: Compiled, answer: WageAnswer, tol: float) -> Verdict:
    statement, problem, contract = compiled.statement, compiled.problem, Contract(compiled, answer)
    action, unit, scale = answer.action, compiled.utility_unit, compiled.scale
    objective = float(np.sum(contract.chances * statement.principal(contract.wage, contract.nodes)))
    response, temptation = contract.best_response(action, tol * unit)
    lagrangian = Lagrangian(compiled, answer, contract)

    low, high = problem.slope_signs(action)
    rows = lagrangian.slack / unit
    judged_globally = statement.incentives == "global" or (
        statement.incentives == "first order" and action in problem.steep_ends
    )
    breaches = [
        0.0,
        -rows[0],
        -rows[1] * (high > 0),
        rows[1] * (low < 0),
        temptation / unit * judged_globally,
    ]
    breaches += [
        np.max(compiled.lowest - contract.wage) / problem.wage_unit,
        np.abs(action - np.clip(action, *statement.actions)) / problem.span,
    ]
    breaches += [
        0.0 if statement.target is None else abs(action - statement.target) / problem.span,
        lagrangian.bulge(),
    ]
    violation = float(np.nan_to_num(np.max(breaches) + 0 * objective, nan=np.inf, posinf=np.inf))

    pointwise, priced = lagrangian.pointwise_gain(), lagrangian.prices @ lagrangian.slack
    bound = objective + pointwise + priced
    provable = compiled.concave and statement.target is not None
    free = not isinstance(statement.shape, Spline)
    if provable and (abs(bound - objective) <= tol * scale or (free and pointwise < 1e-2 * scale)):
        return Verdict(
            objective,
            Certificate(violation, float(bound), abs(bound - objective) / scale, scale=scale),
            response,
            temptation,
        )
    residual = (pointwise if free else lagrangian.spline_gain()) + np.abs(
        lagrangian.prices * lagrangian.slack
    ).sum()
    residual += lagrangian.action_gain(tol) * (statement.target is None)
    return Verdict(
        objective,
        Certificate(
            violation,
            None,
            None,
            float(np.nan_to_num(residual / scale, nan=np.inf, posinf=np.inf)),
            scale,
        ),
        response,
        temptation,
    )


class Lagrangian:
    """Profit plus ``prices`` times ``slack``: of IR, of span · V′(a), and of each deviation."""

    def __init__(self, compiled: Compiled, answer: WageAnswer, contract: Contract) -> None:
        self._compiled, self._answer, self._contract = compiled, answer, contract
        statement, problem, action = compiled.statement, compiled.problem, answer.action
        self._deviations = (
            np.clip(answer.deviations, *statement.actions)
            if statement.incentives == "global"
            else np.empty(0)
        )
        prices = (
            answer.multipliers[: 2 + len(self._deviations)] * compiled.scale / compiled.utility_unit
        )
        self.prices = np.maximum(prices, 0.0)
        self.prices[0] *= statement.outside is not None
        self.prices[1] = np.clip(prices[1], *problem.slope_signs(action))

        f, (_, fa), (_, (_, faa)) = statement.density.jet(contract.nodes, action)
        u, (_, ua), (_, (uca, uaa)) = statement.agent.jet(contract.wage, action)
        uc = statement.agent.marginal(contract.wage, action)
        base, (_, base_a), (_, (_, base_aa)) = statement.agent.jet(problem.typical_wage, action)
        # The slope in the wage is infinite at the root of zero, and is no part of these.
        ua, uaa, uca = (np.nan_to_num(x) for x in (ua, uaa, uca))
        payoff, (marginal, _), _ = statement.principal.jet(contract.wage, contract.nodes)
        first = base_a + contract.weights @ ((u - base) * fa + (ua - base_a) * f)
        second = base_aa + contract.weights @ (
            (u - base) * faa + 2 * (ua - base_a) * fa + (uaa - base_aa) * f
        )
        self._singular = not np.isfinite(second)
        steep = action in problem.steep_ends
        first = 0.0 if steep else first
        own, *others = contract.utility(np.r_[action, self._deviations])
        self.slack = np.r_[
            0.0 if statement.outside is None else own - statement.outside,
            problem.span * first,
            own - np.array(others),
        ]

        stay, level = self.prices.sum() - self.prices[1], self.prices[1] * problem.span
        # A cost such as a^1.5 bends infinitely at zero, which counts only if V′(a) has a price.
        bend = level * second if level else 0.0
        self._in_action = contract.weights @ (payoff * fa) + stay * first + bend
        self._slope = marginal * f + stay * uc * f
        self._slope += 0.0 if steep else level * (uc * fa + uca * f)
        for price, b in zip(self.prices[2:], self._deviations, strict=True):
            self._slope -= (
                price
                * statement.agent.marginal(contract.wage, b)
                * statement.density(contract.nodes, b)
            )

    def pointwise_gain(self) -> float:
        """Bound what changing the wage output by output could add, by the tangent at each.

        Where the net weight on the agent's utility is negative the Lagrangian falls with the wage.
        The tangent is then no bound, unless the wage is already at its floor.
        """
        compiled, contract, problem = self._compiled, self._contract, self._compiled.problem
        wage, slope = contract.wage, self._slope
        if compiled.bottomless and (wage <= problem.floor).any():
            return np.inf
        size = problem.wage_unit + np.abs(wage - problem.typical_wage)
        room = np.where(slope > 0, _REACH * size, np.minimum(wage - problem.floor, _REACH * size))
        return float(contract.weights @ np.where(room > 0, np.abs(slope) * room, 0.0))

    def action_gain(self, tol: float) -> float:
        """Return what moving the action could add, to first order."""
        (low, high), action = self._compiled.statement.actions, self._answer.action
        # At an end where utility is not level, or bends infinitely, any other action needs a
        # different contract.
        cornered = action in (low, high) and self._compiled.statement.incentives != "none"
        if cornered and (self._singular or abs(self.slack[1]) > tol * self._compiled.utility_unit):
            return 0.0
        return abs(self._in_action) * (high - action if self._in_action > 0 else action - low)

    def _curvatures(self, spline: BSpline) -> Array:
        """Return each piece's second derivative, or for lines the rise in slope at each knot."""
        breaks = self._answer.breaks
        middles, widths = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks)
        if spline.k == 2:
            return (spline(middles, 2).T * widths**2).T
        return (np.diff(spline(middles, 1), axis=0).T * np.minimum(widths[1:], widths[:-1])).T

    def bulge(self) -> float:
        """Return how far a spline that should be concave is from it."""
        shape, wage = self._compiled.statement.shape, self._answer.wage
        if not isinstance(shape, Spline):
            return 0.0
        fixed = shape.knots is None or np.allclose(
            self._answer.breaks[1:-1], shape.knots, rtol=1e-12
        )
        if not (
            isinstance(wage, BSpline)
            and wage.k == shape.degree
            and len(wage.c) == shape.pieces + wage.k
            and fixed
        ):
            return np.inf
        return (
            float(self._curvatures(wage).max(initial=0.0))
            / self._compiled.problem.wage_unit
            * shape.concave
        )

    def spline_gain(self) -> float:
        """Return the gradient in the coefficients and knots that the shape's constraints leave."""
        problem, contract, spline = self._compiled.problem, self._contract, self._answer.wage
        if not isinstance(spline, BSpline) or problem.spline is None:
            return np.inf
        count, degree, breaks = len(spline.c), spline.k, self._answer.breaks
        free, width = (len(breaks) - 2) * (problem.spline.knots is None), np.ptp(breaks)

        def state(change: Array) -> Array:
            """Return the priced wage, and then the slack of each constraint on the shape."""
            knots = breaks + np.r_[0, change[count:] if free else 0 * breaks[2:], 0] * width
            moved = BSpline(
                np.pad(knots, degree, mode="edge"),
                spline.c + change[:count] * problem.wage_unit,
                degree,
            )
            slacks = [(moved.c - problem.floor) / problem.wage_unit, np.diff(knots) / width - 1e-4]
            slacks += (
                [-self._curvatures(moved) / problem.wage_unit]
                if problem.spline and problem.spline.concave
                else []
            )
            return np.concatenate(
                [
                    [
                        contract.weights
                        @ (self._slope * (moved(contract.nodes) - contract.wage))
                        / self._compiled.scale
                    ],
                    *slacks,
                ]
            )

        steps = np.eye(count + free) * np.r_[np.ones(count), np.full(free, 1e-8)][:, None]
        slopes = np.array([(state(step) - state(-step)) / (2 * step.max()) for step in steps])
        # The constraints' multipliers are whatever explains most, at the price of their slack.
        slack = np.maximum(state(0 * steps[0])[1:], 0.0)
        if not np.isfinite(slopes).all():
            return np.inf
        # The floor absorbs any downward slope, and a huge one would drown the rest in rounding.
        resting = np.flatnonzero(slack[:count] == 0)
        slopes[resting, 0] = np.maximum(slopes[resting, 0], -1e4)
        prices = nnls(
            np.vstack([slopes[:, 1:], np.diag(slack)]),
            np.r_[-slopes[:, 0], 0 * slack],
            maxiter=2000,
        )[0]
        return (
            float(np.abs(slopes[:, 0] + slopes[:, 1:] @ prices).sum() + prices @ slack)
            * self._compiled.scale
        )
