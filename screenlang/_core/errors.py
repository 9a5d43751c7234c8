"""The exceptions, and helpers that word them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


class ScreenlangError(Exception):
    """The base of every error that screenlang raises.

    >>> issubclass(sl.NotConverged, sl.ScreenlangError)
    True
    """


class ModelError(ScreenlangError, ValueError):
    """The model, or an argument, is not well formed.

    >>> sl.Spline(degree=3)
    Traceback (most recent call last):
    screenlang._core.errors.ModelError: degree is 3. Use 1 for lines, or 2 for parabolas.
    """


class InfeasibleError(ScreenlangError):
    """The constraints cannot all hold.

    Where ``Screening.implement`` raises it, ``cycle`` lists the labels of types that would gain
    in total if each took the next one's allocation, and the last the first's. Otherwise it is None.

    >>> sl.Market([[1]], disagreement=2).solve()
    Traceback (most recent call last):
    screenlang._core.errors.InfeasibleError: ...
    """

    def __init__(self, message: str, cycle: list[Any] | None = None) -> None:
        super().__init__(message)
        self.cycle = cycle


class UnboundedError(ScreenlangError):
    """The objective can be raised without limit.

    >>> sl.Bargaining(variables={"x": sl.Real(0)}, players={"A": lambda v: v.x}).solve()
    Traceback (most recent call last):
    screenlang._core.errors.UnboundedError: The utility of 'A' can grow without limit. ...
    """


class BackendError(ScreenlangError):
    """The backend is unknown, is not installed, or cannot take this model.

    >>> sl.Market([[1]]).solve("best")
    Traceback (most recent call last):
    screenlang._core.errors.BackendError: There is no backend 'best' for Market models. ...
    """


class NotConverged(ScreenlangError):
    """No answer passed the check. ``solution`` is the best one found, marked "inaccurate".

    >>> sl.Market([[3, 1], [2, 1]]).solve(time_limit=0)
    Traceback (most recent call last):
    screenlang._core.errors.NotConverged: interior stopped (time limit) ...
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def quote(label: Any) -> str:
    """Show a label as the user would type it."""
    if isinstance(label, tuple):
        return f"({', '.join(map(quote, label))})"
    return repr(label.item() if isinstance(label, np.generic) else label)


def listing(items: Sequence[str], most: int = 8) -> str:
    """Join as "a, b and c", counting whatever is past ``most``."""
    shown = list(items[:most])
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def quoted(labels: Iterable[Any], most: int = 8) -> str:
    """List labels as the user would type them."""
    return listing([quote(label) for label in labels], most)


def together(count: int) -> str:
    """Return the word that follows a list of things which conflict only jointly."""
    return " together" if count > 1 else ""


def not_finite(value: Any) -> str:
    """Say how a value fails to be finite."""
    return "infinite" if isinstance(value, float | np.floating) and np.isinf(value) else "NaN"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" if a known name is close, and else nothing."""
    by_text = {str(option).lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.5)
    return f" Did you mean {quote(by_text[close[0]])}?" if close else ""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def status_of(error: BaseException) -> str:
    """Name a failure, for a row of results."""
    kinds = {
        InfeasibleError: "infeasible",
        UnboundedError: "unbounded",
        NotConverged: "inaccurate",
        BackendError: "refused",
        MemoryError: "memory limit",
    }
    return next((status for kind, status in kinds.items() if isinstance(error, kind)), "error")


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
