"""The whole lottery program as matrices, for the reference backends.

Its variables are π(a), and z(a, q, c) = π(a) · π(c | q, a) on the allowed points.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from screenlang_backends.engines.lotteries.problem import LotteryAnswer, LotteryProblem
from screenlang_backends.runtime.memory import too_large
from screenlang_backends.runtime.records import Array


def entry_count(problem: LotteryProblem) -> int:
    actions, outputs, consumptions = problem.shape
    rows = int(problem.deviations.sum()) + actions * (2 + len(problem.couplings))
    return rows * outputs * consumptions


def unfit(problem: LotteryProblem, bytes_per_entry: float) -> str | None:
    if not problem.action_lottery:
        return "without an action lottery the model is not one linear program"
    count = entry_count(problem)
    return too_large(bytes_per_entry * count, f"a linear program with {count:,} entries")


class SingleProgram:
    """Maximise objective · z, with technology @ z = π(a) and incentives, couplings @ z ≤ 0."""

    def __init__(self, problem: LotteryProblem) -> None:
        self._problem = problem
        actions, outputs, _ = problem.shape
        allowed = np.broadcast_to(problem.allowed, problem.shape) & problem.available[:, None, None]
        self.cells = a, q, c = np.nonzero(allowed)
        p = problem.probability
        utility = np.broadcast_to(problem.agent[:, 0], problem.shape[::2])
        tables = [np.broadcast_to(table, problem.shape)[a, q, c] for table in problem.tables]
        means = p[a, q] * np.array(tables)
        self.objective = np.array(problem.weights) @ means[:2]
        self.couplings = means[2:]
        cells = (a * outputs + q, np.arange(len(a)))
        self.technology = sp.csr_array((np.ones(len(a)), cells), (actions * outputs, len(a)))
        self.action_of_row = np.arange(actions * outputs) // outputs
        self.pairs = np.nonzero(problem.deviations & problem.available[:, None])
        blocks = []
        ends = np.searchsorted(a, np.arange(actions + 1))
        for action in np.flatnonzero(problem.available):
            own = slice(ends[action], ends[action + 1])
            others = np.flatnonzero(problem.deviations[action])
            gains = p[others][:, q[own]] * utility[others][:, c[own]] - means[0, own]
            blocks.append(sp.csr_array(gains))
        self.incentives = sp.csr_array(sp.block_diag(blocks))

    def answer(
        self, z: Array, incentives: Array, prices: Array, status: str, iterations: int
    ) -> LotteryAnswer:
        """Turn values and duals into an answer."""
        actions = self._problem.shape[0]
        joint = np.zeros(self._problem.shape)
        multipliers = np.zeros((actions, actions))
        joint[self.cells] = np.maximum(z, 0.0)
        multipliers[self.pairs] = incentives
        totals = joint.sum(axis=2, keepdims=True)
        lottery = totals.min(axis=(1, 2))
        return LotteryAnswer(
            native_status=status,
            iterations=iterations,
            lottery=lottery,
            pay={int(a): joint[a] / totals[a] for a in np.flatnonzero(lottery > 0)},
            prices=np.tile(prices, (actions, 1)),
            multipliers=multipliers,
            refuted=np.zeros(actions, bool),
        )
