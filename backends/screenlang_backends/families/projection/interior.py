"""The ``interior`` backend: the pairwise engine's, on the lifted problem."""

from __future__ import annotations

from collections.abc import Iterator

from screenlang_backends.engines.pairwise import interior
from screenlang_backends.runtime.records import Answer, Control

from .lift import Lift
from .problem import ProjectionProblem


def refusal(problem: ProjectionProblem) -> str | None:
    return None


def solve(
    problem: ProjectionProblem, control: Control, *, max_iterations: int = 1000
) -> Iterator[Answer]:
    lift = Lift(problem)
    return lift.restored(interior.solve(lift.pairwise, control, max_iterations=max_iterations))
