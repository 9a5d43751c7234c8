"""Atoms for several kinds of goods: entropic multi-marginal assignment (the paper's Appendix B).

Scaling is done on potentials, in logarithms, so that the temperature can fall with the gap. At low
temperatures Sinkhorn's passes crawl, and Newton steps on the same potentials finish the job.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np
from scipy.special import logsumexp

from screenlang_backends.runtime.records import Array

from .atoms import Atom
from .problem import MarketProblem


class Sinkhorn:
    def __init__(self, problem: MarketProblem) -> None:
        self._problem = problem
        capacities = problem.by_kind(np.minimum(problem.capacity, 2.0 * problem.agents))
        self._open = [np.arange(problem.agents), *(np.flatnonzero(c > 0) for c in capacities)]
        self._targets = [np.ones(problem.agents), *(c[c > 0] for c in capacities)]
        # Spare units are one more cell of their good's margin, with a value of zero.
        self._spare = [target.sum() > problem.agents * (1 + 1e-12) for target in self._targets]
        self._potentials = [np.zeros(len(target)) for target in self._targets]
        self._axes = range(len(self._targets))

    def __call__(self, values: Array, accuracy: float) -> tuple[Atom, Array, float]:
        """Return an allocation about ``accuracy`` per agent from the best, prices, and a bound."""
        problem = self._problem
        table = values.reshape(problem.shape)[np.ix_(*self._open)]
        coldest = accuracy / np.log(2 + table.size)
        hottest = max(np.ptp(table), coldest)
        # Updated in place, the entries near zero that matter keep all their digits.
        self._net = table - functools.reduce(np.add.outer, self._potentials)
        for temperature in np.geomspace(hottest, coldest, 2 + int(np.log(hottest / coldest) / 1.6)):
            self._scale(temperature, 0.03)
        self._scale(coldest, 0.1 * accuracy)
        plan = self._rounded(np.exp(self._net / coldest))

        own = [
            p - p.min() if not spare else np.maximum(p, 0)
            for p, spare in zip(self._potentials[1:], self._spare[1:], strict=True)
        ]
        best = (table - functools.reduce(np.add.outer, own)).reshape(len(table), -1).max(axis=1)
        prices = np.zeros(len(problem.capacity))
        prices[problem.capacity > 0] = np.concatenate(own)
        cells = np.nonzero(plan > 1e-16)
        members = [kept[at] for kept, at in zip(self._open, cells, strict=True)]
        atom = Atom(np.ravel_multi_index(members, problem.shape), plan[cells])
        bound = best.sum() + np.concatenate(self._targets[1:]) @ np.concatenate(own)
        return atom, prices, float(bound)

    def _shift(self, axis: int, change: Array) -> None:
        self._potentials[axis] += change
        self._net -= np.expand_dims(change, self._others(axis))

    def _others(self, *kept: int) -> tuple[int, ...]:
        return tuple(axis for axis in self._axes if axis not in kept)

    def _scale(self, temperature: float, error: float) -> None:
        """Bring every margin within ``error`` of its target."""
        for _ in range(40):
            for axis in self._axes:
                margin = logsumexp(self._net / temperature, self._others(axis))
                if self._spare[axis]:
                    margin = np.logaddexp(margin, -self._potentials[axis] / temperature)
                self._shift(axis, temperature * (margin - np.log(self._targets[axis])))
            if self._newton(temperature, error):
                return

    def _newton(self, temperature: float, error: float) -> bool:
        """Take one damped step, unless the margins are already close enough. Say if they were."""
        plan = np.exp(self._net / temperature)
        ends = np.cumsum([0, *map(len, self._targets)])
        targets = np.concatenate(self._targets)
        spare = np.repeat(self._spare, np.diff(ends))
        idle = np.where(spare, np.exp(-np.concatenate(self._potentials) * spare / temperature), 0.0)
        margins = np.concatenate([plan.sum(self._others(axis)) for axis in self._axes]) + idle
        if np.abs(margins - targets).max() <= error:
            return True
        hessian = np.zeros((ends[-1], ends[-1]))
        for a, b in itertools.combinations(self._axes, 2):
            hessian[ends[a] : ends[a + 1], ends[b] : ends[b + 1]] = plan.sum(self._others(a, b))
        damping = 1e-12 + 0.02 * np.abs(margins - targets).max()
        step = np.linalg.solve(hessian + hessian.T + np.diag(margins + damping), margins - targets)
        for length in 0.5 ** np.arange(20):
            parts = np.split(length * step, ends[1:-1])
            change = np.vdot(plan, np.expm1(-functools.reduce(np.add.outer, parts)))
            if change + idle @ np.expm1(-length * step) + length * targets @ step < 0:
                for axis, part in enumerate(parts):
                    self._shift(axis, temperature * part)
                break
        return False

    def _rounded(self, plan: Array) -> Array:
        """Shrink what is over a margin, then spread what is missing as one product."""
        for axis in self._axes:
            shrink = 1 / np.maximum(1.0, plan.sum(self._others(axis)) / self._targets[axis])
            plan *= np.expand_dims(shrink, self._others(axis))
        short = [
            np.maximum(self._targets[a] - plan.sum(self._others(a)), 0) + 1e-100 for a in self._axes
        ]
        factors = [short[0], *(gap / gap.sum() for gap in short[1:])]
        return plan + functools.reduce(np.multiply.outer, factors)
