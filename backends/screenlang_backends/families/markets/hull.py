"""A mixture of atoms, and steps that improve it without new atoms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from screenlang_backends.runtime.records import Array

from .atoms import Atom
from .smoothing import Minimum, Separable, Smoothed, player_sums


class Hull:
    """Below ``least``, a player's logarithm goes on as a parabola, so any mixture has a value."""

    def __init__(self, smooth: Minimum | Separable, power: Array, atom: Atom) -> None:
        self._smooth, self._power = smooth, power
        self.least = np.full(len(power), 0.1 / len(power) ** 0.5)
        self._atoms, self._mix = [atom], np.ones(1)
        self._table = sp.csc_array(smooth.features(atom)[:, None])

    def __len__(self) -> int:
        return len(self._atoms)

    @property
    def features(self) -> Array:
        return (self._table @ self._mix).reshape(self._smooth.shape)

    def allocation(self) -> Atom:
        shares = [weight * atom.shares for weight, atom in zip(self._mix, self._atoms, strict=True)]
        return Atom(np.concatenate([atom.edges for atom in self._atoms]), np.concatenate(shares))

    def evaluate(self, features: Array) -> tuple[Smoothed, Array]:
        """Return the smoothed gains, and the objective's derivative in each."""
        smoothed = self._smooth(features)
        pivot = np.maximum(smoothed.gain, self.least)
        return smoothed, self._power * (2 - smoothed.gain / pivot) / pivot

    def add(self, atom: Atom) -> None:
        """Take the Frank-Wolfe step towards ``atom``."""
        column = sp.csc_array(self._smooth.features(atom)[:, None])
        self._table = sp.hstack([self._table, column], "csc")
        self._atoms = [*self._atoms, atom]
        self._mix = np.r_[self._mix, 0.0]
        self._move(np.r_[-self._mix[:-1], 1.0])

    def correct(self, accuracy: float, most: int = 12) -> None:
        """Take Newton steps on the mixture, until no atom in it is better than another."""
        for _ in range(most):
            smoothed, level = self.evaluate(self.features)
            slopes = (player_sums(smoothed.slope) @ self._table).toarray()
            slopes -= (slopes @ self._mix)[:, None]
            gradient = level @ slopes
            if np.ptp(gradient) <= accuracy:
                return
            pivot = np.maximum(smoothed.gain, self.least)
            hessian = (slopes.T * (self._power / pivot**2)) @ slopes
            hessian += self._bending(smoothed, level)
            ridge = 1e-13 * hessian.diagonal().max() + 1e-6 * np.ptp(gradient)
            hessian += ridge * np.eye(len(self))
            border = np.ones((len(self), 1))
            system = np.block([[hessian, border], [border.T, np.zeros((1, 1))]])
            self._move(np.linalg.solve(system, np.r_[gradient, 0.0])[:-1])

    def _bending(self, smoothed: Smoothed, level: Array) -> Array:
        bend = smoothed.bend * level[:, None]
        active = np.flatnonzero(bend)
        rows = self._table.tocsr()[active].toarray()
        if self._smooth.coupled:
            share = (bend > 0) / np.maximum((bend > 0).sum(axis=1, keepdims=True), 1)
            rows -= (player_sums(share) @ self._table).toarray()[active // bend.shape[1]]
        return (rows.T * bend.ravel()[active]) @ rows

    def _move(self, direction: Array) -> None:
        """Search exactly along a direction, and drop the atoms whose weight reaches zero."""
        direction = direction - direction.sum() * self._mix
        limits = np.where(direction < 0, self._mix / np.maximum(-direction, 1e-300), np.inf)
        start = self.features
        change = (self._table @ direction).reshape(self._smooth.shape)

        def slope(length: float) -> float:
            smoothed, level = self.evaluate(start + length * change)
            return level @ (smoothed.slope * change).sum(axis=1)

        length = longest = limits.min()
        if not (np.isfinite(longest) and slope(0.0) > 0):
            length = 0.0
        elif slope(longest) < 0:
            length = brentq(slope, 0.0, longest, xtol=1e-16, rtol=1e-10, disp=False)
        mix = np.where(limits <= length, 0.0, self._mix + length * direction)
        kept = np.flatnonzero(mix > 0)
        if len(kept) < len(mix):
            self._atoms = [self._atoms[k] for k in kept]
            self._table = self._table[:, kept]
        self._mix = mix[kept] / mix[kept].sum()
