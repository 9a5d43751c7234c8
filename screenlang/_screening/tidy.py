"""From a backend's raw answer to the menu that is checked and reported."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from screenlang_backends.screening.problem import ScreeningAnswer

from .compile import Compiled
from .rents import Cycle, least_rents


def tidy(compiled: Compiled, answer: ScreeningAnswer | None, tol: float) -> ScreeningAnswer:
    """Restore the user's units, clear rounding at the bounds, and give multipliers valid signs."""
    problem, statement = compiled.problem, compiled.statement
    if answer is None:
        return compiled.restore(_blank(compiled))
    near = 1e-3 * tol / np.sqrt(problem.size)
    y = np.clip(answer.allocation, problem.lower, problem.upper)
    for bound in (problem.lower, problem.upper):
        snapped = np.where(np.abs(y - bound) < near, bound, y)
        # A root or a logarithm can change by much over the last hair before a bound.
        values = [
            [f.at(np.arange(problem.size)).value(at) for f in problem.formulas]
            for at in (y, snapped)
        ]
        harmless = (np.abs(np.diff(values, axis=0)[0]) < 10 * near).all(axis=0)
        # After a change of variables, a bound can stand for an infinite allocation.
        z = snapped[:, : len(statement.names)] * compiled.survey.unit
        z = np.clip(z, compiled.natural.lower, compiled.natural.upper)
        harmless &= np.isfinite(compiled.backward(z)).all(axis=1)
        y = np.where(harmless[:, None], snapped, y)
    rents = np.where(answer.rents < problem.outside + near, problem.outside, answer.rents)

    def signed(multipliers: np.ndarray, equality: list[bool]) -> np.ndarray:
        multipliers = np.nan_to_num(multipliers, posinf=0.0, neginf=0.0).T
        return np.where(equality, multipliers, np.maximum(multipliers, 0.0)).T

    flow = signed(answer.flow, [False])
    used = (flow > 0) & statement.pairs.allows(answer.owner, answer.mimicker)
    found = compiled.restore(
        replace(
            answer,
            allocation=y,
            rents=rents,
            owner=answer.owner[used],
            mimicker=answer.mimicker[used],
            flow=flow[used],
            each=signed(answer.each, [r.equality for r in problem.each]),
            average=signed(answer.average, [r.equality for r in problem.average]),
        )
    )
    # The objective hardly feels a rent with so little weight, so no solver pins it down.
    if (
        statement.rent_weight * statement.weights.min() * problem.size < 1e-4
        and np.isfinite(y).all()
    ):
        with contextlib.suppress(Cycle):
            slack = 1e-2 * tol * compiled.survey.stakes / problem.size**0.5
            least = least_rents(
                statement, found.allocation, compiled.natural.outside, problem.position, slack
            )
            if statement.weights @ (least - found.rents) * statement.rent_weight <= slack:
                return replace(found, rents=least)
    return found


def _blank(compiled: Compiled) -> ScreeningAnswer:
    problem, nobody = compiled.problem, np.empty(0, np.int64)
    return ScreeningAnswer(
        native_status="",
        allocation=np.full(problem.start.shape, np.nan),
        rents=np.full(problem.size, np.nan),
        owner=nobody,
        mimicker=nobody,
        flow=np.empty(0),
        each=np.zeros((len(problem.each), problem.size)),
        average=np.zeros(len(problem.average)),
    )
