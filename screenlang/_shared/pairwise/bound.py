"""The upper bound that a set of multipliers proves.

In a convex program each type's Lagrangian is concave, so it lies under its tangent at any point.
The tangent is followed all the way to the bounds. Towards an end that has none, it must fall or be
level, and only a slope that is lost in the rounding of its own terms counts as level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from screenlang._algebra.concave import climb
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer
from screenlang_backends.runtime.deadline import overdue
from screenlang_backends.runtime.records import Array

from .compile import Compiled
from .lagrangian import ROUNDING, Lagrangian, Local, participation_prices
from .repair import repairs

_LATE_STEPS = 12


class Bound(NamedTuple):
    """``answer`` has the multipliers, and ``points`` each type's point of tangency."""

    value: float
    answer: PairwiseAnswer
    points: Array


def upper_bound(
    compiled: Compiled,
    answer: PairwiseAnswer,
    goal: float,
    accuracy: float,
    tol: float,
    surplus: bool = True,
) -> Bound:
    """Return the first bound that is down to ``goal``, or else the least. It may be infinite.

    Each is worked out to within ``accuracy``. ``tol`` sets how finely a repair rounds kinks.
    Without the ``surplus``, a negative bound proves that the constraints cannot all hold.
    """
    softness = float(np.clip(tol / 100, 1e-11, 1e-6))
    best = Bound(np.inf, answer, answer.allocation)
    for lagrangian, start, soft in _candidates(Lagrangian(compiled, answer, surplus), softness):
        if np.isfinite(rents := _from_rents(lagrangian)):
            ceiling, points = _from_allocations(lagrangian, start, soft, goal - rents, accuracy)
            if ceiling + rents < best.value:
                best = Bound(ceiling + rents, lagrangian.answer, points * compiled.survey.unit)
        if best.value <= goal or overdue():
            break
    return best


def _candidates(given: Lagrangian, softness: float) -> Iterator[tuple[Lagrangian, Array, Array]]:
    """Yield multipliers as given, as repaired, and without the pairs, with where to look."""
    ladder = 10.0 ** -np.arange(4, 12) if given.kinked else np.zeros(1)
    yield given, given.point, ladder
    for repaired, point in repairs(given, softness * given.kinked):
        yield repaired, point, np.array([softness * given.kinked])
    if given.answer.flow.any():
        alone = replace(given.answer, flow=0 * given.answer.flow)
        yield Lagrangian(given.compiled, alone, given.has_surplus), given.point, ladder


def _from_rents(lagrangian: Lagrangian) -> float:
    """Return the most that the rents can add. A rent that pays for itself would add no end."""
    compiled = lagrangian.compiled
    prices, gross = participation_prices(
        compiled.statement, lagrangian.answer, lagrangian.has_surplus
    )
    if not (prices >= -ROUNDING * gross).all():
        return np.inf
    # With no outside option a rent can fall without end, too.
    counted = prices > ROUNDING * gross
    return float(-prices[counted] @ compiled.natural.outside[counted])


def _from_allocations(
    lagrangian: Lagrangian, origin: Array, ladder: Array, goal: float, accuracy: float
) -> tuple[float, Array]:
    """Climb each type's Lagrangian. Return the sum of the lowest tangents, and their points."""
    highest, attained = np.full(len(origin), np.inf), np.full(len(origin), -np.inf)
    point = touching = origin
    late = 0
    for softness in ladder:
        top = np.full(len(point), -np.inf)
        for trial, local in _trials(lagrangian, point, softness):
            point = np.where((local.value > top)[:, None], trial, point)
            top = np.fmax(top, local.value)
            exact = lagrangian.values(trial) if softness else local.value
            # Rounding a kink lifts the tangent by no more than it lowers the value.
            lift = np.abs(exact - local.value)
            bound = exact + lift + _rise(lagrangian, trial, local, softness)
            lower = np.isfinite(bound) & (bound < highest)
            highest = np.where(lower, bound, highest)
            touching = np.where(lower[:, None], trial, touching)
            attained = np.fmax(attained, exact)
            # A bound that is sure to miss the goal is not worth many steps or digits.
            miss = attained.sum() - goal
            late += miss > 0
            if (
                np.sum(highest - attained) <= max(accuracy, miss / 10)
                or late > _LATE_STEPS
                or overdue()
            ):
                return float(highest.sum()), touching
        # The top lies off a kink in proportion to the softness.
        point = origin + (point - origin) / 10
    return float(highest.sum()), touching


def _trials(lagrangian: Lagrangian, point: Array, softness: float) -> Iterator[tuple[Array, Local]]:
    latest: list[Local] = []

    def evaluate(trial: Array) -> tuple[Array, Array, Array]:
        latest[:] = [lagrangian.at(trial, softness)]
        return latest[0][:3]

    steps = climb(
        evaluate, point, *lagrangian.inside, 14 if softness else 40, lambda: 1e-6 * latest[0].gross
    )
    for trial, _, _ in steps:
        yield trial, latest[0]


def _rise(lagrangian: Lagrangian, point: Array, local: Local, softness: float) -> Array:
    """Return how much each type's tangent rises between its point and the bounds."""
    slope = lagrangian.net_slope(point, local, softness)
    return np.sum(np.abs(slope) * np.where(slope == 0, 0.0, lagrangian.room(point, slope)), axis=1)
