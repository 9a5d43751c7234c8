"""Utilities as smooth functions of *features*, which are linear in the allocation.

A piecewise utility is replaced by its Moreau envelope (the paper's §5.1.2). The envelope is centred
on earlier slopes, as in the method of multipliers, so the answer is exact in the limit without the
width having to vanish. Everything is a gain over disagreement, in units of the player's span.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from screenlang_backends.runtime.records import Array

from .atoms import Atom
from .columns import Columns, Rows
from .pricing import marginal_values
from .problem import MarketProblem, Needs, Segments, dense


class Smoothed(NamedTuple):
    """Each has a row per player.

    ``bend`` is minus the second derivative in each feature. ``tangent`` is the height here of a
    plane that lies above the true gain and has this ``slope``.
    """

    gain: Array
    slope: Array
    bend: Array
    tangent: Array


class Minimum:
    """The least of a player's pieces. Linear utility has one piece, and needs no smoothing."""

    coupled = True  # The slopes sum to 1, so the features bend against their mean.

    def __init__(self, problem: MarketProblem) -> None:
        self._problem, self._rows = problem, Rows(problem)
        self._base = problem.offsets / problem.span[:, None]
        if isinstance(problem.utility, Needs):
            amounts = dense(problem.utility.amounts)
            self._rates = np.where(amounts > 0, 1 / (amounts * problem.span[:, None]), 0.0)
            self._base = np.where(amounts > 0, self._base, 1e6)
        self.shape = self._base.shape
        self.centre = np.full(self.shape, 1 / self.shape[1])
        self.width = np.full((self.shape[0], 1), 0.1)

    def features(self, atom: Atom) -> Array:
        if isinstance(self._problem.utility, Needs):
            return self._rates.ravel() * np.bincount(atom.edges, atom.shares, self._rates.size)
        return -(Columns(self._rows, atom.edges).matrix @ atom.shares)[self._rows.pieces]

    def exact(self, features: Array) -> Array:
        return (self._base + features).min(axis=1)

    def __call__(self, features: Array) -> Smoothed:
        values = self._base + features
        point = self.centre - (values - values.min(axis=1, keepdims=True)) / self.width
        sums = np.cumsum(-np.sort(-point, axis=1), axis=1) - 1
        slope = np.maximum(point - (sums / np.arange(1, self.shape[1] + 1)).max(axis=1)[:, None], 0)
        tangent = (slope * values).sum(axis=1)
        gain = tangent + (self.width * (slope - self.centre) ** 2).sum(axis=1) / 2
        active = (slope > 0) & ((slope > 0).sum(axis=1, keepdims=True) > 1)
        return Smoothed(gain, slope, active / self.width, tangent)

    def multipliers(self, level: Array, slope: Array) -> Array:
        """Return the answer's weights, in units of utility."""
        weights = (level / self._problem.span)[:, None]
        return weights if isinstance(self._problem.utility, Needs) else weights * slope

    def gradient(self, level: Array, slope: Array) -> Array:
        """Return the objective's derivative in each agent's share of each bundle."""
        problem = self._problem
        if isinstance(problem.utility, Needs):
            return level[:, None] * slope * self._rates
        result = np.zeros((problem.agents, problem.bundles))
        for block, at, gains in marginal_values(problem, self.multipliers(level, slope)):
            if isinstance(at, slice):
                result[block] = gains
            else:
                np.add.at(result, (np.arange(block.start, block.stop)[:, None], at), gains)
        return result


class Separable:
    """A sum over goods of concave functions of the shares, which are the features."""

    coupled = False

    def __init__(self, problem: MarketProblem, utility: Segments) -> None:
        self._span, self.shape = problem.span, problem.shape
        self._base = -problem.disagreement / problem.span
        self._rates = utility.rates / problem.span[:, None, None]
        self._lengths = np.minimum(utility.lengths, 1e9 * max(1.0, problem.capacity.max()))
        self._ends = np.cumsum(self._lengths, axis=2)
        self._starts = np.concatenate([0 * self._ends[..., :1], self._ends[..., :-1]], axis=2)
        self.centre = self._rates[..., 0].copy()
        self.width = np.full((self.shape[0], 1), 0.1)

    def features(self, atom: Atom) -> Array:
        return np.bincount(atom.edges, atom.shares, self.centre.size)

    def exact(self, features: Array) -> Array:
        used = np.clip(features[..., None] - self._starts, 0, self._lengths)
        below_zero = np.minimum(features, 0) * self._rates[..., 0]
        return self._base + np.einsum("ijk,ijk->i", used, self._rates) + below_zero.sum(axis=1)

    def __call__(self, features: Array) -> Smoothed:
        width = self.width / np.maximum(self._rates[..., 0], 1e-9) ** 2
        towards = (self._ends - features[..., None]) / width[..., None] + self.centre[..., None]
        slope = np.maximum(np.minimum(self._rates, towards).max(axis=2), 0.0)
        shift = width * (slope - self.centre)
        tangent = self.exact(features + shift) - (slope * shift).sum(axis=1)
        at_kink = (slope > 0) & (slope[..., None] != self._rates).all(axis=2)
        gain = tangent + (shift * (slope - self.centre)).sum(axis=1) / 2
        return Smoothed(gain, slope, at_kink / width, tangent)

    def multipliers(self, level: Array, slope: Array) -> Array:
        return (level / self._span)[:, None]

    def gradient(self, level: Array, slope: Array) -> Array:
        return level[:, None] * slope


def smoothing(problem: MarketProblem) -> Minimum | Separable:
    utility = problem.utility
    return Separable(problem, utility) if isinstance(utility, Segments) else Minimum(problem)


def player_sums(values: Array) -> Any:
    """Return the matrix that weights features by ``values`` and adds up each player's."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    shape = (len(values), values.size)
    return sp.csr_array((values.ravel(), np.arange(values.size), starts), shape)
