"""The ``homotopy`` backend for a spline wage: the method of Zhu, Yao and Postolache (2019)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from screenlang_backends.engines.homotopy import shifting_homotopy
from screenlang_backends.engines.homotopy.shifting_homotopy import Outcome
from screenlang_backends.runtime.records import Answer, Array, Control

from .problem import WageAnswer, WageProblem
from .spline_search import search
from .splines import SplineProgram


def refusal(problem: WageProblem) -> str | None:
    return "it takes only a spline wage" if problem.spline is None else None


def solve(
    problem: WageProblem, control: Control, *, seed: int = 0, starts: int = 3
) -> Iterator[Answer]:
    """Follow the paths from ``starts`` random points, and keep the best end."""
    rng = np.random.default_rng(seed)

    def go_on(error: float) -> bool:
        control.record(len(control.history), error)
        return not control.expired

    def pinned(spline: SplineProgram, found: Outcome, accuracy: float) -> Outcome:
        """Finish with the wage held on its floor, where marginal utility may be infinite."""
        low = spline.on_floor(found.point)
        if low.all() or not low.any():
            return found
        program = spline.pinning(low, found.point)
        end = shifting_homotopy.finish(program, found.point[~low], accuracy, go_on)
        if not end.error < found.error:
            return found
        point = found.point.copy()
        point[~low] = end.point
        # Just under the floor, to which the answer raises it exactly.
        point[low] = (problem.floor - problem.typical_wage) / problem.wage_unit - 1e-14
        return Outcome(point, np.r_[np.zeros(low.sum()), end.multipliers], end.error, found.path)

    def follow(
        spline: SplineProgram, start: Array, accuracy: float, near: bool
    ) -> tuple[Array, WageAnswer] | None:
        found = shifting_homotopy.finish(spline.program, start, accuracy, go_on) if near else None
        if found is not None and not found.error < 1e-2 * control.tol:
            found = pinned(spline, replace(found, point=start), accuracy)
        if found is None or not found.error < 1e-2 * control.tol:
            inside = 0.99 * start + 0.01 * spline.basis.start(rng) if near else start
            found = shifting_homotopy.solve(spline.program, inside, rng, accuracy, go_on)
            if not found.error < 1e-2 * control.tol:
                found = pinned(spline, found, accuracy)
        if not found.error < control.tol:
            return None
        return found.point, spline.answer(found.point, found.multipliers, found.path)

    return search(problem, control, follow, rng, starts)
