"""The ``dykstra`` backend: the iterated projections of Carlier and Dupuis (2017), with momentum.

Corrections are kept only for a working set of pairs. A scan of all pairs adds those that are
broken, and a pair whose correction has gone is dropped.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy

from screenlang_backends.engines.pairwise.working_set import Scanner, WorkingSet, neighbouring_pairs
from screenlang_backends.formulas.formula import SMOOTH_FUNCTIONS, Formula, derivative, flatten
from screenlang_backends.runtime.records import Array, Control, Index
from screenlang_backends.runtime.stopping import reason_to_stop

from .lift import Lift
from .problem import ProjectionAnswer, ProjectionProblem

_OPERATIONS = [
    sympy.Add,
    sympy.Mul,
    sympy.Pow,
    *(getattr(sympy, name) for name in SMOOTH_FUNCTIONS),
]
_NO_INSTRUCTIONS = (np.empty((0, 4), np.int64), np.empty(0), np.empty(0, np.int64))


def refusal(problem: ProjectionProblem) -> str | None:
    for name, weights in (("value_weight", problem.beta), ("gradient_weight", problem.alpha)):
        if not weights.all():
            return f"it needs both weights positive at every point, and {name} has a zero"
    return None


def solve(
    problem: ProjectionProblem, control: Control, *, max_iterations: int = 1_000_000
) -> Iterator[ProjectionAnswer]:
    lift = Lift(problem)
    menu = lift.pairwise
    scanner = Scanner(menu.mimicking, menu.pairs, menu.position)
    near = neighbouring_pairs(menu.pairs, menu.position)
    state, goal, done = _State(problem, near), control.tol / 4, 0
    while True:
        # Scan ever less often, but come back to Python often enough for Ctrl-C to be heard.
        affordable = min(1 + 2_000_000 // (len(state.pairs) + 1), 1000)
        count = min(10 + done // 8, affordable, max_iterations - done)
        state.sweep(count)
        done, pairs = done + count, state.pairs
        y, rents = lift.menu(*state.function, state.levels)
        gains = menu.mimicking.at(pairs.owner, pairs.mimicker).value(y[pairs.owner])
        gains += rents[pairs.owner] - rents[pairs.mimicker]
        new, breach = scanner.breaches(y, rents, pairs, max(goal, gains.max(initial=0.0)) / 2, 2)
        gap = abs(state.flow @ gains) * problem.frame.unit / problem.scale(*state.function)
        error = float(np.max([gap, breach, gains.max(initial=0.0)]))
        control.record(done, error, pairs=len(pairs))
        last = done >= max_iterations
        status = reason_to_stop(control, diverged=np.isnan(error), last=last, stalled=False)
        if status or error <= goal:
            yield state.answer(status or "converged", done)
            goal /= 4
        if status or goal < 1e-15:
            return
        if len(problem.names) > 1:  # On a line the neighbours' constraints imply the rest.
            state.keep(WorkingSet(pairs.size, pairs.keys[state.in_use]) | near | new)


class _State:
    """Each table has the present iterate and the one before it, for the momentum."""

    def __init__(self, problem: ProjectionProblem, pairs: WorkingSet) -> None:
        self._problem, self.pairs, bend = problem, pairs, problem.perturbation
        size, width = problem.points.shape
        start = np.column_stack([problem.target, problem.gradient])
        # A point has its value and slopes, and then the corrections from their bounds.
        self._points = np.array([np.hstack([start, 0 * start])] * 2)
        self._corrections = np.zeros((2, len(pairs), 1 + width if bend else 1))
        self.levels, self._age = np.zeros(size), 0
        self._twins = _twins(pairs) if width == 1 else np.empty((0, 4), np.int64)
        lowest = np.column_stack([problem.lower, problem.slope_lower])
        box = np.array([lowest, np.column_stack([problem.upper, problem.slope_upper])])
        f, tilt = (bend.f, bend.tilt) if bend else (np.zeros(size), np.zeros((size, width)))
        x, tilt, self._box = map(np.ascontiguousarray, (problem.points, tilt, box))
        self._data = (x, np.ascontiguousarray(f), tilt, 1 / problem.alpha, 1 / problem.beta)
        self._g = _assemble(bend.g) if bend and not bend.hyperbolic else _NO_INSTRUCTIONS

    @property
    def function(self) -> tuple[Array, Array]:
        now, width = self._points[0], len(self._problem.names)
        return now[:, 0].copy(), now[:, 1 : 1 + width].copy()

    @property
    def flow(self) -> Array:
        return self._corrections[0, :, 0] / self.pairs.size

    @property
    def in_use(self) -> Array:
        return np.asarray(self._corrections.any(axis=(0, 2)))

    def sweep(self, count: int) -> None:
        from .dykstra_kernels import sweeps

        pairs = (self.pairs.start, self.pairs.mimicker, self._twins)
        moving = (self._points, self._corrections, self.levels)
        self._age = sweeps(count, self._age, *pairs, *moving, self._box, self._data, self._g)

    def keep(self, pairs: WorkingSet) -> None:
        padded = np.pad(self._corrections, ((0, 0), (0, 1), (0, 0)))
        self._corrections = np.ascontiguousarray(padded[:, self.pairs.find(pairs)])
        self.pairs = pairs

    def answer(self, status: str, iterations: int) -> ProjectionAnswer:
        values, slopes = self.function
        return ProjectionAnswer(
            native_status=status,
            iterations=iterations,
            values=values,
            slopes=slopes,
            owner=self.pairs.owner,
            mimicker=self.pairs.mimicker,
            flow=self.flow,
        )


def _twins(pairs: WorkingSet) -> Index:
    """Return rows of (j, i, the pair's position, its mirror's), for points on a line.

    Off the line, projecting on the sums of such constraints makes the momentum unstable.
    """
    j, i = pairs.owner, pairs.mimicker
    mirror = pairs.find(WorkingSet(pairs.size, i * pairs.size + j))
    return np.column_stack([j, i, np.arange(len(j)), mirror])[(mirror >= 0) & (j < i)]


def _assemble(g: Formula) -> tuple[Index, Array, Index]:
    """Return instructions for g and its gradient, their registers, and where the results are.

    An instruction is (operation, result, operand, operand). The variables are the first registers.
    """
    exprs = [g.expr, *(derivative(g.expr, y) for y in g.variables)]
    registers, steps, results = flatten(exprs, g.variables)
    code = [
        (_OPERATIONS.index(kind), result, result if k else operands[0], operand)
        for result, kind, operands in steps
        for k, operand in enumerate(operands[1:] or operands)
    ]
    return np.array(code, np.int64).reshape(-1, 4), np.array(registers), np.array(results, np.int64)
