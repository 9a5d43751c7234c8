"""The bounds and data on which a proof is made, for many types at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy

from screenlang_backends.formulas.formula import is_affine

from .intervals import Interval, enclose


class Box:
    """``sides`` gives each variable's interval, and ``data`` the other symbols' values."""

    def __init__(self, sides: dict[sympy.Symbol, Interval], data: dict[Any, Any]) -> None:
        self.sides, self._data = sides, data
        self.variables = tuple(sides)
        self._known = data | sides

    def including(self, sides: dict[sympy.Symbol, Interval]) -> Box:
        """Return the box with these sides added or replaced."""
        return Box(self.sides | sides, self._data)

    def range(self, expr: sympy.Expr) -> Interval:
        return enclose(expr, self._known)

    def used(self, expr: sympy.Expr) -> list[sympy.Symbol]:
        symbols = expr.free_symbols
        return [v for v in self.variables if v in symbols]

    def affine(self, expr: sympy.Expr) -> bool:
        return is_affine(expr, self.variables)


def every(masks: Iterable[Any]) -> Any:
    return functools.reduce(np.logical_and, masks, np.True_)


def either(mask: Any, *others: Callable[[], Any]) -> Any:
    """Return where any mask holds, working out the later ones only while some type needs them."""
    for other in others:
        if not np.all(mask):
            mask = mask | other()
    return np.asarray(mask)


def both(mask: Any, other: Callable[[], Any]) -> Any:
    """Return where both masks hold, working out the second only if some type needs it."""
    return mask & other() if np.any(mask) else mask
