"""Writing an expression as a short sum of products, each factor over its own symbols."""

from __future__ import annotations

from collections.abc import Set

import sympy

Products = dict[sympy.Expr, sympy.Expr]

_MOST_PRODUCTS = 200


class _Entangled(Exception):
    pass


def separate(expr: sympy.Expr, left: Set[sympy.Symbol]) -> Products | None:
    """Return ``{a: b}`` with ``expr == sum(a * b)``, or None if there is no such short sum.

    Each ``a`` has only symbols in ``left``, and each ``b`` has none of them.
    """
    try:
        return {a: b for a, b in _products(expr, left).items() if b != 0}
    except _Entangled:
        return None


def _products(expr: sympy.Expr, left: Set[sympy.Symbol]) -> Products:
    if not expr.free_symbols & left:
        return {sympy.S.One: expr}
    if expr.is_Add:
        return _collect([pair for term in expr.args for pair in _products(term, left).items()])
    if expr.is_Mul:
        return _multiply([_products(factor, left) for factor in expr.args])
    if expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp <= 8 and expr.base.is_Add:
        return _multiply([_products(expr.base, left)] * int(expr.exp))
    if expr.free_symbols <= left:
        return {expr: sympy.S.One}
    if isinstance(expr, sympy.exp):
        theirs, ours = sympy.expand_mul(expr.exp).as_independent(*left, as_Add=True)
        if ours.free_symbols <= left:
            return {sympy.exp(ours): sympy.exp(theirs)}
    if expr.is_Pow or isinstance(expr, sympy.log):
        # The parts may be undefined where the whole is not, so callers test them on their data.
        theirs, ours = sympy.factor_terms(expr.args[0]).as_independent(*left, as_Add=False)
        if ours.free_symbols <= left and not (theirs.is_number and theirs < 0):
            if not expr.is_Pow:
                return {sympy.log(ours): sympy.S.One, sympy.S.One: sympy.log(theirs)}
            if expr.exp.is_number:
                return {ours**expr.exp: theirs**expr.exp}
    raise _Entangled


def _multiply(sums: list[Products]) -> Products:
    result = sums[0]
    for other in sums[1:]:
        result = _collect([(a * c, b * d) for a, b in result.items() for c, d in other.items()])
    return result


def _collect(pairs: list[tuple[sympy.Expr, sympy.Expr]]) -> Products:
    result: Products = {}
    for a, b in pairs:
        result[a] = result.get(a, sympy.S.Zero) + b
    if len(result) > _MOST_PRODUCTS:
        raise _Entangled
    return result
