"""The allocation that does most for the worst-off player. It shows whether all can gain at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from screenlang_backends.linalg.linear_program import LinearProgram
from screenlang_backends.runtime.records import Array, Control

from .columns import Columns, Rows
from .pricing import Pricer
from .problem import MarketProblem


class MaxMin(NamedTuple):
    """The least gain, as a share of the span, with its levels and multipliers."""

    least: float
    columns: Columns
    x: Array
    y: Array


def max_min(problem: MarketProblem, control: Control) -> MaxMin | None:
    """Generate columns until the least gain is clearly positive, or cannot be raised."""
    rows = Rows(problem)
    pricer = Pricer(rows)
    program = LinearProgram()
    players = len(rows.power)
    program.add_rows(sp.csr_array((len(rows.limit), 0)), -np.inf, rows.limit)
    least_gain = np.arange(len(rows.limit)) >= rows.resources
    program.add_columns(1.0 * least_gain[:, None], players, -np.inf, np.inf)
    new, keys = pricer.first_columns()[0], np.empty(0, np.int64)
    while True:
        program.add_columns(new.matrix, 0.0, 0.0, new.upper)
        keys = np.r_[keys, new.keys]
        if program.solve(control) != "optimal":
            return None
        x, y = program.solution()
        more = pricer(np.maximum(y, 0), np.sort(keys), 3, 1e-9)[0] if x[0] < 1e-6 else keys[:0]
        if not len(more):
            return MaxMin(x[0], Columns(rows, keys), x[1:], np.maximum(y, 0))
        new = Columns(rows, more)
