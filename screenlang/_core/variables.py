"""Decision variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .errors import ModelError
from .numbers import real_number

Bound = float | Callable[[Any], Any] | None


@dataclass(frozen=True)
class Real:
    """A real decision variable. Each bound is None, a number, or a function of the type.

    >>> quality = sl.Real(0)
    >>> savings = sl.Real(0, lambda t: t.wealth)
    """

    lower: Bound = None
    upper: Bound = None

    def __post_init__(self) -> None:
        ends = [
            real_number(bound, f"The {side} bound", infinite=True)
            for side, bound in (("lower", self.lower), ("upper", self.upper))
            if bound is not None and not callable(bound)
        ]
        if len(ends) == 2 and ends[0] > ends[1]:
            raise ModelError(
                f"The lower bound {ends[0]:g} is above the upper bound {ends[1]:g}. "
                "Write the bounds as sl.Real(lower, upper)."
            )
