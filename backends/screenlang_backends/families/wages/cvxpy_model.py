"""The ``cvxpy`` backends for a free-form wage. Given the action, it is convex in utilities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from screenlang_backends.formulas.formula import Batch, Formula
from screenlang_backends.reference import cvxpy_solvers
from screenlang_backends.reference.cvxpy_terms import to_cvxpy
from screenlang_backends.runtime.records import Answer, Array, Control, Unsuitable

from .dual_newton import minimise_dual, shortfall
from .free_form import search
from .problem import OUTPUT, WAGE, WageProblem, rule, values
from .schedule import Pointwise, Schedule

_EXPORTED_DEVIATIONS = 101
_CLOSE = 1e-2


class Formulation:
    """The variable is each node's level of the function of the wage in which utility is linear."""

    def __init__(
        self, problem: WageProblem, action: float, deviations: Array, nodes: Array, weights: Array
    ) -> None:
        if problem.spline is not None or problem.levels is None or problem.ridge:
            raise Unsuitable(
                "cvxpy needs a free-form wage, someone averse to risk, "
                "and an agent's utility that is linear in one invertible function of the wage"
            )
        symbol, forward, inverse = problem.levels
        centre, slope = values(forward, ["", "c"], c=problem.typical_wage)
        self.change = cp.Variable(len(nodes), name="utility")
        level = centre + slope * problem.wage_unit * self.change
        point = Pointwise(problem, action, deviations, nodes)
        (slopes,) = point.rows(np.full(len(nodes), problem.typical_wage), ["c"])
        rows = (slopes * weights * problem.wage_unit) @ self.change + point.constants

        self._participation = [] if problem.outside is None else [rows[0] >= 0]
        self._deviations = [rows[2:] >= 0] if len(deviations) else []
        low, high = problem.slope_signs(action)
        self._slope = []
        if low < 0:
            self._slope = [rows[1] == 0 if high > 0 else rows[1] <= 0]
        elif high > 0:
            self._slope = [rows[1] >= 0]
        self._slope_sign = -1 if low < 0 else 1
        (lowest,) = values(forward, [""], c=problem.least)
        floor = self.change >= (lowest - centre) / slope / problem.wage_unit

        payoff = Formula(problem.principal.xreplace({WAGE: inverse}), (symbol,), {})
        profit = (weights * point.density) @ to_cvxpy(Batch(payoff, {OUTPUT: nodes}), [level])
        constraints = [floor, *self._participation, *self._slope, *self._deviations]
        self.problem = cp.Problem(cp.Maximize(profit), constraints)

    def multipliers(self) -> Array:
        participation = sum(row.dual_value for row in self._participation)
        slope = self._slope_sign * sum(row.dual_value for row in self._slope)
        deviations = [row.dual_value for row in self._deviations]
        return np.hstack([participation, slope, *deviations]).astype(float)


def _plain(problem: WageProblem, action: float, count: int) -> Any:
    nodes, weights = rule(np.array(problem.outputs), 4 * problem.panels)
    return Formulation(problem, action, problem.spaced_deviations(count), nodes, weights).problem


def export(problem: WageProblem) -> Any:
    if problem.target is None:
        raise Unsuitable("the choice of action is not convex, so it needs a target_action")
    return _plain(problem, problem.target, _EXPORTED_DEVIATIONS)


def refusal(problem: WageProblem, solver: str) -> str | None:
    try:
        with np.errstate(all="ignore"):
            return cvxpy_solvers.unsupported(_plain(problem, sum(problem.actions) / 2, 0), solver)
    except Unsuitable as reason:
        return str(reason)


def solve(problem: WageProblem, control: Control, solver: str) -> Iterator[Answer]:
    """The wage follows from the solver's multipliers, because rare outputs leave levels loose.

    A conic solver's multipliers have half the digits of its objective. Where they are close and
    still miss tol, Newton's method finishes them, and the answer's status says "polished".
    """
    polished = False

    def solve_action(
        guess: Schedule, nodes: Array, weights: Array, accuracy: float
    ) -> tuple[Array, Array] | None:
        nonlocal polished
        model = Formulation(guess.problem, guess.action, guess.deviations, nodes, weights)
        # HiGHS's active-set method cycles if it is regularised any less than by default.
        finest = 1e-6 if solver == "highs" else 1e-12
        cvxpy_solvers.run(model.problem, solver, max(accuracy / 100, finest), control.allowance)
        if model.change.value is None:
            return None
        found = replace(guess, multipliers=model.multipliers())
        error = shortfall(found, nodes, weights)
        enough = max(control.tol / 2, 10 * accuracy) / max(np.abs(found.multipliers).sum(), 1.0)
        better = None
        if enough < error < _CLOSE:
            better = minimise_dual(found, nodes, weights, accuracy, steps=8, control=control)
        polished = polished or better is not None
        return better or (found.multipliers, found(nodes))

    for answer in search(problem, control, solve_action, solve_action):
        yield replace(answer, native_status="polished") if polished else answer
