"""Reading a market's tables: aligning labels, validating entries, and keeping compact copies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from screenlang._core.errors import ModelError, listing, not_finite, quote, quoted
from screenlang._core.numbers import first_true, real_array
from screenlang_backends.families.markets.problem import row_blocks
from screenlang_backends.runtime.memory import too_large
from screenlang_backends.runtime.records import Array


@dataclass(frozen=True, eq=False)
class Side:
    """The agents, or the goods of one kind. ``named`` says that the user gave the labels."""

    noun: str
    labels: pd.Index
    named: bool

    def __len__(self) -> int:
        return len(self.labels)

    def name(self, position: Any) -> str:
        return f"{self.noun} {quote(self.labels[position])}"

    def names(self, positions: Any) -> str:
        shown = quoted(self.labels[positions])
        return f"{self.noun}s {shown}" if len(positions) > 1 else f"{self.noun} {shown}"

    def order(self, labels: pd.Index, what: str) -> Any:
        """Return where each of this side's labels stands among ``labels``."""
        if labels.equals(self.labels):
            return slice(None)
        _require_unique(labels, self.noun, what)
        at = labels.get_indexer(self.labels)
        if len(labels) == len(self) and (at >= 0).all():
            return at
        if len(labels) == len(self) and not self.named:
            return slice(None)
        missing = self.labels[at < 0]
        extra = labels[~labels.isin(self.labels)]
        faults = [
            f"{verb} {quoted(found)}"
            for verb, found in (("lacks", missing), ("has", extra))
            if len(found)
        ]
        raise ModelError(
            f"The {self.noun}s of {what} do not match those of utility: "
            f"it {', and '.join(faults)}. Use the same labels in both."
        )

    def vector(self, given: Any, what: str) -> Array:
        """Return a finite number for each member, from one number, a list or labelled values."""
        given = pd.Series(given) if isinstance(given, Mapping) else given
        values = real_array(given, what)
        values = values[self.order(given.index, what)] if isinstance(given, pd.Series) else values
        if values.shape not in ((), (len(self),)):
            raise ModelError(
                f"{what} has shape {values.shape}, and there are {len(self):,} {self.noun}s. "
                f"Give one number for each {self.noun}."
            )
        values = values + np.zeros(len(self))
        if (k := first_true(~np.isfinite(values))) is not None:
            remedy = "Give a finite number"
            if what == "capacity" and values[k] == np.inf:
                remedy += ": as many seats as agents never run out"
            raise ModelError(f"{what} is {_shown(values[k])} for {self.name(k)}. {remedy}.")
        return values


def side(noun: str, size: int, candidates: list[Any]) -> Side:
    """Take the labels from the first candidate index of the right length that has any."""
    for labels in candidates:
        if labels is not None and len(labels) == size and not labels.equals(pd.RangeIndex(size)):
            if labels is not candidates[0] and set(labels) == set(range(size)):
                continue  # These only put the default labels in another order.
            _require_unique(labels, noun, "the market")
            return Side(noun, labels.copy(), True)
    return Side(noun, pd.RangeIndex(size), candidates[0] is not None)


def _require_unique(labels: pd.Index, noun: str, what: str) -> None:
    if labels.has_duplicates:
        twice = quote(labels[labels.duplicated()][0])
        raise ModelError(f"Two {noun}s of {what} are called {twice}. Give each its own label.")


def _shown(value: float) -> str:
    return f"negative ({value:g})" if np.isfinite(value) else not_finite(float(value))


