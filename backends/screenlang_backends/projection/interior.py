"""The ``interior`` backend: screening's, on the lifted problem."""

from __future__ import annotations

from collections.abc import Iterator

from ..records import Answer, Control
from ..screening import interior
from .lift import Lift
from .problem import ProjectionProblem


def refusal(problem: ProjectionProblem) -> str | None:
    return None


def solve(
    problem: ProjectionProblem, control: Control, *, max_iterations: int = 1000
) -> Iterator[Answer]:
    lift = Lift(problem)
    return lift.restored(interior.solve(lift.screening, control, max_iterations=max_iterations))
