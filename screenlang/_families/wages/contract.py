"""What a wage gives the agent, on a finer rule than any backend's, at every action."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from screenlang_backends.families.wages.problem import WageAnswer
from screenlang_backends.runtime.records import Array

from .compile import Compiled
from .statement import fine_rule

_ACTIONS = 161


class Contract:
    """A ``wage`` at the check's own ``nodes``, with their ``chances`` under the answer's action."""

    def __init__(self, compiled: Compiled, answer: WageAnswer) -> None:
        self._statement, self._typical = compiled.statement, compiled.problem.typical_wage
        self.answer = answer
        breaks = np.union1d(answer.breaks, answer.cuts)
        self.nodes, self.weights = fine_rule(breaks, compiled.statement.panels)
        self.wage = answer.wage(self.nodes)
        self.chances = self.weights * self._statement.density(self.nodes, answer.action)

    def utility(self, actions: Array) -> Array:
        """Return the agent's expected utility from each action.

        It is measured from a typical wage's, so that mass lost off the outputs is no incentive.
        """
        statement = self._statement
        a = np.asarray(actions, float)[..., None]
        base = statement.agent.table(self._typical, a)
        gains = (statement.agent(self.wage, a) - base) * statement.density(self.nodes, a)
        return base[..., 0] + gains @ self.weights

    def best_response(self, action: float, tie: float) -> tuple[float, float]:
        """Return the agent's best action, with ties going to ``action``, and its gain over that."""
        grid = np.linspace(*self._statement.actions, max(_ACTIONS, 4 * self._statement.panels))
        blocks = np.array_split(grid, 1 + len(grid) * len(self.nodes) // 50_000)
        heights = np.concatenate([self.utility(block) for block in blocks])
        if not np.isfinite(heights).all():
            return np.nan, np.inf
        found = [(heights.max(), grid[heights.argmax()])]
        for reach, k in _contenders(heights):
            # Where utility is level, rounding makes every other point a peak.
            if len(found) > 1 and reach <= max(found)[0] + tie / 100:
                break
            ends = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            accuracy = {"xatol": 1e-7 * np.ptp(grid)}
            top = minimize_scalar(lambda a: -self.utility(a), bounds=ends, options=accuracy)
            found.append((-top.fun, top.x))
        height, best = max(found)
        gain = float(height - self.utility(np.array(action)))
        return (float(best) if gain > tie else action), max(gain, 0.0)


def _contenders(heights: Array) -> list[tuple[float, int]]:
    """Return how high each peak on a grid could be once refined, and where, the highest first."""
    padded = np.pad(heights, 1, mode="reflect")
    drops = heights - np.array([padded[:-2], padded[2:]])
    reach = heights + drops.max(axis=0)
    peaks = np.flatnonzero((drops >= 0).all(axis=0))
    return sorted(zip(reach[peaks].tolist(), peaks.tolist(), strict=True), reverse=True)
