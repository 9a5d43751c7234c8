"""The ``pyomo`` backends for markets: the textbook program, with a variable for every share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..memory import too_large
from ..records import Answer, Array, Control, Unsuitable
from ..reference import pyomo_solvers
from ..reference.attempts import attempts
from .problem import Linear, MarketAnswer, MarketProblem, Pieces, Segments, dense


def _weighted(rates: Array, variables: Array) -> Any:
    return pyo.quicksum(
        float(rate) * x for rate, x in zip(rates.ravel(), variables.ravel(), strict=True) if rate
    )


def _array(variable: Any, shape: tuple[int, ...]) -> Array:
    return np.fromiter(variable.values(), dtype=object).reshape(shape)


def formulate(problem: MarketProblem, scaled: bool) -> Any:
    """With ``scaled``, gains are in units of each player's span and powers have a mean of 1."""
    model, utility = pyo.ConcreteModel("market"), problem.utility
    unit = problem.span if scaled else np.ones(len(problem.power))
    model.agents, model.bundles = (
        pyo.RangeSet(0, problem.agents - 1),
        pyo.RangeSet(0, problem.bundles - 1),
    )
    model.players, model.goods = (
        pyo.RangeSet(0, len(unit) - 1),
        pyo.RangeSet(0, len(problem.capacity) - 1),
    )
    model.shares = pyo.Var(
        model.agents, model.bundles, bounds=(0, None), initialize=1 / problem.bundles
    )
    model.gain = pyo.Var(
        model.players,
        bounds=(0, None),
        initialize=lambda _, p: float(problem.span[p] / unit[p] / 2),
    )
    x = _array(model.shares, (problem.agents, problem.bundles))

    if isinstance(utility, Linear):
        pieces = {(i, 0): _weighted(row, x[i]) for i, row in enumerate(dense(utility.values))}
        if utility.goods is not None:
            pieces |= {
                (problem.agents + j, 0): _weighted(w, x[:, j])
                for j, w in enumerate(dense(utility.goods).T)
            }
    elif isinstance(utility, Pieces):
        pieces = {
            (i, k): _weighted(utility.slopes[i, :, k], x[i]) + float(b)
            for (i, k), b in np.ndenumerate(utility.intercepts)
        }
    elif isinstance(utility, Segments):
        model.segment = pyo.Var(
            model.agents,
            model.bundles,
            range(problem.segments),
            bounds=lambda _, *at: (0, float(utility.lengths[at])),
            initialize=0,
        )
        parts = _array(model.segment, utility.rates.shape)
        model.segments = pyo.Constraint(
            model.agents, model.bundles, rule=lambda _, i, j: sum(parts[i, j]) - x[i, j] <= 0
        )
        pieces = {(i, 0): _weighted(rates, parts[i]) for i, rates in enumerate(utility.rates)}
    else:
        pieces = {
            (int(i), int(j)): x[i, j] / float(need)
            for (i, j), need in utility.amounts.todok().items()
        }

    model.utility = pyo.Constraint(
        list(pieces),
        rule=lambda _, p, k: (
            model.gain[p] - pieces[p, k] / float(unit[p])
            <= float(-problem.disagreement[p] / unit[p])
        ),
    )
    if problem.unit_demand:
        model.demand = pyo.Constraint(model.agents, rule=lambda _, i: pyo.quicksum(x[i]) == 1)
    goods = problem.goods_in(np.arange(problem.bundles))
    model.capacity = pyo.Constraint(
        model.goods,
        rule=lambda _, j: (
            pyo.quicksum(x[:, (goods == j).any(axis=0)].ravel()) <= float(problem.capacity[j])
        ),
    )
    power = problem.power / (problem.power.mean() if scaled else 1.0)
    model.objective = pyo.Objective(
        expr=sum(float(a) * pyo.log(model.gain[p]) for p, a in enumerate(power)), sense=pyo.maximize
    )
    return model


def _size(problem: MarketProblem) -> str | None:
    cells = problem.agents * problem.bundles
    return too_large(
        cells * (3000 * problem.segments + 800 * problem.pieces), f"its {cells:,} shares"
    )


def export(problem: MarketProblem) -> Any:
    if reason := _size(problem):
        raise Unsuitable(reason)
    return formulate(problem, scaled=False)


def refusal(problem: MarketProblem, solver: str) -> str | None:
    if solver == "highs":
        return "HiGHS cannot take the logarithms in the objective"
    return _size(problem) or pyomo_solvers.missing(solver)


def solve(problem: MarketProblem, control: Control, solver: str) -> Iterator[Answer]:
    return attempts(_attempt, problem, solver, control, problem.agents * problem.bundles)


def _attempt(problem: MarketProblem, solver: str, accuracy: float, seconds: float) -> Answer:
    model = formulate(problem, scaled=True)
    status, iterations, duals = pyomo_solvers.run(model, solver, accuracy, seconds)
    if duals is None:
        return Answer(native_status=status, iterations=iterations)
    weights = np.zeros(problem.offsets.shape)
    for (player, piece), row in model.utility.items():
        weights[player, min(piece, problem.pieces - 1)] += duals.get(row, 0.0)
    agent, bundle = np.divmod(np.arange(len(model.shares)), problem.bundles)
    return MarketAnswer(
        native_status=status,
        iterations=iterations,
        agent=agent,
        bundle=bundle,
        share=np.array([share.value for share in model.shares.values()], dtype=float),
        weights=problem.power.mean() * weights / problem.span[:, None],
        prices=problem.power.mean()
        * np.array([duals.get(row, 0.0) for row in model.capacity.values()]),
    )
