"""A checked convex or b-convex function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.errors import ModelError, counted, listing, quote
from screenlang._core.numbers import real_array
from screenlang._core.solution import Solution
from screenlang_backends.runtime.records import Array

from .statement import Statement


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProjectionSolution(Solution):
    """The function nearest to the target. Call it on new points to evaluate it there.

    >>> model.solve()([0, 2]).round(4).tolist()
    [1.0, 1.0]
    """

    _statement: Statement
    _values: Array
    _slopes: Array

    @cached_property
    def table(self) -> pd.DataFrame:
        """The points, the ``value``, and a slope ``d_x`` for each column ``x``."""
        columns = self._statement.columns
        slopes = {f"d_{name}": self._slopes[:, k].copy() for k, name in enumerate(columns)}
        return self._statement.table.assign(value=self._values.copy(), **slopes)

    def __call__(self, points: Any) -> Array:
        """Return the least b-convex function with the fitted values and slopes, at each point."""
        columns = self._statement.columns
        if isinstance(points, pd.Series) and any(c in points for c in columns):
            points = points.to_dict()  # One point, such as a row of a table.
        if isinstance(points, Mapping | pd.DataFrame):
            if missing := [quote(c) for c in columns if c not in points]:
                raise ModelError(f"The new points lack {listing(missing)}. Give every coordinate.")
            parts = [real_array(points[c], "The new points").ravel() for c in columns]
            if len({len(part) for part in parts} - {1}) > 1:
                raise ModelError("The new points' columns differ in length. Make them alike.")
            points = np.column_stack(np.broadcast_arrays(*parts))
        at = real_array(points, "The new points")
        at = np.atleast_2d(at) if len(columns) > 1 or at.ndim > 1 else at.reshape(-1, 1)
        if at.shape[1:] != (len(columns),) or not np.isfinite(at).all():
            raise ModelError(
                f"The new points have shape {at.shape}. "
                f"Give rows of {counted(len(columns), 'finite number')}."
            )
        with np.errstate(all="ignore"):
            return self._statement.coupling.extension(self._values, self._slopes, at)

    def _story(self) -> list[str]:
        problem, kind = self._statement.problem, self._statement.kind
        moved = np.abs(self._values - problem.target).max()
        lines = [
            f"The {kind} function on {counted(len(self._values), 'point')} is within {moved:.4g} "
            "of the target's values."
        ]
        if self._statement.flattens and np.ptp(problem.target):
            lines.append(
                "No gradient is given, so slopes are pulled towards zero. "
                "To fit the values alone, pass gradient_weight=0."
            )
        return lines

    def _views(self) -> Mapping[str, Callable[..., None]]:
        from . import plots

        return {
            "fit": partial(plots.fit, self._statement, self._values, self._slopes),
            "target": partial(plots.target, self._statement.problem),
            "slopes": partial(plots.slopes, self._statement.problem, self._slopes),
        }
