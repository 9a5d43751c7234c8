"""The ``dantzig-wolfe`` backend: column generation, over all actions or over one at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from screenlang_backends.runtime.records import Array, Control

from .block import Interrupted
from .decomposition import Decomposition, Mixture
from .problem import LotteryAnswer, LotteryProblem


def refusal(problem: LotteryProblem) -> str | None:
    return None


def solve(
    problem: LotteryProblem, control: Control, *, max_iterations: int = 10_000
) -> Iterator[LotteryAnswer]:
    """Run to the optimal vertex whatever the tolerance, because the last steps are the cheapest."""
    yield _search(problem, control, max_iterations)
    if (factor := problem.coarser) > 100:
        factors = np.array([factor if c.in_utility else 1.0 for c in problem.couplings])
        coarse = replace(
            problem,
            agent=problem.agent / factor,
            weights=(problem.weights[0] * factor, problem.weights[1]),
            couplings=tuple(
                replace(c, table=c.table / f)
                for c, f in zip(problem.couplings, factors, strict=True)
            ),
        )
        found = _search(coarse, control, max_iterations)
        yield replace(found, prices=found.prices / factors, multipliers=found.multipliers / factor)


def _search(problem: LotteryProblem, control: Control, max_iterations: int) -> LotteryAnswer:
    search = Search(Decomposition(problem, control), max_iterations)
    try:
        if problem.action_lottery:
            search.with_lottery()
        else:
            search.action_by_action()
        status = "converged" if search.best is not None else "infeasible"
    except Interrupted as stop:
        status = str(stop)
    except ArithmeticError:
        status = "numerical error"
    return search.answer(status)


class Search:
    def __init__(self, method: Decomposition, max_iterations: int) -> None:
        self._method, self._problem, self._limit = method, method.problem, max_iterations
        self.best: Mixture | None = None
        self._prices = np.zeros((self._problem.shape[0], len(self._problem.couplings)))
        self._refuted = np.zeros(len(self._prices), bool)

    def _mixtures(self, actions: Array) -> Iterator[Mixture]:
        for mixture in self._method.improve(self._problem.weights, actions):
            self._prices[actions] = mixture.prices
            self._refuted[actions] = not mixture.contracts
            yield mixture
            if self._method.iterations >= self._limit:
                raise Interrupted("iteration limit")

    def _value(self, mixture: Mixture | None) -> float:
        if mixture is None or not mixture.contracts:
            return -np.inf
        return float(mixture.means[:2] @ self._problem.weights)

    def with_lottery(self) -> None:
        for mixture in self._mixtures(np.flatnonzero(self._problem.available)):
            self.best = mixture if mixture.contracts else None

    def action_by_action(self) -> None:
        """Take the most promising action next, until no bound beats the best contract."""
        method = self._method
        prices = np.zeros(self._prices.shape[1])

        def bounds_at(prices: Array, actions: Array) -> Array:
            weights = np.r_[self._problem.weights, -prices]
            return np.array([method.blocks[a].bound(method.payoff(a, weights)) for a in actions])

        waiting = np.flatnonzero(self._problem.available)
        bounds = bounds_at(prices, waiting)
        while len(waiting) and bounds.max() > self._value(self.best):
            chosen = np.arange(len(waiting)) == bounds.argmax()
            leader = self.best
            for mixture in self._mixtures(waiting[chosen]):
                if self._value(mixture) >= self._value(self.best) and mixture.contracts:
                    self.best = mixture
                elif mixture.bound < self._value(self.best):
                    break
            waiting, bounds = waiting[~chosen], bounds[~chosen]
            if self.best is not None and self.best is not leader:
                others = bounds_at(self.best.prices, waiting)
                self._prices[waiting[others < bounds]] = self.best.prices
                bounds = np.minimum(bounds, others)

    def answer(self, status: str) -> LotteryAnswer:
        actions = len(self._prices)
        lottery = np.zeros(actions)
        multipliers = np.zeros((actions, actions))
        pay: dict[int, Array] = {}
        if self.best is not None:
            for weight, contract in zip(self.best.probabilities, self.best.contracts, strict=True):
                lottery[contract.action] += weight
                share = weight * contract.pay.toarray()
                pay[contract.action] = pay.get(contract.action, 0.0) + share
        for action, block in self._method.blocks.items():
            multipliers[action] = block.multipliers
            if block.refuted:
                self._prices[action], self._refuted[action] = 0.0, True
        return LotteryAnswer(
            native_status=status,
            iterations=self._method.iterations,
            lottery=lottery,
            pay={action: schedule / lottery[action] for action, schedule in pay.items()},
            prices=self._prices,
            multipliers=multipliers,
            refuted=self._refuted,
        )
