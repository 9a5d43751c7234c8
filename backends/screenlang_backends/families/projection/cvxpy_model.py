"""The ``cvxpy`` backends: the pairwise engine's, on the lifted problem, with every pair."""

from __future__ import annotations

from collections.abc import Iterator

from screenlang_backends.engines.pairwise import cvxpy_model
from screenlang_backends.runtime.records import Answer, Control

from .lift import Lift
from .problem import ProjectionProblem


def refusal(problem: ProjectionProblem, solver: str) -> str | None:
    return cvxpy_model.refusal(Lift(problem).pairwise, solver)


def solve(problem: ProjectionProblem, control: Control, solver: str) -> Iterator[Answer]:
    lift = Lift(problem)
    return lift.restored(cvxpy_model.solve(lift.pairwise, control, solver))
