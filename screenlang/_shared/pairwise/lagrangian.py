"""A program's Lagrangian, computed from the user's own functions.

With multipliers v on the incentive constraints, it splits into one function of each type's
allocation, plus a term in the rents that is at most zero if D*v ≤ rent_weight · weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from screenlang._algebra.concave import climb, newton_step
from screenlang._algebra.jets import KINKED, Jet
from screenlang._algebra.tape import CHOICE, Term, walk
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer
from screenlang_backends.runtime.records import Array, Index

from .compile import Compiled
from .statement import Statement

# A sum this small, against the size of its terms, cannot be told from zero.
ROUNDING = 1e-13


class Local(NamedTuple):
    """Each type's value and derivatives. ``gross`` is the size of the terms in each slope."""

    value: Array
    gradient: Array
    hessian: Array
    gross: Array


class Lagrangian:
    """Points are in the compiled variables, in which the model is convex, over their units.

    Without the ``surplus``, a negative ceiling proves that the constraints cannot all hold.
    """

    def __init__(self, compiled: Compiled, answer: PairwiseAnswer, surplus: bool = True) -> None:
        self.compiled, self.answer, self.has_surplus = compiled, answer, surplus
        self._statement = statement = compiled.statement
        self._unit = compiled.survey.unit
        point = compiled.forward(answer.allocation) / self._unit
        self.lower = compiled.natural.lower / self._unit
        self.upper = compiled.natural.upper / self._unit
        # Stay a hair inside the bounds, where a root or a logarithm still has a slope.
        hair = np.minimum(1e-14 * (1e-6 + np.abs(point)), (self.upper - self.lower) / 4)
        self.inside = (self.lower + hair, self.upper - hair)
        self.point = np.clip(point, *self.inside)

        # Each function of a type's own allocation, with its weight.
        self._parts: list[tuple[Term, Any]] = []
        if surplus:
            self._parts.append((statement.surplus, statement.weights))
        for condition, multipliers in zip(statement.each, answer.each, strict=True):
            if multipliers.any():
                self._parts.append((condition.excess, -multipliers))
        for condition, price in zip(statement.average, answer.average, strict=True):
            self._parts.append((condition.excess, -price * statement.weights))
        terms = [term for term, _ in self._parts]
        if statement.gain is not None and len(answer.flow):
            terms.append(statement.gain)
        nodes = (node for term in terms for node in walk(term))
        self.kinked = any(n.operation in KINKED and CHOICE in n.roles for n in nodes)

    def at(self, point: Array, softness: float = 0.0) -> Local:
        """Evaluate it, with kinks rounded over ``softness``."""
        statement, answer = self._statement, self.answer
        size, width = point.shape
        totals = [np.zeros((*[width] * axes, size)) for axes in (0, 1, 2, 1)]
        own = np.zeros(width)
        for term, weight in self._parts:
            jet = self.jet(term, point, slice(None), None, softness)
            for k, part in _weighted(jet, weight):
                totals[k] += np.where(weight != 0, part, 0.0)
            if term is statement.surplus and jet.gross is not None:
                own = np.nan_to_num(jet.gross).max(axis=1)
        step = max(1, 2_000_000 // width**2)
        for begin in range(0, len(answer.flow), step):
            assert statement.gain is not None
            batch = slice(begin, begin + step)
            owner = answer.owner[batch]
            jet = self.jet(statement.gain, point, owner, answer.mimicker[batch], softness)
            for k, part in _weighted(jet, -answer.flow[batch]):
                _add_by_owner(totals[k], part, owner)
        value, gradient, hessian, gross = (np.moveaxis(total, -1, 0) for total in totals)
        gradient[(self.lower == self.upper) & ~np.isfinite(gradient)] = 0.0
        # Vast multipliers that cancel must not bury the surplus's own slope in their rounding.
        return Local(
            value, gradient, hessian, np.minimum(gross, np.where(own > 0, 1e3 * own, np.inf))
        )

    def derivatives(self, point: Array, softness: float = 0.0) -> tuple[Array, Array, Array]:
        return self.at(point, softness)[:3]

    def slopes(self) -> Array:
        """Return each type's gradient at the answer."""
        return self.at(self.point).gradient

    def jet(self, term: Term, point: Array, owner: Any, mimicker: Any, softness: float) -> Jet:
        """Differentiate one function at the points of the types at ``owner``."""
        choice = {}
        axes = np.eye(point.shape[1])[:, :, None]
        for k, name in enumerate(self._statement.names):
            z = point[:, k][owner] * self._unit[k]
            seed = self._unit[k] * axes[k]
            choice[name] = jet = Jet(z, seed, None, softness, seed)
            if change := self.compiled.changes.get(k):
                choice[name] = jet.chain(*(change.undo(z, order) for order in range(3)))
        result = self._statement.scope.evaluate(term, choice, owner, mimicker)
        return result if isinstance(result, Jet) else Jet(result, 0 * axes[0], None)

    def values(self, point: Array) -> Array:
        """Return each type's value, with no kink rounded."""
        statement, answer = self._statement, self.answer
        y = self.compiled.backward(point * self._unit)
        value = sum((w * statement.per_type(term, y) for term, w in self._parts), np.zeros(len(y)))
        if statement.gain is None:
            return value
        gains = statement.evaluate(statement.gain, y, answer.owner, answer.mimicker)
        return value - np.bincount(answer.owner, answer.flow * gains, len(y))

    def room(self, point: Array, gradient: Array) -> Array:
        """Return how far each variable could go uphill."""
        return np.where(gradient > 0, self.upper - point, point - self.lower)

    def net_slope(self, point: Array, local: Local, softness: float) -> Array:
        """Return the gradient without its rounding.

        The top can lie between two floating-point numbers, so the slope is read a few of them
        nearer to it. That removes nothing along a ridge, where the Hessian is zero.
        """
        slope = local.gradient
        reach = 2e-15 * (np.abs(point) + 1e-3)
        reach = np.minimum(reach, softness / 10) if softness else reach
        hessian = np.nan_to_num(local.hessian, posinf=0.0, neginf=0.0)
        noise = np.einsum("nab,nb->na", np.abs(hessian), reach)
        near = (np.abs(slope) <= noise) & (self.room(point, slope) > reach)
        rows = np.flatnonzero((near & (np.abs(slope) > ROUNDING * local.gross)).any(axis=1))
        if len(rows):
            move = newton_step(slope[rows], hessian[rows], held=~near[rows])
            move /= np.maximum(np.abs(move / reach[rows]).max(axis=1, keepdims=True), 1.0)
            slope = slope.copy()
            slope[rows] += np.einsum("nab,nb->na", hessian[rows], move)
        level = (np.abs(slope) <= ROUNDING * local.gross) & np.isfinite(slope)
        return np.where(level, 0.0, slope)

    def _rounding(self, point: Array, softness: float, tol: float) -> Array:
        """Return how much each slope changes from one floating-point number to the next.

        Along a ridge that would hide a real slope, so it never exceeds a hundredth of ``tol``.
        """
        bends = np.abs(np.einsum("naa->na", self.derivatives(point, softness)[2]))
        most = 1e-2 * tol * self.compiled.survey.stakes * self._statement.weights[:, None]
        return np.fmin(bends * 2 * np.spacing(np.abs(point)), most)

    def first_order_gain(self, tol: float, scale: float) -> float:
        """Return what moving each variable by its range could gain, to first order.

        At a kink the slope jumps, so the least such gain within ``tol`` of the point counts.
        """
        point = self.point
        box = np.maximum(self.inside[0], point - tol), np.minimum(self.inside[1], point + tol)
        least = np.full(len(point), np.inf)
        for softness in tol * 10.0 ** -np.arange(1, 5) if self.kinked else [0.0]:
            trials = climb(partial(self.derivatives, softness=softness), point, *box, 25)
            for trial, _, gradient in trials:
                room = np.minimum(self.room(trial, gradient), 1 + np.abs(trial))
                slope = np.abs(gradient)
                if self.kinked:
                    slope = np.maximum(slope - self._rounding(trial, softness, tol), 0.0)
                least = np.fmin(least, np.sum(slope * room, axis=1))
                if least.sum() <= 0.1 * tol * scale:
                    return float(least.sum())
        return float(least.sum())


def _weighted(jet: Jet, weight: Any) -> Iterator[tuple[int, Array]]:
    """Yield each part that a jet has, times ``weight``, with its place in ``Local``."""
    yield from ((0, weight * jet.value), (1, weight * jet.gradient))
    if jet.hessian is not None:
        yield 2, weight * jet.hessian
    if jet.gross is not None:
        yield 3, np.abs(weight) * jet.gross


def _add_by_owner(total: Array, terms: Array, owner: Index) -> None:
    """The last axis runs over types in ``total``, and over pairs in ``terms``."""
    terms = np.broadcast_to(terms, (*total.shape[:-1], len(owner)))
    for at in np.ndindex(total.shape[:-1]):
        total[at] += np.bincount(owner, terms[at], total.shape[-1])


def participation_prices(
    statement: Statement, answer: PairwiseAnswer, surplus: bool = True
) -> tuple[Array, Array]:
    """Return rent_weight · weights − D*v, and the size of its terms.

    D*v is each type's multipliers as mimicker, less those as the type mimicked. Where no price is
    negative, they are the multipliers of IR.
    """
    own = statement.rent_weight * statement.weights * surplus
    outflow = np.bincount(answer.mimicker, answer.flow, statement.size)
    inflow = np.bincount(answer.owner, answer.flow, statement.size)
    return own + inflow - outflow, own + inflow + outflow
