"""When an iteration should stop, and which of its points to offer."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .records import Answer, Control


def or_infinite(error: Any) -> float:
    """Return an error as a float. NaN would pass every test of the form ``error > tol``."""
    return math.inf if math.isnan(error) else float(error)


def reason_to_stop(control: Control, *, diverged: bool, last: bool, stalled: bool) -> str:
    """Return the native status with which to give up, or "" to go on."""
    if diverged:
        return "diverged"
    if control.expired:
        return "time limit"
    if last:
        return "iteration limit"
    return "stalled" if stalled else ""


class Progress:
    """For a first-order method: ``iteration`` is the one at which the error last halved."""

    def __init__(self) -> None:
        self._error = math.inf
        self.iteration = 0

    def note(self, iteration: int, error: float, *, new_problem: bool = False) -> None:
        if new_problem or error < self._error / 2:
            self._error, self.iteration = error, iteration


class Incumbent:
    """For an interior-point method: the iterate with the lowest ``error`` so far.

    ``answer(status, iterations)`` returns it. ``idle`` counts the steps since the error last fell
    to ``fall`` times the lowest.
    """

    def __init__(self, fall: float) -> None:
        self._fall = fall
        self.answer: Any = None
        self.error = math.inf
        self.idle = 0

    def note(self, answer: Callable[[str, int], Answer], error: float) -> None:
        self.idle = 0 if error < self._fall * self.error else self.idle + 1
        if self.answer is None or error < self.error:
            self.answer, self.error = answer, error

    def worth_offering(self, goal: float, tol: float) -> bool:
        """Say whether it has reached ``goal``, or is within ``tol`` and has stopped improving."""
        return self.error <= goal or (self.idle == 3 and self.error < tol)
