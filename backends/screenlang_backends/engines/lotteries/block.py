"""One action's subproblem: the best pay schedule that implements it.

Few deviations bind and few consumptions are used, so the linear program starts almost empty and
gains rows and columns as they are needed. That serves separable and non-separable utility alike.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from screenlang_backends.linalg.linear_program import LinearProgram
from screenlang_backends.runtime.records import Array, Control, Index

from .problem import LotteryProblem, of_action

# A deviation that gains less than this, in the problem's unit of utility, is rounding.
NEGLIGIBLE = 1e-9
_NEW_ROWS = 4


class Interrupted(Exception):
    """A linear program ended with this status, and no answer."""


class Block:
    """``multipliers`` are those of the last solve. Once ``refuted``, they are the proof."""

    def __init__(self, problem: LotteryProblem, action: int) -> None:
        self._problem, self.action, self.refuted = problem, action, False
        self.multipliers = np.zeros(len(problem.probability))
        self._utility = np.broadcast_to(problem.agent[:, 0], problem.shape[::2])
        self._allowed = np.broadcast_to(of_action(problem.allowed, action), problem.shape[1:])
        self._program: LinearProgram | None = None

    def release(self) -> None:
        """Free the linear program. The multipliers stay, and seed the next one."""
        self._program = None

    def bound(self, payoff: Array) -> float:
        """Bound the mean of ``payoff``, outputs by consumptions, from the last multipliers."""
        values = self._problem.probability[self.action][:, None] * payoff
        return float(self._lagrangian(values, self.multipliers).max(axis=1).sum())

    def _lagrangian(self, values: Array, multipliers: Array) -> Array:
        p = self._problem.probability
        used = np.flatnonzero(multipliers)
        if len(used):
            rows = np.r_[self.action, used]
            weights = np.r_[multipliers.sum(), -multipliers[used]]
            values = values + (p[rows].T * weights) @ self._utility[rows]
        return np.where(self._allowed, values, -np.inf)

    def solve(self, payoff: Array, cutoff: float, control: Control) -> Array | None:
        """Return the best pay, or None on proving that there is none, or none worth ``cutoff``."""
        values = self._problem.probability[self.action][:, None] * payoff
        if self._program is None:
            self._start(payoff)
        while not self.refuted:
            pay = self._generate(values, cutoff, control)
            if not isinstance(pay, str):
                return pay
            self._first_phase(control)
        self.release()
        return None

    def _start(self, payoff: Array) -> None:
        outputs, program = len(self._allowed), LinearProgram()
        self._program, self._slack = program, 0.0
        self._rows: Index = np.empty(0, np.int64)
        self._cells: Index = np.empty(0, np.int64)
        program.add_rows(sp.csr_array((outputs, 0)), 1.0, 1.0)
        program.add_columns(sp.csc_array((outputs, 1)), 0.0, 0.0, 0.0)  # The worst temptation.
        # The harshest and the kindest pay let the first few columns implement most actions.
        own = self._utility[self.action]
        utility = np.where(np.abs(own) < 1e6, own, 0.0)
        picks = np.array([self._best_allowed(score) for score in (payoff, utility, -utility)])
        cells = np.arange(outputs) * self._allowed.shape[1] + picks
        self._add_columns(cells, np.zeros(self._allowed.shape))
        self._add_rows(np.flatnonzero(self.multipliers))

    def _best_allowed(self, score: Array) -> Index:
        return np.where(self._allowed, score, -np.inf).argmax(axis=1)

    def _temptation(self, deviations: Index, cells: Index) -> Array:
        """Return what each cell of the pay adds to the gain from each deviation."""
        p = self._problem.probability
        q, c = np.divmod(cells, self._allowed.shape[1])
        own = p[self.action, q] * self._utility[self.action, c]
        return p[deviations][:, q] * self._utility[deviations][:, c] - own

    def _add_columns(self, cells: Index, values: Array) -> bool:
        assert self._program is not None
        cells = np.setdiff1d(cells, self._cells)
        outputs = len(self._allowed)
        own = cells // self._allowed.shape[1] == np.arange(outputs)[:, None]
        if len(cells):
            matrix = np.vstack([own, self._temptation(self._rows, cells)])
            self._program.add_columns(matrix, values.ravel()[cells], 0.0, np.inf)
            self._cells = np.r_[self._cells, cells]
        return bool(len(cells))

    def _add_rows(self, deviations: Index) -> bool:
        assert self._program is not None
        if len(deviations):
            gains = self._temptation(deviations, self._cells)
            matrix = np.column_stack([-np.ones(len(deviations)), gains])
            self._program.add_rows(matrix, -np.inf, 0.0)
            self._rows = np.r_[self._rows, deviations]
        return bool(len(deviations))

    def _first_phase(self, control: Control) -> None:
        """Minimise the worst temptation. Refute the action, or allow what rounding leaves."""
        assert self._program is not None
        first = np.zeros(1, np.int64)
        self._program.set_bounds(first, 0.0, np.inf)
        self._program.set_costs(first, -1.0)
        found = self._generate(np.zeros(self._allowed.shape), -NEGLIGIBLE, control)
        if isinstance(found, str) or self._slack > 10 * NEGLIGIBLE:
            raise Interrupted("numerical error")
        self.refuted = found is None
        self._slack = max(self._program.solution()[0][0], 2 * self._slack + 1e-14)
        self._program.set_bounds(first, self._slack, self._slack)
        self._program.set_costs(first, 0.0)

    def _generate(self, values: Array, cutoff: float, control: Control) -> Array | str | None:
        """Add rows and columns until none is wanted. Return the pay, None, or why HiGHS gave up."""
        program = self._program
        outputs = np.arange(len(values))
        problem = self._problem
        assert program is not None
        program.set_costs(1 + np.arange(len(self._cells)), values.ravel()[self._cells])
        while (status := program.solve(control)) == "optimal":
            x, duals = program.solution()
            self.multipliers[self._rows] = np.maximum(duals[len(values) :], 0.0)
            lagrangian = self._lagrangian(values, self.multipliers)
            best = lagrangian.argmax(axis=1)
            if lagrangian[outputs, best].sum() < cutoff:
                return None
            used = np.flatnonzero(x[1:] > 0)
            q, c = np.divmod(self._cells[used], values.shape[1])
            weight = x[1:][used]
            reached = (problem.probability[:, q] * self._utility[:, c]) @ weight
            gains = reached - reached[self.action] - x[0]
            gains[~problem.deviations[self.action]] = 0.0
            gains[self._rows] = 0.0
            worst = np.argsort(-gains)[:_NEW_ROWS]
            wanted = lagrangian[outputs, best] - duals[: len(values)] > 1e-12
            grown = self._add_columns((outputs * values.shape[1] + best)[wanted], values)
            if not (self._add_rows(worst[gains[worst] > 0.1 * NEGLIGIBLE]) or grown):
                pay = np.zeros(values.shape)
                pay[q, c] = weight
                return pay / pay.sum(axis=1, keepdims=True)
        if status == "time limit":
            raise Interrupted(status)
        return status