def _is_sparse(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def as_array(given: Any, what: str) -> Any:
    """Return a NumPy or sparse array of real numbers, without a copy where that is possible."""
    if isinstance(given, pd.DataFrame) and given.size and all(map(_is_sparse, given.dtypes)):
        return sp.csr_array(given.sparse.to_coo())
    if sp.issparse(given):
        if given.dtype.kind in "biuf":
            return given
        raise ModelError(f"{what} must be real numbers, not {given.dtype}. Convert them first.")
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    plain = given.to_numpy() if isinstance(given, pd.DataFrame) else given
    if isinstance(plain, np.ndarray) and plain.dtype.kind in "biuf":
        return np.asarray(plain)
    try:
        return real_array(given, what)
    except ModelError:
        if isinstance(given, pd.DataFrame) and isinstance(given.iat[0, 0], str):
            column = quote(given.columns[0])
            raise ModelError(
                f"{what} must be real numbers, and its column {column} has text. "
                f"If those are the agents' names, use .set_index({column})."
            ) from None
        raise


def aligned(given: Any, sides: list[Side], what: str) -> Any:
    """Return a table of agents by goods, in the sides' order."""
    table = as_array(given, what)
    shape = tuple(map(len, sides))
    if isinstance(given, pd.DataFrame) and len(sides) == 2:
        agents = set(sides[0].labels)
        if sides[0].named and agents == set(given.columns) != set(given.index):
            raise ModelError(
                f"{what} has the agents as its columns. Transpose it: it must be agents by goods."
            )
        table = table[sides[0].order(given.index, what)][:, sides[1].order(given.columns, what)]
    if table.shape != shape:
        turned = " Transpose it." if table.shape == shape[::-1] else ""
        raise ModelError(
            f"{what} has shape {table.shape}.{turned} It must be agents by goods: {shape}."
        )
    return table


def compact(table: Any, sides: list[Side], what: str, narrow: bool = True) -> Any:
    """Return a private copy with a row per agent, refusing any entry that is not a number ≥ 0.

    With ``narrow``, a large table of small whole numbers takes a byte for each.
    """
    shape = table.shape

    def refuse(at: tuple[Any, ...], value: float) -> None:
        agent, *goods = (members.name(k) for members, k in zip(sides, at, strict=False))
        where = f"{agent} and {listing(goods)}" if goods else agent
        raise ModelError(
            f"{what} is {_shown(value)} for {where}. Give a finite number of at least 0."
        )

    if sp.issparse(table):
        flat = sp.csr_array(table.reshape((shape[0], -1)), dtype=float, copy=True)
        flat.sum_duplicates()
        if (k := first_true(~((flat.data >= 0) & (flat.data < np.inf)))) is not None:
            row = np.searchsorted(flat.indptr, k, side="right") - 1
            refuse((row, *np.unravel_index(flat.indices[k], shape[1:])), flat.data[k])
        flat.eliminate_zeros()
        return flat
    small = narrow
    blocks = list(row_blocks(shape[0], table.size // shape[0]))
    for rows in blocks if table.dtype not in (np.uint8, np.bool_) else ():
        block = table[rows]
        if not (block.min() >= 0 and block.max() < np.inf):
            at = np.argwhere(~((block >= 0) & (block < np.inf)))[0]
            refuse((rows.start + at[0], *at[1:]), float(block[tuple(at)]))
        small = small and block.max() < 256 and bool((block.astype(np.uint8) == block).all())
    floats = np.float32 if narrow and table.dtype == np.float32 else float
    dtype = np.dtype(np.uint8 if small else floats)
    if reason := too_large(table.size * dtype.itemsize, f"A copy of {what}"):
        raise ModelError(f"{reason}. Pass a sparse array, or whole numbers below 256.")
    copy = np.array(table, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy


def same_layout(first: Any, second: Any) -> tuple[Any, Any]:
    """Make two tables both dense, or both sparse with one pattern."""
    if not (sp.issparse(first) and sp.issparse(second)):
        a, b = (table.toarray() if sp.issparse(table) else table for table in (first, second))
        return a, b
    both = sp.csr_array(first + 1j * second)  # As complex numbers, they share a pattern.
    a, b = (
        sp.csr_array((part.copy(), both.indices, both.indptr), both.shape)
        for part in (both.data.real, both.data.imag)
    )
    return a, b
