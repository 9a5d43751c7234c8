"""The ``pyomo`` backends for a spline wage: the same program, differentiated by the solver."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..formula import interpret
from ..records import Answer, Array, Control, Unsuitable
from ..reference import pyomo_solvers
from ..reference.pyomo_terms import OPERATIONS
from .problem import ACTION, OUTPUT, WAGE, WageAnswer, WageProblem
from .spline_search import search
from .splines import SplineProgram

_EXPORTED_DEVIATIONS = 21


def formulate(spline: SplineProgram, start: Array) -> Any:
    model = pyo.ConcreteModel("wage")
    model.theta = pyo.Var(range(spline.size), initialize=dict(enumerate(start.tolist())))
    theta = np.fromiter(model.theta.values(), dtype=object)

    def product(matrix: Array) -> Array:
        rows = (
            sum((x * v for x, v in zip(row, theta, strict=True) if x), 0.0)
            for row in matrix.tolist()
        )
        return np.fromiter(rows, dtype=object)

    point = product(spline.stretch) + spline.origin.astype(object)
    model.coefficient = pyo.Expression(range(spline.count), rule=lambda _, k: point[k])
    model.action = pyo.Expression(expr=point[-1])
    knots = point[spline.count : -1]
    controls = spline.controls(point[: spline.count], knots)
    wage, output, width = spline.on_nodes(controls, knots)
    model.wage = pyo.Expression(range(len(wage)), rule=lambda _, k: wage[k])
    weights = np.tile(spline.weights, spline.shape.pieces).tolist()

    def integral(expr: Any, action: Any) -> Any:
        return pyo.quicksum(
            weight
            * width[k]
            * interpret(expr, {WAGE: model.wage[k], OUTPUT: output[k], ACTION: action}, OPERATIONS)
            for k, weight in enumerate(weights)
        )

    terms = [(expr, point[-1]) for expr in spline.integrands] + [
        (spline.integrands[1], float(b)) for b in spline.deviations
    ]
    model.integral = pyo.Expression(range(len(terms)), rule=lambda _, r: integral(*terms[r]))
    mixing, offsets = spline.mixing()
    loss, *rows = (
        sum(x * model.integral[r] for r, x in enumerate(row) if x) + b
        for row, b in zip(mixing.tolist(), offsets.tolist(), strict=True)
    )
    model.profit = pyo.Objective(expr=-loss, sense=pyo.maximize)
    # A solver keeps to bounds at every step, and utility may be undefined outside them.
    for row, limit in zip(spline.linear, spline.limits, strict=True):
        if len(used := np.flatnonzero(row)) == 1:
            variable, bound = theta[used[0]], float(limit / row[used[0]])
            (variable.setub if row[used[0]] > 0 else variable.setlb)(bound)
    order = np.count_nonzero(spline.linear, axis=1) > 1
    shape = [
        *(product(spline.linear[order]) - spline.limits[order].astype(object)),
        *(spline.bends(controls, knots) if spline.shape.concave else ()),
    ]
    model.shape = pyo.Constraint(range(len(shape)), rule=lambda _, k: shape[k] <= 0)
    last = len(rows) - spline.equalities
    model.agent = pyo.Constraint(
        range(len(rows)), rule=lambda _, k: rows[k] <= 0 if k < last else rows[k] == 0
    )
    return model


def export(problem: WageProblem) -> Any:
    if reason := refusal(problem, "any"):
        raise Unsuitable(reason)
    deviations = np.linspace(
        *problem.actions, _EXPORTED_DEVIATIONS * (problem.incentives == "global")
    )
    spline = SplineProgram(problem, problem.target, deviations)
    return formulate(spline, spline.start(np.random.default_rng(0)))


def refusal(problem: WageProblem, solver: str) -> str | None:
    if problem.spline is None:
        return "it takes only a spline wage"
    return (
        "HiGHS cannot take a nonlinear program"
        if solver == "highs"
        else pyomo_solvers.missing(solver)
    )


def solve(
    problem: WageProblem, control: Control, solver: str, *, seed: int = 0, starts: int = 1
) -> Iterator[Answer]:
    def attempt(
        spline: SplineProgram, start: Array, accuracy: float, near: bool
    ) -> tuple[Array, WageAnswer] | None:
        model, seconds = formulate(spline, start), min(max(control.remaining, 1e-3), 1e8)
        duals = pyomo_solvers.run(model, solver, 10 * accuracy, seconds, most_iterations=500)[2]
        if duals is None:
            return None
        theta = np.array([variable.value for variable in model.theta.values()], dtype=float)
        multipliers = np.r_[
            np.zeros(spline.shape_rows), [duals.get(row, 0.0) for row in model.agent.values()]
        ]
        return theta, spline.answer(theta, multipliers, [])

    return search(problem, control, attempt, np.random.default_rng(seed), starts)
