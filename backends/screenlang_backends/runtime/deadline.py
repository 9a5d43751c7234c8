"""One deadline for all that a solve does, which any code that it calls can ask about."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

_GRACE = 0.5  # Seconds past the deadline in which to check the point where a solver stopped.


class OutOfTime(Exception):
    """Work was cut short with nothing to hand in. Only ``abandonable`` need catch it."""


@dataclass(frozen=True)
class _Scope:
    end: float
    hurried: dict[tuple[int, str], tuple[Any, Any]]  # Each value beside its owner, to pin the id.
    abandonable: bool = False


_scope: ContextVar[_Scope | None] = ContextVar("deadline", default=None)


@contextlib.contextmanager
def _entered(scope: _Scope | None) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


def now() -> float:
    return time.perf_counter()


def within(seconds: float | None) -> contextlib.AbstractContextManager[None]:
    """Set a deadline for the block. It is never later than one that is already set."""
    outer = _scope.get() or _Scope(math.inf, {})
    end = outer.end if seconds is None else min(outer.end, now() + seconds)
    return _entered(_Scope(end, dict(outer.hurried)))


@contextlib.contextmanager
def abandonable() -> Iterator[None]:
    """Leave the block, with no error, as soon as ``require_time`` finds that the time is up."""
    scope = _scope.get()
    with _entered(scope and replace(scope, abandonable=True)), contextlib.suppress(OutOfTime):
        yield


def time_left() -> float:
    """Return the seconds to the deadline: negative after it, and infinite if there is none."""
    scope = _scope.get()
    return math.inf if scope is None else scope.end - now()


def time_is_up() -> bool:
    """Say whether a search should stop."""
    return time_left() <= 0


def require_time(*, grace: bool = False) -> None:
    """Abandon the work if the time is up, and if its caller can do without it.

    ``grace`` is for the inside of an iteration, which may yet end in time to hand in its point.
    """
    scope = _scope.get()
    if scope is not None and scope.abandonable and (overdue() if grace else time_is_up()):
        raise OutOfTime


def allowance(seconds: float = math.inf) -> float:
    """Return at most the time left, as outside solvers want it: positive and finite."""
    return min(max(min(seconds, time_left()), 1e-3), 1e8)


def overdue() -> bool:
    """Say whether even a check should stop. One that does must certify nothing."""
    return time_left() <= -_GRACE


class unhurried_property(Generic[Value]):
    """A ``cached_property`` whose work a deadline may cut short.

    A value that was finished after the deadline serves the rest of that solve, and is then dropped.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        scope, key = _scope.get(), (id(instance), self._name)
        if scope is not None and key in scope.hurried:
            return scope.hurried[key][1]
        value = self._compute(instance)
        if scope is not None and time_is_up():
            scope.hurried[key] = instance, value
        else:
            vars(instance)[self._name] = value
        return value
