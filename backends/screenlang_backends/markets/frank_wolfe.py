"""The ``frank-wolfe`` backend: Algorithms 1 and 2 of Hosseini and Vazirani, with corrective steps.

Each iteration finds the allocation that is best for the objective's gradient, moves towards it by
exact line search, and then reweights the allocations found so far.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from ..memory import too_large
from ..records import Control
from .atoms import Assignment, Atom, initial_matching
from .hull import Hull
from .problem import MarketAnswer, MarketProblem
from .sinkhorn import Sinkhorn
from .smoothing import smoothing


def refusal(problem: MarketProblem) -> str | None:
    cells = problem.agents * problem.bundles
    size = 8 * cells * (5 * problem.segments if problem.kinds == 1 else 200)
    return too_large(size, f"its dense tables of {cells:,} shares")


def solve(
    problem: MarketProblem, control: Control, *, max_iterations: int = 10_000
) -> Iterator[MarketAnswer]:
    smooth, power = smoothing(problem), problem.power / problem.power.mean()
    best_atom = Assignment(problem) if problem.kinds == 1 else Sinkhorn(problem)
    hull = Hull(
        smooth, power, initial_matching(problem) if problem.kinds == 1 else _equal_shares(problem)
    )
    goal, gap, record, record_at = control.tol / 2, 1.0, np.inf, 0
    for iteration in range(max_iterations + 1):
        features = hull.features
        smoothed, level = hull.evaluate(features)
        values = smooth.gradient(level, smoothed.slope)
        atom, prices, bound = best_atom(values, np.clip(gap, goal, 1.0) / 10)
        gap = (bound - level @ (smoothed.slope * features).sum(axis=1)) / len(power)
        exact = smooth.exact(features)
        blur = level @ (smoothed.tangent - exact) / len(power)
        below = smoothed.gain < hull.least
        error = gap + blur + power @ below / len(power)
        control.record(iteration, error, atoms=len(hull))

        if error < record / 2:
            record, record_at = error, iteration
        reasons = {
            "diverged": hull.least.min() < 1e-12,
            "time limit": control.expired,
            "iteration limit": iteration == max_iterations,
            "stalled": goal < 1e-15 or iteration > 500 + 3 * record_at,
        }
        status = next((reason for reason, holds in reasons.items() if holds), "")
        if status or error <= goal:
            edges, shares = hull.allocation()
            yield MarketAnswer(
                native_status=status or "converged",
                iterations=iteration,
                agent=edges // problem.bundles,
                bundle=edges % problem.bundles,
                share=shares,
                weights=smooth.multipliers(level, smoothed.slope) * problem.power.mean(),
                prices=prices * problem.power.mean(),
            )
            goal /= 4
        if status:
            return

        hull.add(atom)
        if gap < 0.1:
            hull.least[below] /= 4
        if gap < 2 * blur or gap < goal:
            smooth.centre = smoothed.slope
            smooth.width = np.maximum(
                smooth.width * 0.7, 1e-3 * np.maximum(exact, hull.least)[:, None]
            )
        hull.correct(len(power) * max(gap, goal) / 10)


def _equal_shares(problem: MarketProblem) -> Atom:
    parts = [capacity / capacity.sum() for capacity in problem.by_kind(problem.capacity)]
    shares = functools.reduce(np.multiply.outer, parts, np.ones(problem.agents)).ravel()
    return Atom(np.flatnonzero(shares), shares[shares > 0])
