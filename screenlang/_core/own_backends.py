"""Users' own backends. They see only the public model, and return only a candidate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from screenlang_backends.registry import BACKENDS, Backend
from screenlang_backends.runtime.deadline import now
from screenlang_backends.runtime.records import Answer, Control

from .errors import BackendError, ModelError, describe
from .solvable import Solvable

REGISTERED: dict[tuple[str, str], Callable[..., Any]] = {}


def register_backend(family: type[Solvable[Any]], name: str, solve: Callable[..., Any]) -> None:
    """Add a backend for a family of models, in this process and in its comparisons and sweeps.

    ``solve(model, tol, time_limit)`` returns a candidate in the model's own units, or raises
    ``BackendError`` to refuse. The manual lists each family's candidate.

    >>> sl.register_backend(sl.Market, "turns", lambda model, tol, time_limit: [[1, 0], [0, 1]])
    >>> sl.Market([[3, 1], [2, 1]]).solve("turns", strict=False).status
    'inaccurate'
    """
    if not (isinstance(family, type) and hasattr(family, "_family")):
        raise ModelError(f"family is {family!r:.40}. Give a class of models, such as sl.Screening.")
    taken = {"auto", *(backend.name.split(":")[0] for backend in BACKENDS[family._family])}
    if not isinstance(name, str) or not name or ":" in name or name in taken:
        raise ModelError(f"A backend cannot be called {name!r}. Give a new name, with no colon.")
    if not callable(solve):
        raise ModelError("solve is not a function. Write def solve(model, tol, time_limit).")
    REGISTERED[family._family, name] = solve


def backends_of(model: Solvable[Any]) -> list[Backend]:
    own = [_Own(name, "", model) for family, name in REGISTERED if family == model._family]
    return [*BACKENDS[model._family], *own]


@dataclass(frozen=True)
class _Own(Backend):
    model: Solvable[Any]

    @property
    def options(self) -> dict[str, Any]:
        return {}

    def refusal(self, problem: Any) -> str | None:
        return None

    def solve(self, problem: Any, control: Control, **options: Any) -> Iterator[Answer]:
        """Pair the candidate with our own solver's multipliers, which give the check its bound."""
        model = self.model
        left = None if control.remaining == math.inf else max(control.remaining, 0.0)
        candidate = REGISTERED[model._family, self.name](model, control.tol, left)
        paused = now()
        ours = next(b for b in BACKENDS[model._family] if b.name == model._automatic()[0])
        for answer in ours.solve(problem, Control(control.tol)):
            if (
                control.expired
                or model._judge(answer, control.tol).certificate._error <= control.tol
            ):
                break
        control.started += now() - paused
        try:
            if type(answer) is not Answer:  # A bare one has no multipliers to lend.
                answer = model._adopt(answer, candidate)
        except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
            raise BackendError(
                f"{self.name} did not return a candidate for a {type(model).__name__} "
                f"({describe(error)}). See the manual for its form."
            ) from error
        yield replace(answer, native_status="returned", iterations=0)
