"""Column generation over the actions' blocks (Prescott 1998).

The master program mixes contracts, each an action with one pay schedule. Its prices on the
couplings turn into the objective of every block, and the best block's value bounds the optimum.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from screenlang_backends.linalg.linear_program import LinearProgram
from screenlang_backends.runtime.records import Array, Control, Index

from .block import NEGLIGIBLE, Block, Interrupted
from .problem import LotteryProblem, of_action

_BLOCKS_KEPT = 64


@dataclass(frozen=True, eq=False)
class Contract:
    """``means`` are those of the tables: the agent's, the principal's, and each coupling's."""

    action: int
    pay: sp.csr_array
    means: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """Contracts with their probabilities, or none if the couplings cannot hold."""

    contracts: list[Contract]
    probabilities: Array
    prices: Array
    bound: float

    @property
    def means(self) -> Array:
        return self.probabilities @ np.array([contract.means for contract in self.contracts])


class Decomposition:
    """Keeps blocks and contracts from one objective to the next."""

    def __init__(self, problem: LotteryProblem, control: Control) -> None:
        self.problem, self.control, self.iterations = problem, control, 0
        self.blocks = {int(a): Block(problem, int(a)) for a in np.flatnonzero(problem.available)}
        self._recent: OrderedDict[int, Block] = OrderedDict()
        self._equality = np.array([coupling.equality for coupling in problem.couplings], bool)
        self._useful: list[Contract] = []

    def payoff(self, action: int, weights: Array) -> Array:
        """Return the weighted sum of the problem's tables, outputs by consumptions."""
        total = np.zeros(self.problem.shape[1:])
        for weight, table in zip(weights, self.problem.tables, strict=True):
            if weight:
                total += weight * of_action(table, action)
        return total

    def contract(self, action: int, weights: Array, cutoff: float = -np.inf) -> Contract | None:
        """Return the best contract for one action, unless it is worth less than ``cutoff``."""
        block = self._recent[action] = self.blocks[action]
        self._recent.move_to_end(action)
        if len(self._recent) > _BLOCKS_KEPT:
            self._recent.popitem(last=False)[1].release()
        pay = block.solve(self.payoff(action, weights), cutoff, self.control)
        if pay is None:
            return None
        joint = self.problem.probability[action][:, None] * pay
        means = [np.sum(joint * of_action(table, action)) for table in self.problem.tables]
        return Contract(action, sp.csr_array(pay), np.array(means))

    def _price(self, actions: Index, weights: Array, level: float) -> tuple[list[Contract], float]:
        """Return contracts worth more than ``level``, and a bound on the worth of any.

        Blocks go in the order of their bounds, and most are skipped by them.
        """
        live = [a for a in actions.tolist() if not self.blocks[a].refuted]
        bounds = [self.blocks[a].bound(self.payoff(a, weights)) for a in live]
        found = []
        for k in np.argsort(bounds)[::-1]:
            if bounds[k] <= level + 0.1 * NEGLIGIBLE:
                break
            if self.control.expired:
                raise Interrupted("time limit")
            contract = self.contract(live[k], weights, level + 0.1 * NEGLIGIBLE)
            if contract is not None and weights @ contract.means > level + 0.1 * NEGLIGIBLE:
                found.append(contract)
                level = float(weights @ contract.means)
        return found, level

    def improve(self, objective: tuple[float, float], actions: Index) -> Iterator[Mixture]:
        """Yield ever better mixtures over ``actions``. The last is the best, or is empty."""
        master = Master(self._equality)
        known = set(actions.tolist())
        master.add([contract for contract in self._useful if contract.action in known])
        if not master.contracts:
            master.add(self._price(actions, np.r_[objective, 0 * self._equality], -np.inf)[0])
        if not master.contracts:
            yield Mixture([], np.empty(0), np.zeros(len(self._equality)), -np.inf)
            return
        # The first phase minimises the couplings' breach, and the second maximises the objective.
        for goal in ((0.0, 0.0), objective):
            master.aim(goal)
            while True:
                probabilities, prices, value = master.solve(self.control)
                if goal is not objective and value > -NEGLIGIBLE:
                    break
                found, bound = self._price(actions, np.r_[goal, -prices], value)
                self.iterations += 1
                self.control.record(self.iterations, bound - value, contracts=len(master.contracts))
                if goal is objective:
                    used = np.flatnonzero(probabilities > 0)
                    self._useful = [master.contracts[k] for k in used]
                    yield Mixture(self._useful, probabilities[used], prices, bound)
                if not master.add(found):
                    break
            if goal is not objective and not master.hold(value):
                yield Mixture([], np.empty(0), prices, -np.inf)
                return


class Master:
    """Its first columns are each coupling's breach, above and below. The contracts follow."""

    def __init__(self, equality: Array) -> None:
        count, self._program = len(equality), LinearProgram()
        lower = np.r_[np.where(equality, 0, -np.inf), 1]
        upper = np.r_[np.zeros(count), 1]
        self._program.add_rows(sp.csr_array((count + 1, 0)), lower, upper)
        self._breaches = np.arange(2 * count)
        self._equality = equality
        self._goal = np.zeros(2)
        if count:
            self._program.add_columns(np.kron(np.eye(count + 1, count), [1, -1]), -1.0, 0.0, np.inf)
        self.contracts: list[Contract] = []

    def add(self, contracts: list[Contract]) -> bool:
        """Add the contracts that are new, and say whether there were any."""
        seen = {contract.means.round(13).tobytes() for contract in self.contracts}
        contracts = [c for c in contracts if c.means.round(13).tobytes() not in seen]
        if contracts:
            means = np.array([contract.means for contract in contracts])
            matrix = np.vstack([means[:, 2:].T, np.ones(len(means))])
            self._program.add_columns(matrix, means[:, :2] @ self._goal, 0.0, np.inf)
            self.contracts += contracts
        return bool(contracts)

    def aim(self, goal: tuple[float, float]) -> None:
        self._goal = np.array(goal)
        costs = [self._goal @ contract.means[:2] for contract in self.contracts]
        self._program.set_costs(len(self._breaches) + np.arange(len(costs)), np.array(costs))

    def hold(self, value: float) -> bool:
        """End the first phase, unless its ``value`` shows a real breach."""
        if value <= -NEGLIGIBLE:
            return False
        left = self._program.solution()[0][self._breaches]
        self._program.set_bounds(self._breaches, left, left)
        self._program.set_costs(self._breaches, 0.0)
        return True

    def solve(self, control: Control) -> tuple[Array, Array, float]:
        """Return the probabilities, the prices, and a used contract's worth at those prices."""
        if (status := self._program.solve(control)) != "optimal":
            raise Interrupted(status)
        x, duals = self._program.solution()
        prices = np.where(self._equality, duals[:-1], np.maximum(duals[:-1], 0))
        return x[len(self._breaches) :], prices, float(duals[-1])
