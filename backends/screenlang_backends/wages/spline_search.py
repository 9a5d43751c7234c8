"""The search around a spline solver: over deviations, and over the ends of the action's range."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..records import Answer, Array, Control
from .problem import WageAnswer, WageProblem, rule
from .response import tempting
from .splines import SplineProgram

# Takes a program, a start, an accuracy, and whether the start is near a solution. Returns the point
# reached and its answer, or None.
Solver = Callable[[SplineProgram, Array, float, bool], tuple[Array, WageAnswer] | None]


def search(
    problem: WageProblem, control: Control, solver: Solver, rng: np.random.Generator, starts: int
) -> Iterator[Answer]:
    """Yield the best contract from some random starts, and then from more on a finer rule."""
    for refinement in (1, 2):
        finer = replace(problem, panels=problem.panels * refinement)
        best = _best(finer, control, solver, rng, starts)
        status = "time limit" if control.expired else "converged" if best else "no contract found"
        answer = (
            Answer(native_status=status) if best is None else replace(best, native_status=status)
        )
        yield replace(answer, iterations=len(control.history))
        if best is None:
            return


def _best(
    problem: WageProblem, control: Control, solver: Solver, rng: np.random.Generator, starts: int
) -> WageAnswer | None:
    def best_at(action: float | None, count: int) -> WageAnswer | None:
        found = (_at(problem, action, control, solver, rng, hold=k % 2 == 1) for k in range(count))
        return max(filter(None, found), key=lambda answer: answer.profit, default=None)

    best = best_at(problem.target, max(starts, 1))
    if problem.target is None and problem.incentives != "none":
        # At an end of the range the agent's utility need not be level, so try those apart.
        low, high = problem.actions
        at_top = best is not None and best.action > high - 1e-5 * problem.span
        # If nothing inside the range was found, the top may be all that is worth implementing.
        inside = best is not None and best.action > low + 1e-5 * problem.span
        tries = starts if at_top or not inside else 0
        for found in filter(None, [best_at(low, 1), best_at(high, tries)]):
            best = found if best is None or found.profit > best.profit - 1e-9 else best
    return best


def _at(
    problem: WageProblem,
    action: float | None,
    control: Control,
    solver: Solver,
    rng: np.random.Generator,
    hold: bool,
) -> WageAnswer | None:
    """Solve from a random start. Free knots can merge early, so ``hold`` first fixes them."""
    program = SplineProgram(problem, action, np.empty(0))
    start, shape = program.start(rng), program.shape
    if not (hold and shape.knots is None and shape.pieces > 1):
        found = _deter(program, start, control, solver, near=False)
        return found[1] if found else None
    knots = slice(program.count, program.count + shape.pieces - 1)
    fixed = replace(problem, spline=replace(shape, knots=tuple(program.split(start)[1][1:-1])))
    held = _deter(
        SplineProgram(fixed, action, np.empty(0)),
        np.delete(start, knots),
        control,
        solver,
        near=False,
    )
    if held is None:
        return None
    start = np.insert(held[0], program.count, start[knots])
    found = _deter(
        SplineProgram(problem, action, held[1].deviations), start, control, solver, near=True
    )
    return replace(found[1], path=held[1].path) if found else None


def _deter(
    program: SplineProgram, start: Array, control: Control, solver: Solver, near: bool
) -> tuple[Array, WageAnswer] | None:
    """Solve, add the deviations that tempt the agent, and solve again from that solution."""
    problem, accuracy, path = program.problem, max(1e-4 * control.tol, 1e-12), None
    for _ in range(25):
        if control.expired or (solved := solver(program, start, accuracy, near)) is None:
            return None
        start, answer = solved
        path = answer.path if path is None else path
        nodes, weights = rule(answer.breaks, problem.panels)
        new = tempting(
            problem, answer.action, nodes, weights, answer.wage(nodes), 0.1 * control.tol
        )
        if not len(new):
            return start, replace(answer, path=path)
        program, near = SplineProgram(problem, program.action, np.r_[program.deviations, new]), True
    return None
