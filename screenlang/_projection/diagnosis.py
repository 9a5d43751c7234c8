"""Why a projection's bounds cannot be met."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from screenlang_backends.records import Array, Index

from .._errors import InfeasibleError
from .._numbers import first_true

if TYPE_CHECKING:
    from .model import Projection


def refuse_if_infeasible(model: Projection, seconds: float) -> None:
    """Raise if the highest function under ``upper`` falls short of ``lower``."""
    statement, problem = model._statement, model._problem
    floored, capped = np.isfinite(problem.lower), np.isfinite(problem.upper)
    if not (floored.any() and capped.any()):
        return
    rows = np.flatnonzero(floored | capped)
    ends = np.r_[problem.lower[floored], problem.upper[capped]]
    spread = np.ptp(ends) + problem.frame.unit
    # A point with no upper bound gets a far one. A shortfall must not depend on how far.
    near, far = (_highest(model, rows, ends.max() + k * spread, seconds / 2) for k in (10, 1000))
    short = problem.lower[rows] - far > 1e-6 * spread + 100 * np.abs(far - near)
    if (k := first_true(short)) is not None:
        raise InfeasibleError(
            f"No {statement.kind} function meets the bounds: "
            f"the others hold the value at point {statement.name(rows[k])} to {far[k]:.6g}, and it "
            f"must reach {problem.lower[rows[k]]:.6g}. Loosen the bounds, or fix fewer points."
        )


def _highest(model: Projection, rows: Index, cap: float, seconds: float) -> Array:
    """Return the envelope of the upper bounds at some points, or NaN if it is not certified."""
    from .model import envelope

    problem = model._problem
    upper = np.minimum(problem.upper[rows], cap)
    slopes = {"slope_lower": problem.slope_lower[rows], "slope_upper": problem.slope_upper[rows]}
    under = envelope(problem.points[rows], upper, model._arguments["b"]).replace(**slopes)
    found = under.solve(time_limit=max(seconds, 0), strict=False, progress=False)
    return found._values if found.status == "optimal" else np.full(len(rows), np.nan)
