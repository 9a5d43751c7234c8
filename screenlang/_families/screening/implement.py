"""The rents for an allocation that the user gives, or the types that would swap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.errors import (
    InfeasibleError,
    ModelError,
    listing,
    not_finite,
    quoted,
    suggestion,
)
from screenlang._core.numbers import first_cell, first_true, real_array
from screenlang._core.tables import in_row_order, per_row
from screenlang._shared.pairwise.compile import Compiled
from screenlang._shared.pairwise.rents import Cycle, least_rents
from screenlang._shared.pairwise.statement import Statement
from screenlang_backends.runtime.records import Array


def implement(compiled: Compiled, allocation: Any) -> Array:
    statement = compiled.statement
    y = _as_array(statement, allocation)
    outside = np.zeros(len(y)) if statement.outside is None else statement.outside.copy()
    if statement.gain is None:
        return outside
    size = 0.0
    for end in np.lexsort(compiled.natural.position.T)[[0, -1]]:
        gains = statement.evaluate(statement.gain, y, mimicker=[end]) + np.zeros(len(y))
        if (row := first_true(~np.isfinite(gains))) is not None:
            raise ModelError(
                f"The utility is undefined at the allocation of {statement.name(row)}. "
                "Keep the allocation within the bounds."
            )
        size = max(size, np.abs(gains).max())
    try:
        return least_rents(statement, y, outside, compiled.natural.position, 1e-7 * size)
    except Cycle as cycle:
        raise InfeasibleError(
            "No prices implement this allocation. "
            f"If {listing([statement.name(j) for j in cycle.types])} each took the next one's "
            f"allocation, and the last the first's, they would gain {cycle.gain:.4g} in total. "
            "Give each allocation to the type that values it more.",
            list(statement.table.index[cycle.types]),
        ) from None


def _as_array(statement: Statement, allocation: Any) -> Array:
    names, table = statement.names, statement.table
    if isinstance(allocation, Mapping | pd.DataFrame):
        for name in names:
            if name not in allocation:
                raise ModelError(
                    f"The allocation has no column {name!r}.{suggestion(name, allocation)} "
                    f"Give {quoted(names)}."
                )
        y = np.column_stack([per_row(allocation[n], table, f"Column {n!r}") for n in names])
    else:
        y = real_array(in_row_order(allocation, table, "the allocation"), "The allocation")
        y = y[:, None] if y.ndim == 1 else y
    if y.shape != (statement.size, len(names)):
        raise ModelError(
            f"The allocation has shape {y.shape}. "
            f"Give {statement.size:,} rows, one for each type, with the columns {quoted(names)}."
        )
    if cell := first_cell(~np.isfinite(y)):
        row, k = cell
        raise ModelError(
            f"{names[k]!r} is {not_finite(y[row, k])} for {statement.name(row)}. "
            "Give a finite number."
        )
    return y
