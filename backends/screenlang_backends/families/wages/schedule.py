"""The free-form wage that given multipliers call for: the Lagrangian's maximiser."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from screenlang_backends.runtime.deadline import require_time
from screenlang_backends.runtime.records import Array

from .problem import WageProblem, cuts_around, values

_HIGHEST = 1e9  # In wage units.


class Pointwise:
    """The constraints of one action as functions of the wage at some outputs.

    Their rows are participation, the first-order condition, and each deviation.
    """

    def __init__(
        self, problem: WageProblem, action: float, deviations: Array, outputs: Array
    ) -> None:
        self._problem = problem
        self._action = np.float64(action)
        self.outputs = outputs
        self._actions = np.r_[action, deviations][:, None]
        (density,) = values(problem.density, [""], q=outputs, a=self._actions)
        self._density = np.maximum(density + np.zeros((len(self._actions), len(outputs))), 1e-300)
        self.density = self._density[0]
        (self._score,) = values(problem.density, ["a"], q=outputs, a=self._action)

    @cached_property
    def constants(self) -> Array:
        problem = self._problem
        base = values(problem.base, [""], a=self._actions[:, 0])[0] + np.zeros(len(self._actions))
        slope = values(problem.base, ["a"], a=self._action)[0]
        slope = 0.0 if self._action in problem.steep_ends else slope
        return np.r_[base[0] - (problem.outside or 0.0), problem.span * slope, base[0] - base[1:]]

    def rows(self, wage: Array, orders: list[str]) -> list[Array]:
        """Return the constraints' integrands, or their derivatives in the wage."""
        wanted = [*orders, *(order + "a" for order in orders)]
        found = values(self._problem.gain, wanted, c=wage, a=self._actions)
        result = []
        for gain, slope in zip(found[: len(orders)], found[len(orders) :], strict=True):
            rows = np.empty((len(self._actions) + 1, len(wage)))
            weighted = gain * self._density
            own, own_slope = (x[0] if np.ndim(x) == 2 else x for x in (gain, slope))
            rows[0], rows[2:] = weighted[0], weighted[0] - weighted[1:]
            rows[1] = self._problem.span * (own * self._score + own_slope * self.density)
            if self._action in self._problem.steep_ends:
                rows[1] = 0.0
            result.append(rows)
        return result

    def cost(self, wage: Array) -> tuple[Array, Array]:
        """Return the principal's marginal cost of the wage, and its derivative."""
        problem = self._problem
        first, second = values(problem.principal, ["c", "cc"], c=wage, q=self.outputs)
        ridge = problem.ridge / problem.wage_unit**2
        marginal = ridge * (wage - problem.typical_wage) - first
        return self.density * marginal, self.density * (ridge - second)

    def best_wage(self, multipliers: Array, wage: Array) -> tuple[Array, Array, Array]:
        """Return the maximiser, the constraints' slopes, and minus the Lagrangian's curvature.

        Newton's method on log(marginal benefit / marginal cost) is exact for CRRA and CARA utility.
        """
        problem = self._problem
        highest = problem.typical_wage + _HIGHEST * problem.wage_unit
        wage = np.maximum(wage, problem.floor)
        for turn in range(60):
            require_time(grace=True)
            slopes, bends = self.rows(wage, ["c", "cc"])
            cost, rising = self.cost(wage)
            benefit, falling = multipliers @ slopes, multipliers @ bends
            excess = np.log(np.maximum(benefit / cost, 1e-300))
            held = np.where(excess < 0, wage <= problem.floor, wage >= highest)
            # Where the terms of the benefit nearly cancel, rounding is all that is left of it.
            noise = 1e-15 * (np.abs(multipliers) @ np.abs(slopes)) / np.maximum(benefit, cost)
            if (held | (np.abs(excess) < 1e-13 + noise)).all() and (turn or not problem.ridge):
                break
            step = excess / np.maximum(rising / cost - falling / benefit, 1e-300) / (1 + turn // 8)
            if np.isfinite(problem.domain):
                room = wage - problem.domain  # Stepping in its logarithm stays in the domain.
                step = room * np.expm1(np.minimum(step / room, 30))
            new = np.where(benefit > 0, np.clip(wage + step, problem.floor, highest), problem.floor)
            wage = self._retreated(wage, new, cost, turn)
        wage = np.where(wage <= problem.floor, problem.least, wage)
        return wage, slopes, np.where(held, np.inf, rising - falling)

    def _retreated(self, wage: Array, new: Array, cost: Array, turn: int) -> Array:
        """Draw back from any ``new`` wage at which the principal's utility is undefined."""
        lower = (wage + self._problem.floor) / 2
        if (lost := ~np.isfinite(self.cost(new)[0])).any():
            shorter = wage + (new - wage) / 4 ** (1 + turn % 5)
            new = np.where(lost, np.where(np.isfinite(cost), shorter, lower), new)
        return np.where(np.isnan(new), lower, new)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The wage as a function of output. ``multipliers`` are laid out as in ``WageAnswer``."""

    problem: WageProblem
    action: float
    deviations: Array
    multipliers: Array

    def __call__(self, outputs: Array) -> Array:
        with np.errstate(all="ignore"):
            at = Pointwise(self.problem, self.action, self.deviations, outputs)
            typical = np.full(len(outputs), self.problem.typical_wage)
            return at.best_wage(self.multipliers, typical)[0]

    def deterring(self, new: Array) -> Schedule:
        """Return the same wage with ``new`` deviations, and without those that have no price."""
        priced = self.multipliers[2:] > 0
        multipliers = np.r_[self.multipliers[:2], self.multipliers[2:][priced], np.zeros(len(new))]
        return Schedule(self.problem, self.action, np.r_[self.deviations[priced], new], multipliers)

    def _excess(self, outputs: Array) -> Array:
        """Return what the Lagrangian gains by a raise from the floor, per unit of density."""
        point = Pointwise(self.problem, self.action, self.deviations, outputs)
        floor = np.full(len(outputs), self.problem.floor)
        benefit = self.multipliers @ point.rows(floor, ["c"])[0]
        return (benefit - point.cost(floor)[0]) / point.density

    def trough(self, outputs: Array) -> Array:
        """Return where the wage dips sharply between sorted ``outputs``, if it does anywhere."""
        heights = self._excess(outputs)
        k = int(heights.argmin())
        sharp = abs(heights[k]) < np.median(heights) / 10
        if not (sharp and heights[k] + 1e-6 * np.median(heights) < min(heights[0], heights[-1])):
            return np.empty(0)
        for _ in range(3):
            outputs = np.linspace(outputs[max(k - 1, 0)], outputs[min(k + 1, len(outputs) - 1)], 65)
            k = int(self._excess(outputs).argmin())
        return outputs[k : k + 1]

    def graded_rule(self, outputs: Array) -> tuple[Array, Array]:
        """Return the wage's breaks, and cuts that close in on them and on any trough."""
        trough = self.trough(outputs)
        breaks = np.union1d(self.problem.outputs, self.kinks(np.union1d(outputs, trough)))
        return breaks, np.r_[trough, cuts_around(np.union1d(breaks, trough))]

    def kinks(self, outputs: Array) -> Array:
        """Return where the wage leaves its floor, from sign changes among sorted ``outputs``."""
        heights = self._excess(outputs)
        at = np.flatnonzero(np.diff(heights > 0))[:12]
        if not len(at):
            return np.empty(0)
        low, high = outputs[at], outputs[at + 1]
        for _ in range(2):
            fine = np.linspace(low, high, 64).T
            heights = self._excess(fine.ravel()).reshape(fine.shape)
            rows = np.arange(len(at))
            k = np.diff(heights > 0, axis=1).argmax(axis=1)
            low, high = fine[rows, k], fine[rows, k + 1]
        below, above = heights[rows, k], heights[rows, k + 1]
        return low + (high - low) * np.clip(np.nan_to_num(below / (below - above)), 0, 1)
