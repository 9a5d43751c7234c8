"""The ``pyomo`` backends: screening's, on the lifted problem, with every pair of points."""

from __future__ import annotations

from collections.abc import Iterator

from ..records import Answer, Control
from ..screening import pyomo_model
from .lift import Lift
from .problem import ProjectionProblem


def refusal(problem: ProjectionProblem, solver: str) -> str | None:
    return pyomo_model.refusal(Lift(problem).screening, solver)


def solve(problem: ProjectionProblem, control: Control, solver: str) -> Iterator[Answer]:
    lift = Lift(problem)
    return lift.restored(pyomo_model.solve(lift.screening, control, solver))
