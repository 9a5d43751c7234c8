"""The function within a projection's bounds that breaks its pairs least.

Each point may break its own pairs by a *give*, at a cost of 1 a unit. That problem always has a
solution. If some give is left, the multipliers show why the bounds cannot be met.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy

from screenlang_backends.engines.pairwise import interior
from screenlang_backends.engines.pairwise.problem import Fit, PairwiseProblem
from screenlang_backends.formulas.formula import Formula
from screenlang_backends.runtime.records import Control

from .lift import Lift
from .problem import ProjectionAnswer, ProjectionProblem

_ANCHOR = 1e-9  # The weight that keeps values and slopes from drifting.


def least_breach(problem: ProjectionProblem, control: Control) -> Iterator[ProjectionAnswer]:
    lift = Lift(problem)
    return map(lift.restore, interior.solve(_elastic(lift.pairwise), control))


def _elastic(plain: PairwiseProblem) -> PairwiseProblem:
    give, others = sympy.Symbol("give", real=True), plain.mimicking.variables
    ones = np.ones(plain.size)

    def formula(expr: sympy.Expr) -> Formula:
        return Formula(expr, (*others, give), plain.mimicking.data)

    return replace(
        plain,
        names=(*plain.names, "give"),
        weights=ones / plain.size,
        surplus=formula(-give - _ANCHOR * sum(q**2 for q in others) / 2),
        mimicking=formula(plain.mimicking.expr - give),
        each=tuple(replace(r, formula=formula(r.formula.expr)) for r in plain.each),
        lower=np.column_stack([plain.lower, 0 * ones]),
        upper=np.column_stack([plain.upper, np.inf * ones]),
        start=np.column_stack([plain.start, ones]),
        fit=Fit(_ANCHOR * ones / plain.size, 0 * ones, plain.ceiling),
    )
