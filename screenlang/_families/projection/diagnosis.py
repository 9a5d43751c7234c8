"""Why a projection's bounds cannot be met."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from screenlang._core.errors import InfeasibleError
from screenlang._core.numbers import first_true
from screenlang_backends.runtime.records import Array, Index

from .statement import Statement


def refuse_if_infeasible(statement: Statement, highest: Callable[[Index, float], Array]) -> None:
    """Raise if the highest function under ``upper`` falls short of ``lower``.

    ``highest(rows, cap)`` gives its values at some points, with ``upper`` at most ``cap``.
    """
    problem = statement.posed
    floored, capped = np.isfinite(problem.lower), np.isfinite(problem.upper)
    if not (floored.any() and capped.any()):
        return
    rows = np.flatnonzero(floored | capped)
    ends = np.r_[problem.lower[floored], problem.upper[capped]]
    spread = np.ptp(ends) + problem.frame.unit
    # A point with no upper bound gets a far one. A shortfall must not depend on how far.
    near, far = (highest(rows, ends.max() + k * spread) for k in (10, 1000))
    short = problem.lower[rows] - far > 1e-6 * spread + 100 * np.abs(far - near)
    if (k := first_true(short)) is not None:
        raise InfeasibleError(
            f"No {statement.kind} function meets the bounds: "
            f"the others hold the value at point {statement.name(rows[k])} to {far[k]:.6g}, and it "
            f"must reach {problem.lower[rows[k]]:.6g}. Loosen the bounds, or fix fewer points."
        )
