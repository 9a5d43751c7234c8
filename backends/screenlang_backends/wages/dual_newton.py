"""The ``dual-newton`` backend for a free-form wage.

For a given action the Lagrangian is maximised output by output, which leaves a smooth convex
function of a few multipliers. Newton's method minimises that.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from ..records import Answer, Array, Control
from .free_form import search
from .problem import WageProblem
from .schedule import Pointwise, Schedule


def refusal(problem: WageProblem) -> str | None:
    return None if problem.spline is None else "it takes only a free-form wage"


def solve(problem: WageProblem, control: Control) -> Iterator[Answer]:
    return search(problem, control, functools.partial(minimise_dual, control=control))


def minimise_dual(
    guess: Schedule,
    nodes: Array,
    weights: Array,
    accuracy: float,
    steps: int = 80,
    control: Control | None = None,
) -> tuple[Array, Array] | None:
    problem, point = guess.problem, Pointwise(guess.problem, guess.action, guess.deviations, nodes)
    lower, upper = np.zeros(len(guess.multipliers)), np.full(len(guess.multipliers), np.inf)
    lower[1], upper[1] = problem.slope_signs(guess.action)
    upper[0] = 0.0 if problem.outside is None else np.inf
    # A tiny ridge turns rounding in the multipliers into noise in the wage.
    accuracy = max(accuracy, 5e-16 / problem.ridge if problem.ridge else 0.0)

    def evaluate(multipliers: Array, wage: Array) -> tuple[Array, Array, Array]:
        wage, slopes, curvature = point.best_wage(multipliers, wage)
        slack = point.rows(wage, [""])[0] @ weights + point.constants
        slopes = np.where(np.isfinite(curvature), slopes, 0.0)
        return wage, slack, (slopes * (weights / np.maximum(curvature, 1e-300))) @ slopes.T

    multipliers = guess.multipliers
    wage, slack, hessian = evaluate(multipliers, np.full(len(nodes), problem.typical_wage))
    for _ in range(steps):
        free = np.where(slack > 0, multipliers > lower, multipliers < upper)
        if not (np.isfinite(slack).all() and np.abs(multipliers).max() < 1e14):
            return None
        if np.abs(slack[free]).max(initial=0.0) <= accuracy:
            return multipliers, wage
        if control is not None and control.expired:
            return None
        step = _direction(hessian, slack, free, multipliers, lower, upper)
        room = np.where(step > 0, upper - multipliers, lower - multipliers) / step
        longest, start = np.min(room, where=step != 0, initial=np.inf), slack @ step
        # Bracket the minimum along the step, by the sign of the slope.
        short, long, length = 0.0, np.inf, min(1.0, longest)
        for _ in range(60):
            trial = np.where(
                (step != 0) & (room <= length),
                np.where(step > 0, upper, lower),
                multipliers + length * step,
            )
            wage, slack, hessian = evaluate(trial, wage)
            ratio = slack @ step / start
            if -0.5 < ratio < 0.7 or (ratio > 0 and length == longest):
                break
            short, long = (length, long) if ratio > 0 else (short, length)
            length = (
                min(5 * length, longest)
                if np.isinf(long)
                else (short + long) / 2
                if short
                else long / 5
            )
        if (trial == multipliers).all():
            return None
        multipliers = trial
    return None


def _direction(
    hessian: Array, slack: Array, free: Array, at: Array, lower: Array, upper: Array
) -> Array:
    """Return the Newton step, holding each multiplier that it would push through its bound."""
    for _ in slack:
        block, step = hessian[np.ix_(free, free)], np.zeros(len(slack))
        diagonal = np.diag(block)
        step[free] = np.linalg.solve(
            block + np.diag(1e-12 * diagonal + (diagonal < 1e-200)), -slack[free]
        )
        if not (blocked := np.where(step < 0, at <= lower, at >= upper) & (step != 0)).any():
            break
        free = free & ~blocked
    return step
