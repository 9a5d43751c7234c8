"""Proofs of convexity from interval bounds on second derivatives."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from screenlang_backends.formulas.formula import derivative

from .box import Box, either, every
from .intervals import Interval, factored

_PIECES = 64


def semidefinite(expr: sympy.Expr, box: Box) -> Any:
    """Say where the Hessian of ``expr`` is positive semidefinite, wherever it exists."""
    used = box.used(expr)
    pairs = itertools.combinations_with_replacement(range(len(used)), 2)
    second = {(a, b): derivative(derivative(expr, used[a]), used[b]) for a, b in pairs}
    if len(used) == 1:
        return _never_negative(second[0, 0], used[0], box)
    return _semidefinite({at: box.range(entry) for at, entry in second.items()}, len(used))


def unbroken(expr: sympy.Expr, box: Box, convex: Callable[[sympy.Expr, int], Any]) -> Any:
    """Say where ``expr`` has no pole, cusp or gap in its domain, which a Hessian cannot see."""

    def smooth(part: sympy.Expr) -> Any:
        inner = part.args[0]
        if isinstance(part, sympy.tan):
            return np.isfinite(box.range(part).low)
        low, high = box.range(inner)
        p, most = box.range(part.exp) if part.is_Pow else (0.0, 0.0)
        whole = part.is_Pow & (p == most) & (p % 1 == 0)
        # Where the inner function is monotone or concave, it can reach zero only at an edge.
        return either(
            (whole & (p >= 0)) | (low > 0) | (whole & (high < 0)) | ((low >= 0) & (p >= 1)),
            lambda: ((low >= 0) | (whole & (high <= 0))) & _monotone(inner, box),
            lambda: (~whole | (low >= 0)) & convex(inner, -1),
        )

    parts = expr.atoms(sympy.Pow, sympy.log, sympy.tan)
    return every(smooth(part) for part in parts if box.used(part.args[0]))


def _monotone(expr: sympy.Expr, box: Box) -> Any:
    slopes = (box.range(derivative(expr, v)) for v in box.used(expr))
    return every((low >= 0) | (high <= 0) for low, high in slopes)


def _never_negative(expr: sympy.Expr, variable: sympy.Symbol, box: Box) -> Any:
    def piece_by_piece() -> Any:
        low, high = np.broadcast_arrays(*box.sides[variable])
        if not np.isfinite([low, high]).all():
            return np.False_
        cuts = itertools.pairwise(np.linspace(low, high, _PIECES + 1))
        pieces = (box.including({variable: Interval(*ends)}) for ends in cuts)
        return every(piece.range(expr).low >= 0 for piece in pieces)

    return either(
        box.range(expr).low >= 0, lambda: box.range(factored(expr)).low >= 0, piece_by_piece
    )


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
        diagonal = np.einsum("...aa->...a", worst)
        root = np.sqrt(np.maximum(diagonal, 1e-150))
        worst = worst / root[..., None] / root[..., None, :]
    possible = np.isfinite(worst).all(axis=(-1, -2)) & (diagonal >= 0).all(axis=-1)
    worst = np.where(possible[..., None, None], worst, 0.0)
    return possible & (np.linalg.eigvalsh(worst)[..., 0] >= -1e-14 * size)
