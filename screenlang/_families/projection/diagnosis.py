"""Why a projection's bounds cannot be met."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from screenlang._core.errors import InfeasibleError, listing, quote, together
from screenlang_backends.families.projection.problem import ProjectionAnswer, ProjectionProblem
from screenlang_backends.runtime.records import Array, Control

from .dual import Dual
from .statement import Statement

_MOST_NAMED = 6


def refuse_if_infeasible(statement: Statement) -> None:
    """Raise if multipliers prove that no function is within the bounds."""
    from screenlang_backends.families.projection.elastic import least_breach

    problem = statement.problem
    lower, upper = _box(problem)
    if not (problem.convex and np.isfinite(lower).any() and np.isfinite(upper).any()):
        return
    # A target may be far nearer to a plane than the bounds let the answer be.
    frame = problem.frame
    plane = np.column_stack([frame.values, frame.slopes])
    forced = np.abs(np.clip(plane, lower, upper) - plane) * np.r_[1.0, frame.widths]
    problem = replace(problem, frame=replace(frame, unit=max(frame.unit, forced.max())))
    for answer in least_breach(problem, Control(1e-6)):
        if (pull := conflict(statement, problem, answer)) is not None:
            raise InfeasibleError(_message(statement, pull))


def conflict(
    statement: Statement, problem: ProjectionProblem, answer: ProjectionAnswer
) -> Array | None:
    """Return the multipliers' pull on each bound, if they prove that the bounds conflict.

    With no weights, the objective of any function is 0. A bound above that shows there is none.
    """
    weightless = replace(problem, alpha=0 * problem.alpha, beta=0 * problem.beta)
    dual = Dual(weightless, statement.coupling, answer)
    flow, at = dual.balanced(0.0)
    size = problem.frame.unit + np.abs(answer.values).max()
    return dual.pull(flow, at) if dual.excess(flow, at) < -1e-12 * flow.sum() * size else None


def _box(problem: ProjectionProblem) -> tuple[Array, Array]:
    lower = np.column_stack([problem.lower, problem.slope_lower])
    return lower, np.column_stack([problem.upper, problem.slope_upper])


def _message(statement: Statement, pull: Array) -> str:
    ends = np.where(pull > 0, *_box(statement.problem))
    force = np.isfinite(ends) * np.abs(pull) / np.r_[1.0, statement.problem.frame.widths]
    order = np.argsort(-force, axis=None)[: np.sum(force > 1e-4 * force.max())]
    nouns = ["a value", *(f"a slope in {quote(column)}" for column in statement.columns)]
    demands = [
        f"{nouns[k]} of at {'least' if pull[j, k] > 0 else 'most'} {ends[j, k]:.6g} "
        f"at point {statement.name(j)}"
        for j, k in zip(*np.unravel_index(order[:_MOST_NAMED], force.shape), strict=True)
    ]
    if len(order) > _MOST_NAMED:
        demands.append(f"{len(order) - _MOST_NAMED:,} more")
    return (
        f"No {statement.kind} function meets the bounds: it cannot have "
        f"{listing(demands)}{together(len(demands))}. Loosen the bounds, or fix fewer points."
    )
