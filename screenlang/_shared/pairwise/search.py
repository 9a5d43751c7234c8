"""A quick search for a good feasible point, where no bound is needed."""

from __future__ import annotations

from screenlang_backends.engines.pairwise import interior
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer
from screenlang_backends.runtime.records import Control

from .check import Verdict, feasibility
from .compile import Compiled
from .tidy import tidy


def search(compiled: Compiled, tol: float) -> tuple[PairwiseAnswer, Verdict]:
    """Return the first point that the solver calls converged and we find feasible, or the last."""
    for raw in interior.solve(compiled.problem, Control(tol), max_iterations=150):
        answer = tidy(compiled, raw, tol)
        verdict = feasibility(compiled, answer)
        if raw.native_status == "converged" and verdict.certificate.violation <= tol:
            break
    return answer, verdict
