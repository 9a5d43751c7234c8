"""What a set of multipliers proves: an upper bound on the objective, or that a menu is stationary.

With multipliers v on the incentive constraints, the Lagrangian splits into one function of each
type's allocation, plus a term in the rents that is at most zero if D*v ≤ rent_weight · weights. In
a convex model each function is concave, so its tangent at any point bounds it. Everything here is
computed from the user's own functions.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from screenlang._algebra.concave import climb
from screenlang._algebra.jets import KINKED, Jet
from screenlang._algebra.tape import CHOICE, Term, walk
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer
from screenlang_backends.formulas.formula import derivative
from screenlang_backends.runtime.records import Array, Index, Mask

from .compile import Compiled
from .statement import Statement

# Floating point cannot show that a slope is exactly zero. One under FLAT, relative to the model's
# scale, counts against the bound over REACH times the variable's range, and as level beyond.
FLAT, REACH = 1e-6, 10.0


class Lagrangian:
    """Points are in the compiled variables, in which the model is convex, over their units.

    Without the ``surplus``, a negative ceiling proves that the constraints cannot all hold.
    """

    def __init__(
        self, compiled: Compiled, answer: PairwiseAnswer, scale: float, surplus: bool = True
    ) -> None:
        self._compiled, self._answer, self._scale = compiled, answer, scale
        self._statement = statement = compiled.statement
        self._has_surplus = surplus
        self._unit = compiled.survey.unit
        self.point = compiled.forward(answer.allocation) / self._unit
        self._lower = compiled.natural.lower / self._unit
        self._upper = compiled.natural.upper / self._unit
        # Stay a hair inside the bounds, where a root or a logarithm still has a slope.
        hair = np.minimum(1e-14 * (1e-6 + np.abs(self.point)), (self._upper - self._lower) / 4)
        self._inside = (self._lower + hair, self._upper - hair)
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
        self._kinked = any(n.operation in KINKED and CHOICE in n.roles for n in nodes)

    def derivatives(self, point: Array, softness: float = 0.0) -> tuple[Array, Array, Array]:
        """Return each type's value, gradient and Hessian, with kinks rounded over ``softness``."""
        statement, answer = self._statement, self._answer
        size, width = point.shape
        value = np.zeros(size)
        gradient = np.zeros((width, size))
        hessian = np.zeros((width, width, size))
        for term, weight in self._parts:
            jet = self._jet(term, point, slice(None), None, softness)
            value += weight * jet.value
            gradient += np.where(weight != 0, weight * jet.gradient, 0.0)
            if jet.hessian is not None:
                hessian += np.where(weight != 0, weight * jet.hessian, 0.0)
        step = max(1, 2_000_000 // width**2)
        for begin in range(0, len(answer.flow), step):
            assert statement.gain is not None
            batch = slice(begin, begin + step)
            owner, flow = answer.owner[batch], answer.flow[batch]
            jet = self._jet(statement.gain, point, owner, answer.mimicker[batch], softness)
            _subtract_by_owner(value, flow * jet.value, owner)
            _subtract_by_owner(gradient, flow * jet.gradient, owner)
            if jet.hessian is not None:
                _subtract_by_owner(hessian, flow * jet.hessian, owner)
        gradient[(self._lower == self._upper).T & ~np.isfinite(gradient)] = 0.0
        return value, gradient.T, np.moveaxis(hessian, -1, 0)

    def slopes(self) -> Array:
        """Return each type's gradient at the answer."""
        return self.derivatives(np.clip(self.point, *self._inside))[1]

    def _jet(self, term: Term, point: Array, owner: Any, mimicker: Any, softness: float) -> Jet:
        choice = {}
        axes = np.eye(point.shape[1])[:, :, None]
        for k, name in enumerate(self._statement.names):
            z = point[:, k][owner] * self._unit[k]
            choice[name] = jet = Jet(z, self._unit[k] * axes[k], None, softness)
            if change := self._compiled.changes.get(k):
                choice[name] = jet.chain(*(change.undo(z, order) for order in range(3)))
        result = self._statement.scope.evaluate(term, choice, owner, mimicker)
        return result if isinstance(result, Jet) else Jet(result, 0 * axes[0], None)

    def _values(self, point: Array) -> Array:
        statement, answer = self._statement, self._answer
        y = self._compiled.backward(point * self._unit)
        value = sum((w * statement.per_type(term, y) for term, w in self._parts), np.zeros(len(y)))
        if statement.gain is None:
            return value
        gains = statement.evaluate(statement.gain, y, answer.owner, answer.mimicker)
        return value - np.bincount(answer.owner, answer.flow * gains, len(y))

    def _room(self, point: Array, gradient: Array) -> Array:
        return np.where(gradient > 0, self._upper - point, point - self._lower)

    def _curved(self) -> Mask:
        surplus = self._compiled.natural.surplus
        bends = [derivative(surplus.expr, v).has(v) for v in surplus.variables]
        return np.array(bends) & self._has_surplus

    def ceiling(self, tol: float) -> float:
        """Return a bound on the sum of the types' maxima. It may be infinite."""
        point = origin = np.clip(self.point, *self._inside)
        weights = self._statement.weights[:, None]
        curved = self._curved()
        flat = FLAT * self._scale * (weights + 1 / len(weights))
        # A light type can take a huge allocation for little of an Average, so unless the surplus
        # curves to stop that, its slope must also be small against its own weight.
        steepest = np.where(curved | (weights == 0), np.inf, 2 * FLAT * self._scale * weights)
        highest = np.full(len(point), np.inf)
        attained = np.full(len(point), -np.inf)
        for softness in 10.0 ** -np.arange(4, 12) if self._kinked else [0.0]:
            smooth = partial(self.derivatives, softness=softness)
            trials = climb(smooth, point, *self._inside, 40, flat)
            top = np.full(len(point), -np.inf)
            for trial, value, gradient in itertools.islice(trials, 15 if self._kinked else None):
                point = np.where((value > top)[:, None], trial, point)
                top = np.fmax(top, value)
                exact = self._values(trial) if self._kinked else value
                room = self._room(trial, gradient)
                span = 1 + np.abs(trial)
                level = np.abs(gradient) <= np.minimum(flat / span, steepest)
                room = np.where(level, np.minimum(room, REACH * span), room)
                # Rounding a kink lifts the tangent by no more than it lowers the value.
                bound = exact + np.abs(exact - value) + np.sum(np.abs(gradient) * room, axis=1)
                highest = np.fmin(highest, np.where(np.isfinite(exact), bound, np.inf))
                attained = np.fmax(attained, exact)
                if np.sum(highest - attained) <= 1e-3 * tol * self._scale:
                    return float(highest.sum())
            # The top lies off a kink in proportion to the softness.
            point = origin + (point - origin) / 10
        return float(highest.sum())

    def _rounding(self, point: Array, softness: float, tol: float) -> Array:
        """Return how much each slope changes from one floating-point number to the next.

        Along a ridge that would hide a real slope, so it never exceeds a hundredth of ``tol``.
        """
        bends = np.abs(np.einsum("naa->na", self.derivatives(point, softness)[2]))
        most = 1e-2 * tol * self._compiled.survey.stakes * self._statement.weights[:, None]
        return np.fmin(bends * 2 * np.spacing(np.abs(point)), most)

    def first_order_gain(self, tol: float) -> float:
        """Return what moving each variable by its range could gain, to first order.

        At a kink the slope jumps, so the least such gain within ``tol`` of the point counts.
        """
        point = np.clip(self.point, *self._inside)
        box = np.maximum(self._inside[0], point - tol), np.minimum(self._inside[1], point + tol)
        least = np.full(len(point), np.inf)
        for softness in tol * 10.0 ** -np.arange(1, 5) if self._kinked else [0.0]:
            trials = climb(partial(self.derivatives, softness=softness), point, *box, 25)
            for trial, _, gradient in trials:
                room = np.minimum(self._room(trial, gradient), 1 + np.abs(trial))
                slope = np.abs(gradient)
                if self._kinked:
                    slope = np.maximum(slope - self._rounding(trial, softness, tol), 0.0)
                least = np.fmin(least, np.sum(slope * room, axis=1))
                if least.sum() <= 0.1 * tol * self._scale:
                    return float(least.sum())
        return float(least.sum())


def _subtract_by_owner(total: Array, terms: Array, owner: Index) -> None:
    """The last axis runs over types in ``total``, and over pairs in ``terms``."""
    terms = np.broadcast_to(terms, (*total.shape[:-1], len(owner)))
    for at in np.ndindex(total.shape[:-1]):
        total[at] -= np.bincount(owner, terms[at], total.shape[-1])


def net_outflow(answer: PairwiseAnswer) -> Array:
    """Return D*v: each type's multipliers as mimicker, less those as the type mimicked."""
    size = len(answer.rents)
    outflow = np.bincount(answer.mimicker, answer.flow, size)
    return outflow - np.bincount(answer.owner, answer.flow, size)


def participation_prices(statement: Statement, answer: PairwiseAnswer) -> Array:
    """Return rent_weight · weights − D*v. Where none is negative, these are IR's multipliers."""
    return statement.rent_weight * statement.weights - net_outflow(answer)


def balanced_flow(answer: PairwiseAnswer, prices: Array) -> Array:
    """Scale down each type's multipliers as mimicker, so that no participation price is negative.

    What one type no longer passes on, the types that it mimics no longer receive. The cuts
    therefore solve a linear system, which ends at the types whose price can absorb them.
    """
    size = len(prices)
    owner = answer.owner
    mimicker = answer.mimicker
    flow = answer.flow
    outflow = np.bincount(mimicker, flow, size)
    passes = (prices < -10 * prices[prices < 0].sum()) & (outflow > 0)
    kept = passes[owner] & (flow > 1e-14 * flow.max())
    arriving = sp.csc_array((flow[kept], (owner[kept], mimicker[kept])), (size, size))
    matrix = sp.diags_array(np.where(passes, outflow * (1 + 1e-13), 1.0)) - arriving
    factor = splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    cut = factor.solve(np.where(passes, np.maximum(-prices, 0.0), 0.0))
    return flow * (1 - np.clip(cut, 0.0, 1.0))[mimicker]
