"""Proofs that an expression is convex on a box, for many types at once.

Composition rules come first, then known forms (Cobb-Douglas, CES, log-sum-exp), then bounds on the
Hessian. A failure to prove convexity does not show that the expression is not convex.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy

from screenlang_backends.formulas.formula import KINKS, Formula, branches, derivative, is_affine
from screenlang_backends.runtime.records import Array, Index

from .intervals import Interval, enclose, factored

_PIECES = 64
_ARGUMENT = sympy.Dummy("u", real=True)


def _every(masks: Iterable[Any]) -> Any:
    return functools.reduce(np.logical_and, masks, np.True_)


class Curvature:
    """Answers for the types at ``owner``, each on its own row of ``lower`` and ``upper``.

    Methods take a ``sign``, and say for which types ``sign * expr`` is convex.
    """

    def __init__(
        self, formula: Formula, lower: Array, upper: Array, owner: Index, mimicker: Any = None
    ) -> None:
        self._variables = formula.variables
        box = {v: Interval(lower[owner, k], upper[owner, k]) for k, v in enumerate(self._variables)}
        self._leaves = formula.data_at(owner, mimicker) | box
        self._known = dict(self._leaves)
        self._proved: dict[tuple[sympy.Expr, int], Any] = {}

    def range(self, expr: sympy.Expr) -> Interval:
        return enclose(expr, self._known)

    def convex(self, expr: sympy.Expr, sign: int = 1) -> Any:
        if (expr, sign) not in self._proved:
            proved = is_affine(expr, self._variables) or self._by_rules(expr, sign)
            if not np.all(proved) and not expr.is_Add:
                proved = proved | self._by_hessian(expr, sign)
            self._proved[expr, sign] = proved
        return self._proved[expr, sign]

    def _varies(self, expr: sympy.Expr) -> bool:
        return bool(expr.has(*self._variables))

    def _by_rules(self, expr: sympy.Expr, sign: int) -> Any:
        if not self._varies(expr):
            return np.True_
        if expr.is_Add:
            return _every(self._sum(group, sign) for group in self._groups(expr.args))
        if isinstance(expr, KINKS):
            side, options = branches(expr)
            return (side == sign) & _every(self.convex(option, sign) for option in options)
        if expr.is_Mul:
            factor, rest = expr.as_independent(*self._variables, as_Add=False)
            if factor == 1:
                return self._monomial(expr, sign)
            low, high = self.range(factor)
            return self._signed(rest, sign, low, high)
        if expr.is_Pow and self._varies(expr.exp):
            return (sign > 0) & self.convex(expr.exp * sympy.log(expr.base))
        return self._composition(expr, sign) | self._aggregator(expr, sign)

    def _signed(self, inner: sympy.Expr, sign: int, low: Any, high: Any) -> Any:
        """Test ``inner`` under an outer slope between ``low`` and ``high``."""
        rising = high <= 0 if np.all(high <= 0) else (high <= 0) | self.convex(inner, sign)
        return rising & (low >= 0 if np.all(low >= 0) else (low >= 0) | self.convex(inner, -sign))

    def _groups(self, terms: Iterable[sympy.Expr]) -> list[list[sympy.Expr]]:
        """Split a sum into smooth parts that share no variable, and each kinked term by itself."""
        kinked: list[list[sympy.Expr]] = []
        groups: list[tuple[set[Any], list[sympy.Expr]]] = []
        for term in terms:
            if term.has(*KINKS):
                kinked.append([term])
            elif not is_affine(term, self._variables):
                used = term.free_symbols & set(self._variables)
                members = [term]
                for group in [group for group in groups if group[0] & used]:
                    groups.remove(group)
                    used, members = used | group[0], members + group[1]
                groups.append((used, members))
        return kinked + [members for _, members in groups]

    def _sum(self, terms: list[sympy.Expr], sign: int) -> Any:
        proved = _every(self.convex(term, sign) for term in terms)
        if np.all(proved) or len(terms) == 1:
            return proved
        return proved | self._by_hessian(sympy.Add(*terms), sign)

    def _composition(self, expr: sympy.Expr, sign: int) -> Any:
        inner = expr.args[0]
        slope = derivative(expr.func(_ARGUMENT, *expr.args[1:]), _ARGUMENT)
        known = self._leaves | {_ARGUMENT: self.range(inner)}
        if expr.is_Pow:
            p = expr.exp
            slope = p * _ARGUMENT ** (p - 1)
            bend = p * (p - 1) * _ARGUMENT ** (p - 2)
        elif isinstance(expr, sympy.log):
            slope, bend = sympy.S.One, sympy.S.NegativeOne
        else:
            bend = derivative(slope, _ARGUMENT)
        outer = enclose(sign * bend, known).low >= 0
        return outer & self._signed(inner, sign, *enclose(slope, known))

    def _power_of_positive(self, factor: sympy.Expr) -> tuple[sympy.Expr, Any, Any]:
        """Return a factor's base and exponent, and where that base cannot be negative."""
        plain = not factor.is_Pow or self._varies(factor.exp)
        base, exponent = (factor, sympy.S.One) if plain else factor.args
        p = self.range(exponent).low
        return base, p, (self.range(base).low >= 0) | (p % 1 != 0)

    def _monomial(self, expr: sympy.Expr, sign: int) -> Any:
        factors = [self._power_of_positive(factor) for factor in expr.args]
        total = sum(p for _, p, _ in factors)
        positive = sum(1 * (p > 0) for _, p, _ in factors)
        if sign < 0:
            shape = (positive == len(factors)) & (total <= 1 + 1e-15)
        else:
            shape = (positive == 0) | ((positive == 1) & (total >= 1))
        return shape & _every(ok & self._signed(b, sign, p, p) for b, p, ok in factors)

    def _aggregator(self, expr: sympy.Expr, sign: int) -> Any:
        """Recognise log(Σ c·exp(u)), and (Σ c·uᵖ)^q, which covers norms and CES."""
        if not expr.args[0].is_Add:
            return np.False_
        split = [t.as_independent(*self._variables, as_Add=False) for t in expr.args[0].args]
        proved = _every(self.range(weight).low >= 0 for weight, _ in split)
        parts = [part for _, part in split if part != 1]
        if isinstance(expr, sympy.log) and all(isinstance(part, sympy.exp) for part in parts):
            return proved & (sign > 0) & _every(self.convex(part.exp) for part in parts)
        if not expr.is_Pow or not all(part.is_Pow for part in parts):
            return np.False_
        powers = [self._power_of_positive(part) for part in parts]
        p = powers[0][1]
        degree = p * self.range(expr.exp).low
        if sign > 0:
            proved = proved & (p >= 1) & (degree >= 1 - 1e-15)
        else:
            proved = proved & (p <= 1) & (degree > 0) & (degree <= 1 + 1e-15)
        for base, own, positive in powers:
            even = (sign > 0) & (p % 2 == 0) & is_affine(base, self._variables)
            proved = proved & (own == p) & (even | (positive & self.convex(base, sign)))
        return proved

    def _by_hessian(self, expr: sympy.Expr, sign: int) -> Any:
        if expr.has(*KINKS):
            return np.False_
        used = [v for v in self._variables if expr.has(v)]
        pairs = itertools.combinations_with_replacement(range(len(used)), 2)
        second = {(a, b): sign * derivative(derivative(expr, used[a]), used[b]) for a, b in pairs}
        if len(used) == 1:
            proved = self._never_negative(second[0, 0], used[0])
        else:
            proved = _semidefinite({at: self.range(e) for at, e in second.items()}, len(used))
        # A Hessian says nothing across a pole, or a gap in the domain.
        for part in expr.atoms(sympy.Pow, sympy.log):
            inner = part.args[0]
            if self._varies(inner) and not (part.is_Pow and part.exp.is_Integer and part.exp > 0):
                low, high = self.range(inner)
                whole = self.range(part.exp).low % 1 == 0 if part.is_Pow else np.False_
                cut = np.where(whole, high <= 0, is_affine(inner, self._variables))
                proved = proved & ((low >= 0) | cut)
        for part in expr.atoms(sympy.tan):
            proved = proved & np.isfinite(self.range(part).low)
        return proved

    def _never_negative(self, expr: sympy.Expr, variable: sympy.Symbol) -> Any:
        proved = self.range(expr).low >= 0
        if np.all(proved) or not self._varies(expr):
            return proved
        proved = proved | (self.range(factored(expr)).low >= 0)
        low, high = self._leaves[variable]
        if np.all(proved) or not np.isfinite(high - low).all():
            return proved
        cuts = [low + (high - low) * k / _PIECES for k in range(_PIECES)] + [high]
        pieces = (self._leaves | {variable: Interval(*ends)} for ends in itertools.pairwise(cuts))
        return proved | _every(enclose(expr, piece).low >= 0 for piece in pieces)


def _semidefinite(entries: dict[tuple[int, int], Interval], size: int) -> Any:
    """Say where every symmetric matrix within the intervals is positive semidefinite."""
    shape = np.broadcast_shapes(*(np.shape(entry.low) for entry in entries.values()))
    worst = np.zeros((*shape, size, size))
    with np.errstate(all="ignore"):
        for (a, b), (low, high) in entries.items():
            if a == b:
                worst[..., a, a] += np.minimum(low, 1e150)
            else:
                worst[..., a, b] = worst[..., b, a] = (low + high) / 2
                worst[..., [a, b], [a, b]] -= np.asarray((high - low) / 2)[..., None]
        # Scaling to a unit diagonal makes the rounding allowance independent of units.
        root = np.sqrt(np.maximum(np.abs(np.einsum("...aa->...a", worst)), 1e-150))
        worst = worst / root[..., None] / root[..., None, :]
    finite = np.isfinite(worst).all(axis=(-1, -2))
    worst = np.where(finite[..., None, None], worst, 0.0)
    return finite & (np.linalg.eigvalsh(worst)[..., 0] >= -1e-14 * size)
