"""Why a program has no optimum. As with optimality, a solver's word is not enough."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from screenlang._algebra.tape import Term
from screenlang._core.errors import InfeasibleError, UnboundedError, listing, together
from screenlang._core.variables import Real
from screenlang_backends.engines.pairwise import interior
from screenlang_backends.engines.pairwise.problem import (
    PairwiseAnswer,
    PairwiseProblem,
    Restriction,
)
from screenlang_backends.formulas.formula import Column, Formula
from screenlang_backends.runtime.records import Array, Control

from .bound import upper_bound
from .compile import Compiled
from .convexity import obstacle, rewritten

_RADII = (1e2, 1e4, 1e6, 1e8)


def refuse_if_infeasible(compiled: Compiled, seconds: float) -> None:
    """Raise if multipliers prove that the constraints conflict.

    They come from the problem of least breach. It needs convex constraints, but no concave surplus.
    """
    problem, kept = compiled.problem, len(compiled.kept)
    constraints_alone = replace(problem, surplus=problem.surplus.using(sympy.S.Zero))
    if not problem.convex and obstacle(constraints_alone):
        return
    raw = next(interior.solve(_elastic(problem, kept), Control(1e-6, seconds), max_iterations=200))
    each = _folded(problem.each[:kept], raw.each)
    average = _folded(problem.average, raw.average)
    answer = compiled.restore(replace(raw, each=each, average=average))
    stakes = compiled.survey.stakes
    goal = -1e-9 * stakes
    if upper_bound(compiled, answer, goal, 1e-9 * stakes, 1e-6, surplus=False).value < goal:
        raise InfeasibleError(_conflict(compiled, raw, each, average))


def _elastic(problem: PairwiseProblem, kept: int) -> PairwiseProblem:
    """Let each type pay for a breach of its constraints. Equalities become two inequalities."""
    breach, price = sympy.Dummy("breach", real=True), sympy.Dummy("price", real=True)
    variables = (*problem.surplus.variables, breach)
    wide = rewritten(problem, lambda expr: expr, variables)
    ones = np.ones(problem.size)

    def loosened(restrictions: tuple[Restriction, ...]) -> tuple[Restriction, ...]:
        return tuple(
            Restriction(r.name, r.formula.using(sign * r.formula.expr - breach))
            for r in restrictions
            for sign in r.signs
        )

    def reweighted(r: Restriction) -> Restriction:
        data: Any = {**r.formula.data, price: Column(problem.weights * problem.size)}
        return replace(r, formula=Formula(price * r.formula.expr, variables, data))

    return replace(
        wide,
        names=(*problem.names, "breach"),
        weights=ones / problem.size,
        rent_weight=0.0,
        surplus=wide.surplus.using(-breach),
        mimicking=wide.mimicking.using(wide.mimicking.expr - breach),
        each=loosened(wide.each[:kept]) + wide.each[kept:],
        average=loosened(tuple(map(reweighted, wide.average))),
        lower=np.column_stack([problem.lower, 0 * ones]),
        upper=np.column_stack([problem.upper, np.inf * ones]),
        start=np.column_stack([problem.start, ones]),
        convex=True,
    )


def _folded(restrictions: tuple[Restriction, ...], multipliers: Array) -> Array:
    """Rejoin the two halves of each equality."""
    rows = iter(multipliers)
    joined = [next(rows) - (next(rows) if r.equality else 0) for r in restrictions]
    return np.reshape(joined, (len(restrictions), *multipliers.shape[1:]))


def _conflict(compiled: Compiled, raw: PairwiseAnswer, each: Array, average: Array) -> str:
    statement, natural = compiled.statement, compiled.natural
    blame = {r.name: np.abs(m).sum() for r, m in zip(natural.each, each, strict=True)}
    blame |= {r.name: abs(m) for r, m in zip(natural.average, average, strict=True)}
    blame["the incentive constraints"] = raw.flow.sum()
    names = [name for name, share in blame.items() if share > 1e-4 * max(blame.values())]
    where = ""
    if not any(restriction.name in names for restriction in natural.average):
        where = f" The conflict is worst for {statement.name(np.argmax(raw.allocation[:, -1]))}."
    within = widen = ""
    if np.isfinite(compiled.lower).any() or np.isfinite(compiled.upper).any():
        within, widen = " within the bounds of the allocation", ", or widen the bounds"
    return (
        f"No menu satisfies {listing(names)}{together(len(names))}{within}.{where} Loosen or drop "
        f"a constraint{widen}."
    )


def refuse_if_unbounded(
    compiled: Compiled, solve_within: Callable[[dict[str, Real], float], Any], seconds: float
) -> None:
    """Raise if checked menus in ever larger boxes keep raising the objective as fast."""
    deadline = time.perf_counter() + seconds
    if np.isfinite(compiled.lower).all() and np.isfinite(compiled.upper).all():
        return
    found = []
    for radius in _RADII:
        left = max(deadline - time.perf_counter(), 0)
        try:
            solution = solve_within(_box(compiled, radius), left)
        except InfeasibleError:
            return  # The box is too small, which says nothing about the model.
        if solution.status == "inaccurate" and radius == _RADII[-1]:
            break  # Rounding can defeat the largest box, and the others have made the case.
        if not solution.certificate.violation <= 1e-5:
            return
        found.append(solution)
    rises = np.diff([solution.objective for solution in found])
    if rises[0] > 1e-4 * found[0].certificate.scale and (rises[1:] > 0.9 * rises[:-1]).all():
        near, far = (solution._answer.allocation for solution in found[-2:])
        if _spends_an_average(compiled, near, far):
            return
        row, k = np.unravel_index(np.argmax(np.abs(far - near)), far.shape)
        name = compiled.statement.names[k]
        up = far[row, k] > near[row, k]
        raise UnboundedError(
            f"The surplus is unbounded: the objective grows without limit as {name!r} "
            f"{'rises' if up else 'falls'} for {compiled.statement.name(row)}. Give {name!r} "
            f"{'an upper' if up else 'a lower'} bound, or a cost that outgrows the utility."
        )


def _spends_an_average(compiled: Compiled, near: Array, far: Array) -> bool:
    """Say whether the growth draws on an ``Average`` through types too light to exhaust it yet."""
    statement = compiled.statement
    light = (statement.weights > 0) & (statement.weights < 1e2 / _RADII[-2] / statement.size)

    def growth(term: Term) -> Array:
        return statement.per_type(term, far) - statement.per_type(term, near)

    spends = [np.abs(growth(c.excess)) > compiled.sizes[c.name] for c in statement.average]
    gains = statement.weights * np.abs(growth(statement.surplus))
    return bool(gains[light & np.any(spends, axis=0)].sum() > gains.sum() / 2)


def _box(compiled: Compiled, radius: float) -> dict[str, Real]:
    """Bound each variable to ``radius`` times its range, in both old and new variables."""
    natural = compiled.natural

    def moved(units: float) -> Array:
        point = natural.start + units * compiled.survey.unit
        return compiled.backward(np.clip(point, natural.lower, natural.upper))

    centre = moved(0)
    ends = (moved(-radius), moved(radius))
    size = radius * np.abs(moved(0.1) - centre).max(axis=0)
    lower, upper = np.fmin(*ends), np.fmax(*ends)
    for k in compiled.changes:
        lower[:, k] = np.maximum(lower[:, k], centre[:, k] - size[k])
        upper[:, k] = np.minimum(upper[:, k], centre[:, k] + size[k])

    def column(values: Array) -> Any:
        return lambda t: values

    names = compiled.statement.names
    return {name: Real(column(lower[:, k]), column(upper[:, k])) for k, name in enumerate(names)}
