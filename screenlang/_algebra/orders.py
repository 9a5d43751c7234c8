"""How far a function can be bent by a power and stay convex or concave.

A function f ≥ 0 is convex of order α if f^α / α is convex, and concave of order α if that is
concave. Order 0 stands for log f. So x⁸ is convex of order 1/8, exp(x) of order 0, and 1/x of order
−1. The orders of powers, products and sums follow from those of their parts, by the inequalities of
Hölder and Minkowski. This covers norms, CES, Cobb-Douglas and log-sum-exp, however they are nested.

The methods return sign · α for the absolute value of an expression, so that less is always
stronger: −∞ for a constant, at most ``sign`` if sign · |f| is convex, and +∞ if nothing is known.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from .box import Box, both, either, every

_ROUNDING = 1e-14  # The exponents p and 1/p need not multiply to exactly 1.


class Orders:
    """``convex(expr, sign)`` is asked about the parts of an expression, never about the whole."""

    def __init__(self, box: Box, convex: Callable[[sympy.Expr, int], Any]) -> None:
        self._box, self._convex = box, convex
        self._found: dict[tuple[sympy.Expr, int], Any] = {}

    def convex(self, expr: sympy.Expr, sign: int) -> Any:
        """Say where the orders of its parts make ``sign * expr`` convex."""
        if isinstance(expr, sympy.log):
            return self._where_positive(expr.args[0], sign) <= 0
        low, high = self._box.range(expr)
        return either(
            both(low >= 0, lambda: _enough(self._from_parts(expr, sign), sign)),
            lambda: both(high <= 0, lambda: _enough(self._from_parts(expr, -sign), -sign)),
        )

    def _order(self, expr: sympy.Expr, sign: int) -> Any:
        if not self._box.used(expr):
            return -np.inf
        order = self._from_parts(expr, sign)
        low, high = self._box.range(expr)
        plain = either(
            _enough(order, sign) | (sign > 0 and self._box.affine(expr)),
            lambda: both(low >= 0, lambda: self._convex(expr, sign)),
            lambda: both(high <= 0, lambda: self._convex(expr, -sign)),
        )
        return np.where(plain, np.minimum(order, sign), order)

    def _where_positive(self, expr: sympy.Expr, sign: int) -> Any:
        """Return the order under a root or a logarithm, where negative values do not count."""
        order = self._order(expr, sign)
        plain = either(_enough(order, sign), lambda: self._convex(expr, sign))
        return np.where(plain, np.minimum(order, sign), order)

    def _from_parts(self, expr: sympy.Expr, sign: int) -> Any:
        if (expr, sign) not in self._found:
            rule = {sympy.Add: self._sum, sympy.Mul: self._product}.get(expr.func, self._power)
            with np.errstate(all="ignore"):
                self._found[expr, sign] = rule(expr, sign)
        return self._found[expr, sign]

    def _sum(self, expr: sympy.Expr, sign: int) -> Any:
        ranges = [self._box.range(term) for term in expr.args]
        alike = every(r.low >= 0 for r in ranges) | every(r.high <= 0 for r in ranges)
        if not np.any(alike):
            return np.inf
        worst = np.max(np.broadcast_arrays(*(self._order(t, sign) for t in expr.args)), axis=0)
        return np.where(alike & _enough(worst, sign), worst, np.inf)

    def _product(self, expr: sympy.Expr, sign: int) -> Any:
        orders = np.array(np.broadcast_arrays(*(self._order(f, sign) for f in expr.args)))
        weak = np.sum(orders > 0, axis=0)
        degree = np.sum(np.where(orders > 0, 1 / orders, -1 / np.abs(orders)), axis=0)
        order = np.where((weak == 1) & (degree > 0), 1 / degree, np.inf)
        order = np.where(weak == 0, -1 / np.abs(degree), order)
        weight, _ = expr.as_independent(*self._box.variables, as_Add=False)
        low, high = self._box.range(weight)
        return np.where((low == 0) & (high == 0), -np.inf, order)

    def _power(self, expr: sympy.Expr, sign: int) -> Any:
        if not (expr.is_Pow or isinstance(expr, sympy.exp)):
            return np.inf
        base, exponent = expr.as_base_exp()
        if self._box.used(exponent):
            return np.where(self._convex(exponent * sympy.log(base), sign), 0.0, np.inf)
        p = self._box.range(exponent).low
        order = np.where(p == 0, -np.inf, np.inf)
        for side in (sign, -sign):
            for rule, kind in ((self._order, p % 1 == 0), (self._where_positive, p % 1 != 0)):
                if np.any(chosen := kind & (side * sign * p > 0)):
                    order = np.where(chosen, rule(base, side) / np.abs(p), order)
        return order


def _enough(order: Any, sign: int) -> Any:
    return order <= sign + _ROUNDING
