"""How a reference solver is run: with a margin under tol, and with another if the check fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from screenlang_backends.runtime.deadline import abandonable, require_time, within
from screenlang_backends.runtime.isolation import Stopped, already_isolated, isolated
from screenlang_backends.runtime.records import Answer, Control

# A solve with more constraints than this takes seconds, and cannot be interrupted in process.
_ISOLATE_ABOVE = {"clarabel": 20_000, "highs": 1_000}
_ISOLATE_OTHERS_ABOVE = 5_000
# HiGHS's quadratic solver fails erratically, and another setting often gets through.
_MARGINS = {"scs": (1e-2, 1e-4), "highs": (1e-3, 1e-6, 1.0)}

Attempt = Callable[[Any, str, float, float], Answer]


def attempts(
    attempt: Attempt, problem: Any, solver: str, control: Control, constraints: int
) -> Iterator[Answer]:
    """Yield ``attempt(problem, solver, accuracy, seconds)`` for each accuracy in turn."""
    margins = _MARGINS.get(solver, (1e-3, 1e-6))
    large = constraints > _ISOLATE_ABOVE.get(solver, _ISOLATE_OTHERS_ABOVE)
    isolate = large and not already_isolated()
    for accuracy in dict.fromkeys(max(control.tol * margin, 1e-13) for margin in margins):
        arguments = (problem, solver, accuracy, control.allowance)
        answer = Answer(native_status="time limit")
        with within(control.remaining), abandonable():
            require_time()
            try:
                answer = isolated(attempt, arguments) if isolate else attempt(*arguments)
            except Stopped as stop:
                answer = Answer(native_status=str(stop))
        yield answer
        if type(answer) is Answer and solver != "highs":
            return
