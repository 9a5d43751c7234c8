"""The least rents that implement an allocation.

These are longest paths in the mimicking graph, so they exist exactly when no cycle has a positive
total gain (Rochet 1987).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from screenlang_backends.records import Array, Index
from screenlang_backends.screening.problem import tiles
from screenlang_backends.screening.working_set import WorkingSet, neighbouring_pairs

from .._errors import InfeasibleError, ModelError, listing, not_finite, quoted, suggestion
from .._numbers import first_cell, first_true, real_array
from .._tables import in_row_order, per_row
from .compile import Compiled
from .statement import Statement


class Cycle(Exception):
    """Each of ``types`` takes the next one's allocation, and together they gain ``gain``."""

    def __init__(self, types: list[int], gain: float) -> None:
        self.types, self.gain = types, gain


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


def least_rents(
    statement: Statement, y: Array, outside: Array, position: Array, tolerance: float
) -> Array:
    """Return the smallest U ≥ ``outside`` with U[i] − U[j] ≥ gain(i, j, y[j]), or raise ``Cycle``.

    A cycle that gains under ``tolerance`` per type is rounding in the allocation, and is forgiven.
    """
    if statement.gain is None:
        return outside.copy()
    pairs = neighbouring_pairs(statement.pairs, position)
    slack = 1e-8 * tolerance
    while True:
        gains = statement.evaluate(statement.gain, y, pairs.owner, pairs.mimicker)
        try:
            rents = _longest_paths(pairs, gains + np.zeros(len(pairs)) - slack, outside)
        except Cycle as cycle:
            each = cycle.gain / len(cycle.types) + slack
            if each > tolerance:
                raise Cycle(cycle.types, each * len(cycle.types)) from None
            slack = 2 * each
            continue
        larger = pairs | _best_lies(statement, y, rents, 2 * slack)
        if len(larger) == len(pairs):
            return rents
        pairs = larger


def _best_lies(statement: Statement, y: Array, rents: Array, slack: float) -> WorkingSet:
    """Pair each type that would gain over ``slack`` with the type that it would best mimic."""
    assert statement.gain is not None
    best = rents + slack
    target = np.full(len(rents), -1)
    for owner, mimicker in tiles(len(rents)) if statement.pairs.listed is None else ():
        offers = statement.evaluate(statement.gain, y, owner, mimicker) + rents[owner]
        offers = np.where(statement.pairs.allows(owner, mimicker), offers, -np.inf)
        columns = np.flatnonzero(offers.max(axis=0) > best[mimicker[0]])
        rows = offers[:, columns].argmax(axis=0)
        liars = mimicker[0, columns]
        best[liars] = offers[rows, columns]
        target[liars] = owner[rows, 0]
    return WorkingSet.of(len(rents), target[target >= 0], np.flatnonzero(target >= 0))


def _longest_paths(pairs: WorkingSet, gains: Array, outside: Array) -> Array:
    """Run Bellman-Ford, following each round's choices to their ends by pointer doubling."""
    size, rents = pairs.size, outside.copy()
    parent, step = np.arange(size), np.zeros(size)
    while True:
        offers = rents[pairs.owner] + gains
        best = rents + 4e-16 * (np.abs(rents) + np.abs(gains).max(initial=0.0)) * np.log2(2 * size)
        improving = np.flatnonzero(offers > best[pairs.mimicker])
        if not len(improving):
            return rents
        improving = improving[np.argsort(offers[improving])]
        chosen = np.full(size, -1)
        np.maximum.at(chosen, pairs.mimicker[improving], np.arange(len(improving)))
        movers = np.flatnonzero(chosen >= 0)
        edges = improving[chosen[movers]]
        parent[movers] = pairs.owner[edges]
        step[movers] = gains[edges]
        root, total = parent.copy(), step.copy()
        for _ in range(size.bit_length()):
            root, total = root[root], total + total[root]
        if (looping := root[parent[root] != root]).size:
            raise _cycle_through(int(looping[0]), parent, step)
        rents = np.maximum(rents, outside[root] + total)
        np.maximum.at(rents, movers, offers[edges])


def _cycle_through(first: int, parent: Index, step: Array) -> Cycle:
    types = [first]
    while parent[types[-1]] != first:
        types.append(int(parent[types[-1]]))
    lowest = types.index(min(types))
    return Cycle(types[lowest:] + types[:lowest], float(step[types].sum()))
