"""The ``pyomo`` backends: the textbook formulation, with a constraint for every pair of types."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..formula import Batch
from ..memory import require_memory
from ..records import Answer, Control, Unsuitable
from ..reference import pyomo_solvers
from ..reference.attempts import attempts
from ..reference.pyomo_terms import at_most_zero, to_pyomo
from .problem import ScreeningAnswer, ScreeningProblem

# Peaks measured at 200 and 400 types reach 880 with HiGHS, and 2,450 with POUNCE's own process.
_BYTES_PER_ENTRY = 1100
_NONLINEAR_SOLVER = 3


class Formulation:
    """The Pyomo model. Its objective is multiplied by ``magnify``."""

    def __init__(self, problem: ScreeningProblem, magnify: float = 1.0) -> None:
        self.owner, self.mimicker = problem.pairs.everything()
        model = self.model = pyo.ConcreteModel("screening")
        types, weights = np.arange(problem.size), problem.weights.tolist()
        model.types = pyo.RangeSet(0, problem.size - 1)
        model.pairs = pyo.Set(
            dimen=2, initialize=zip(self.mimicker.tolist(), self.owner.tolist(), strict=True)
        )
        rent = model.rent = pyo.Var(model.types, initialize=0.0)
        model.allocation = pyo.Var(model.types, list(problem.names))
        self.y = [[model.allocation[j, name] for name in problem.names] for j in model.types]
        for j, k in np.ndindex(problem.start.shape):
            self.y[j][k].bounds = (float(problem.lower[j, k]), float(problem.upper[j, k]))
            self.y[j][k].value = float(problem.start[j, k])

        def own(batch: Batch) -> list[Any]:
            return [to_pyomo(batch, j, y) for j, y in enumerate(self.y)]

        def mean(terms: list[Any]) -> Any:
            return sum((weight * term for weight, term in zip(weights, terms, strict=True)), 0.0)

        def add(name: str, *index: Any, rule: Any) -> Any:
            model.add_component(
                re.sub(r"\W+", "_", name).strip("_").lower(),
                part := pyo.Constraint(*index, rule=rule),
            )
            return part

        surplus = own(problem.surplus.at(types))
        net = [surplus[j] - problem.rent_weight * rent[j] for j in model.types]
        total = mean(net)
        if fit := problem.fit:
            for j, (weight, target, *ends) in enumerate(
                np.c_[fit.weights, fit.target, problem.outside, fit.ceiling].tolist()
            ):
                total -= weight / 2 * (rent[j] - target) ** 2
                rent[j].bounds = ends
        model.objective = pyo.Objective(expr=magnify * total, sense=pyo.maximize)
        gain, row = problem.mimicking.at(self.owner, self.mimicker), iter(range(len(self.owner)))
        self.incentives = add(
            "incentive", model.pairs,
            rule=lambda _, i, j: to_pyomo(gain, next(row), self.y[j]) + rent[j] - rent[i] <= 0,
        )  # fmt: skip
        if np.isfinite(problem.outside).all() and not fit:
            add(
                "participation", model.types, rule=lambda _, j: rent[j] >= float(problem.outside[j])
            )
        self.each, self.average = [], []
        for r in problem.each:
            rows = [at_most_zero(body, r.equality, rent[0]) for body in own(r.formula.at(types))]
            self.each.append(add(r.name, model.types, rule=dict(enumerate(rows))))
        for r in problem.average:
            body = mean(own(r.formula.at(types)))
            self.average.append(add(r.name, rule=at_most_zero(body, r.equality, rent[0])))


def _require_fit(problem: ScreeningProblem, factor: int = 1) -> None:
    count = problem.pairs.count
    entries = count * (len(problem.names) + 2) * (1 if problem.mimicking.affine else 2)
    require_memory(factor * _BYTES_PER_ENTRY * entries, f"its {count:,} incentive constraints")


def export(problem: ScreeningProblem) -> Any:
    _require_fit(problem)
    return Formulation(problem).model


def refusal(problem: ScreeningProblem, solver: str) -> str | None:
    if problem.kinked:
        return "it needs smooth functions, and this model has a kink that is not convex"
    linear_rows = all(formula.affine for formula in problem.formulas[1:])
    if solver == "highs" and not (problem.convex and linear_rows and problem.surplus.quadratic):
        return "HiGHS takes only linear constraints with a linear or concave quadratic objective"
    try:
        _require_fit(problem, 1 if solver == "highs" else _NONLINEAR_SOLVER)
    except Unsuitable as reason:
        return str(reason)
    return pyomo_solvers.missing(solver)


def solve(problem: ScreeningProblem, control: Control, solver: str) -> Iterator[Answer]:
    return attempts(_attempt, problem, solver, control, problem.pairs.count)


def _attempt(problem: ScreeningProblem, solver: str, accuracy: float, seconds: float) -> Answer:
    size = problem.size
    form = Formulation(problem, magnify=size)
    status, iterations, duals = pyomo_solvers.run(form.model, solver, accuracy, seconds)
    if duals is None:
        return Answer(native_status=status, iterations=iterations)

    def multipliers(parts: list[Any]) -> Any:
        return np.array([duals.get(row, 0.0) for part in parts for row in part.values()]) / size

    return ScreeningAnswer(
        native_status=status,
        iterations=iterations,
        allocation=np.array([[x.value for x in y] for y in form.y], dtype=float),
        rents=np.array([rent.value for rent in form.model.rent.values()], dtype=float),
        owner=form.owner,
        mimicker=form.mimicker,
        flow=multipliers([form.incentives]),
        each=multipliers(form.each).reshape(-1, size),
        average=multipliers(form.average),
    )
