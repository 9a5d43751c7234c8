"""What a wage contract's multipliers prove, from the user's own functions."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from screenlang_backends.runtime.records import Array

from .compile import Compiled
from .contract import Contract

_REACH = 10.0  # The residual counts a free-form wage's slope over this many times its size.


class Lagrangian:
    """Profit plus ``prices`` times ``slack``: of IR, of span · V′(a), and of each deviation."""

    def __init__(self, compiled: Compiled, contract: Contract, prices: Array | None = None) -> None:
        self._compiled, self.contract = compiled, contract
        statement, problem, action = compiled.statement, compiled.problem, contract.answer.action
        self._deviations = np.empty(0)
        if statement.incentives == "global":
            self._deviations = np.clip(contract.answer.deviations, *statement.actions)
        self.prices = self._valid_prices(len(self._deviations)) if prices is None else prices

        # A name such as u_aa is a derivative: here of utility, twice in the action.
        f, f_a, f_aa = statement.density.in_second(contract.nodes, action)
        u, u_a, u_aa = statement.agent.in_second(contract.wage, action)
        base, base_a, base_aa = statement.agent.in_second(np.array(problem.typical_wage), action)
        gain, gain_a, gain_aa = u - base, u_a - base_a, u_aa - base_aa
        steep = action in problem.steep_ends
        v_a = 0.0 if steep else base_a + contract.weights @ (gain * f_a + gain_a * f)
        v_aa = base_aa + contract.weights @ (gain * f_aa + 2 * gain_a * f_a + gain_aa * f)
        self._bend = float(v_aa)

        utilities = contract.utility(np.r_[action, self._deviations])
        surplus = 0.0 if statement.outside is None else utilities[0] - statement.outside
        self.slack = np.r_[surplus, problem.span * v_a, utilities[0] - utilities[1:]]

        on_v = self.prices.sum() - self.prices[1]
        on_v_a = self.prices[1] * problem.span
        # A cost such as a^1.5 bends infinitely at zero, which counts only if V′(a) has a price.
        bend = on_v_a * v_aa if on_v_a else 0.0
        payoff = statement.principal.table(contract.wage, contract.nodes)
        self._in_action = contract.weights @ (payoff * f_a) + on_v * v_a + bend

    def constraint_slopes(self, outputs: Array, wage: Array) -> Array:
        """Return each constraint's derivative in the wage at each output."""
        statement, problem = self._compiled.statement, self._compiled.problem
        action = self.contract.answer.action
        f, f_a, _ = statement.density.in_second(outputs, action)
        u_c = statement.agent.marginal(wage, action)
        slope = np.zeros(len(outputs))
        if action not in problem.steep_ends:
            u_ca = statement.agent.jet(wage, action)[2][1, 0]
            slope = problem.span * (u_c * f_a + np.nan_to_num(u_ca) * f)
        others = (
            statement.agent.marginal(wage, b) * statement.density(outputs, b)
            for b in self._deviations
        )
        return np.array([u_c * f, slope, *(u_c * f - other for other in others)])

    @cached_property
    def in_wage(self) -> Array:
        """The derivative in the wage, at each of the contract's nodes."""
        compiled, nodes, wage = self._compiled, self.contract.nodes, self.contract.wage
        if not compiled.bottomless:  # Under the floor, marginal utility may be infinite.
            wage = np.maximum(wage, compiled.problem.floor)
        density = compiled.statement.density(nodes, self.contract.answer.action)
        payoff = density * compiled.statement.principal.marginal(wage, nodes)
        return payoff + self.prices @ self.constraint_slopes(nodes, wage)

    def _valid_prices(self, deviations: int) -> Array:
        """Return the multipliers in the user's units, with the signs that a bound needs."""
        compiled, answer = self._compiled, self.contract.answer
        given = answer.multipliers[: 2 + deviations] * compiled.scale / compiled.utility_unit
        prices = np.maximum(given, 0.0)
        if compiled.statement.outside is None:
            prices[0] = 0.0
        prices[1] = np.clip(given[1], *compiled.problem.slope_signs(answer.action))
        return prices

    def pointwise_gain(self) -> float:
        """Return what changing the wage output by output could add, to first order."""
        compiled, contract, problem = self._compiled, self.contract, self._compiled.problem
        wage, slope = contract.wage, self.in_wage
        if compiled.bottomless and (wage <= problem.floor).any():
            return np.inf
        size = problem.wage_unit + np.abs(wage - problem.typical_wage)
        room = np.where(slope > 0, _REACH * size, np.clip(wage - problem.floor, 0, _REACH * size))
        return float(contract.weights @ (np.abs(slope) * room))

    def for_leaving_an_end(self) -> list[Lagrangian]:
        """Return other multipliers, under which moving in from an end of the actions gains nothing.

        At an end V′(a) need only point outwards, which limits its price's sign. Any other action
        needs V′(a) = 0, so a move is judged without that limit.
        """
        compiled, action = self._compiled, self.contract.answer.action
        statement = compiled.statement
        if action not in statement.actions or statement.incentives == "none" or not self._bend < 0:
            return []
        balanced = self.prices.copy()
        balanced[1] -= self._in_action / (compiled.problem.span * self._bend)
        without_participation = np.r_[0.0, balanced[1:]]
        return [Lagrangian(compiled, self.contract, p) for p in (balanced, without_participation)]

    def action_gain(self, tol: float) -> float:
        """Return what moving the action could add, to first order."""
        low, high = self._compiled.statement.actions
        action = self.contract.answer.action
        # At an end where utility is not level, or bends infinitely, any other action needs a
        # different contract. A tilt under √tol is no obstacle, because it can cost only its square.
        cornered = action in (low, high) and self._compiled.statement.incentives != "none"
        tilted = abs(self.slack[1]) > np.sqrt(tol) * self._compiled.utility_unit
        if cornered and (tilted or not np.isfinite(self._bend)):
            return 0.0
        return abs(self._in_action) * (high - action if self._in_action > 0 else action - low)
