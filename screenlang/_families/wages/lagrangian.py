"""What a wage contract's multipliers prove, from the user's own functions."""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.records import Array

from .compile import Compiled
from .contract import Contract

_REACH = 10.0  # A free-form wage's slope counts against the bound over this many times its size.


class Lagrangian:
    """Profit plus ``prices`` times ``slack``: of IR, of span · V′(a), and of each deviation.

    ``in_wage`` is its derivative in the wage at each of the contract's nodes.
    """

    def __init__(self, compiled: Compiled, contract: Contract, prices: Array | None = None) -> None:
        self._compiled, self.contract = compiled, contract
        statement, problem, action = compiled.statement, compiled.problem, contract.answer.action
        deviations = np.empty(0)
        if statement.incentives == "global":
            deviations = np.clip(contract.answer.deviations, *statement.actions)
        self.prices = self._valid_prices(len(deviations)) if prices is None else prices

        # A name such as u_ca is a derivative: here of utility, in the wage and in the action.
        f, (_, f_a), (_, (_, f_aa)) = statement.density.jet(contract.nodes, action)
        u, (_, u_a), (_, (u_ca, u_aa)) = statement.agent.jet(contract.wage, action)
        base, (_, base_a), (_, (_, base_aa)) = statement.agent.jet(problem.typical_wage, action)
        payoff, (payoff_c, _), _ = statement.principal.jet(contract.wage, contract.nodes)
        u_c = statement.agent.marginal(contract.wage, action)
        # The slope in the wage is infinite at the root of zero, and is no part of these.
        u_a, u_aa, u_ca = np.nan_to_num([u_a, u_aa, u_ca])
        gain, gain_a, gain_aa = u - base, u_a - base_a, u_aa - base_aa
        steep = action in problem.steep_ends
        v_a = 0.0 if steep else base_a + contract.weights @ (gain * f_a + gain_a * f)
        v_aa = base_aa + contract.weights @ (gain * f_aa + 2 * gain_a * f_a + gain_aa * f)
        self._bend = float(v_aa)

        utilities = contract.utility(np.r_[action, deviations])
        surplus = 0.0 if statement.outside is None else utilities[0] - statement.outside
        self.slack = np.r_[surplus, problem.span * v_a, utilities[0] - utilities[1:]]

        on_v = self.prices.sum() - self.prices[1]
        on_v_a = self.prices[1] * problem.span
        # A cost such as a^1.5 bends infinitely at zero, which counts only if V′(a) has a price.
        bend = on_v_a * v_aa if on_v_a else 0.0
        self._in_action = contract.weights @ (payoff * f_a) + on_v * v_a + bend
        self.in_wage = payoff_c * f + on_v * u_c * f
        if not steep:
            self.in_wage += on_v_a * (u_c * f_a + u_ca * f)
        for price, b in zip(self.prices[2:], deviations, strict=True):
            marginal = statement.agent.marginal(contract.wage, b)
            self.in_wage -= price * marginal * statement.density(contract.nodes, b)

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
        """Bound what changing the wage output by output could add, by the tangent at each.

        Where the net weight on the agent's utility is negative the Lagrangian falls with the wage.
        The tangent is then no bound, unless the wage is already at its floor.
        """
        compiled, contract, problem = self._compiled, self.contract, self._compiled.problem
        wage, slope = contract.wage, self.in_wage
        if compiled.bottomless and (wage <= problem.floor).any():
            return np.inf
        size = problem.wage_unit + np.abs(wage - problem.typical_wage)
        room = np.where(slope > 0, _REACH * size, np.minimum(wage - problem.floor, _REACH * size))
        return float(contract.weights @ np.where(room > 0, np.abs(slope) * room, 0.0))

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
        # different contract.
        cornered = action in (low, high) and self._compiled.statement.incentives != "none"
        tilted = abs(self.slack[1]) > tol * self._compiled.utility_unit
        if cornered and (tilted or not np.isfinite(self._bend)):
            return 0.0
        return abs(self._in_action) * (high - action if self._in_action > 0 else action - low)
