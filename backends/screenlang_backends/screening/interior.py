"""The ``interior`` backend: an interior-point method whose working set grows as it runs.

Whenever the barrier has fallen by a fixed factor, a scan of all pairs adds the incentive
constraints that the iterate breaks. Most join while the barrier is still large, and cost few steps.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from ..records import Control
from .barrier import Iterate
from .problem import ScreeningAnswer, ScreeningProblem
from .working_set import COMPILE_ABOVE, Scanner, WorkingSet, neighbouring_pairs

_SCAN_EVERY = 3.0
_NEW_PER_TYPE = 3
_PATIENCE = 40


def refusal(problem: ScreeningProblem) -> str | None:
    return None


def solve(
    problem: ScreeningProblem, control: Control, *, max_iterations: int = 1000
) -> Iterator[ScreeningAnswer]:
    """Try Mehrotra's quick steps on a smooth convex problem, then cautious and damped ones."""
    scanner = Scanner(problem.mimicking, problem.pairs, problem.position)
    pairs, done = neighbouring_pairs(problem.pairs, problem.position), 0
    smooth = problem.convex and not problem.kinked
    for quick, damping in [(True, 0.0)] * smooth + [(False, 0.0), (False, 0.1)]:
        steps = range(done, max_iterations + 1)
        point = Iterate(problem, pairs, damping)
        pairs, done = yield from _follow(point, scanner, control, steps, quick)
        if control.expired or done >= max_iterations:
            return


def _follow(
    point: Iterate, scanner: Scanner, control: Control, steps: range, quick: bool
) -> Generator[ScreeningAnswer, None, tuple[WorkingSet, int]]:
    """Follow the central path, offering an answer at the goal and ever closer ones after it."""
    # An error of e in the objective can be one of √e in an allocation, so aim well past tol.
    goal = max(control.tol * (1e-3 if point.program.size > COMPILE_ABOVE else 1e-6), 1e-13)
    target, scanned_at, kinked = point.mu, 0.3, point.program.problem.kinked
    best, lowest, idle = None, np.inf, 0
    for iteration in steps:
        program, scale, breach = point.program, point.program.scale(point.x), 0.0
        error = max(point.gap, point.infeasibility, point.imbalance) / scale
        if kinked and point.softness > control.tol / 80:
            error = max(error, 100 * point.softness)
        if point.mu < scanned_at / _SCAN_EVERY or error < control.tol or idle == _PATIENCE // 2:
            y, rents = program.split(point.x)
            new, breach = scanner.breaches(y, rents, program.pairs, goal * scale, _NEW_PER_TYPE)
            error, scanned_at = max(error, breach / scale), point.mu
        control.record(iteration, error, pairs=len(program.pairs))

        idle = 0 if error < 0.7 * lowest else idle + 1
        if best is None or error < lowest:
            best, lowest = (program, point.x, point.v), error
        status = _reason_to_stop(point, control, error, idle, iteration == steps[-1])
        if status or lowest <= goal or (idle == 3 and lowest < control.tol):
            yield best[0].answer(*best[1:], status or "converged", iteration)
            goal = max(min(goal, lowest) / 100, 1e-15)
        if status:
            break

        if breach:
            point.admit(new)
            if lowest > control.tol:
                lowest, idle = np.inf, 0  # It was measured on a smaller problem.
        if quick:
            point.predict_and_correct()
        else:
            target = _cautious_step(point, target, control.tol, impatient=idle % 15 == 14)
    return point.program.pairs, iteration


def _cautious_step(point: Iterate, target: float, tol: float, impatient: bool) -> float:
    """Lower the barrier's target only once the iterate is near the path, and return the target."""
    centred = max(point.infeasibility, point.imbalance / 10, point.mu * 5) < 10 * target
    if centred or impatient:
        target /= 5
    softness = max(target, point.softness / 5, tol / 100)
    if point.program.problem.kinked and softness < 0.9 * point.softness and point.imbalance < 0.1:
        point.sharpen(target, softness)
    else:
        point.centre(target)
    return target


def _reason_to_stop(point: Iterate, control: Control, error: float, idle: int, last: bool) -> str:
    reasons = {
        "diverged": not (error < np.inf and np.abs(point.x).max() < 1e15 and point.mu < 1e20),
        "time limit": control.expired,
        "iteration limit": last,
        "stalled": idle >= _PATIENCE or point.mu < 1e-25,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")
