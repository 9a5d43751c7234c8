"""A market from files of ratings and capacities."""

from __future__ import annotations

import copy
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.errors import ModelError, listing
from screenlang._core.numbers import first_cell, first_true
from screenlang._families.markets.model import Market

from .cells import MOST_CELLS
from .tables import MISSING, Sheet, is_number

_AGENT, _GOOD, _RATING = (
    re.compile(rf"({words})s?([ _]?(id|name))?", re.I)
    for words in (
        "agent|student|person|applicant|worker|buyer|user|respondent|participant|who",
        "good|item|object|project|course|school|room|job|house",
        "rating|score|value|utility|utilities|preference",
    )
)
_RANK = re.compile(r"(.*[ _])?(rank|ranking|choice|priority|position)s?", re.I)
_SEATS = re.compile(r"capacity|capacities|seats|places|quota|supply", re.I)
_SUMMARY = re.compile(r"(grand |row |column )?(total|sum|mean|average)s?:?", re.I)
_ID = re.compile(r"(.*[ _])?id", re.I)
_LABEL = re.compile(r"(.*[ _])?(id|name)s?|.*\\.*", re.I)


@dataclass(frozen=True)
class Reading:
    """How to read the files. ``empty`` is what an empty cell or a missing row stands for."""

    layout: str | None = None
    empty: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def market(self, ratings: Path, goods_ratings: Path | None, capacity: Path | None) -> Market:
        utility = self._ratings(ratings)
        theirs = None
        seats: Any = None
        if goods_ratings:
            theirs = self._ratings(goods_ratings)
            if _shared(theirs.T, utility) > _shared(theirs, utility):
                theirs = theirs.T
            rows = _order(theirs.index, utility.index, goods_ratings, ratings, "agent")
            columns = _order(theirs.columns, utility.columns, goods_ratings, ratings, "good")
            theirs = theirs.to_numpy()[np.ix_(rows, columns)]
        if capacity and str(capacity).isdecimal() and not capacity.exists():
            seats = float(str(capacity))
        elif capacity:
            seats = self._capacities(capacity)
            rows = _order(seats.index, utility.columns, capacity, ratings, "good")
            seats = seats.to_numpy()[rows]
        return Market(utility, goods_utility=theirs, capacity=seats)

    def _open(self, path: Path) -> Sheet:
        return Sheet(path, self.encoding, self.decimal, self.sheet)

    def _capacities(self, path: Path) -> pd.Series:
        file = self._open(path)
        if len(file.header) != 2:
            raise file.error(
                file.header_row, "capacities need two columns. Give the good, and then its seats."
            )
        file.allow_no_header(1)
        good, count = (1, 0) if _SEATS.fullmatch(file.header[0]) else (0, 1)
        (seats,) = file.numbers([count])
        if (k := first_true(~(np.array(seats) >= 0))) is not None:
            raise file.error(
                file.rows[k][0], "the capacity is missing or negative. Give a number of at least 0."
            )
        return pd.Series(seats, _labels(file, [good])[0])

    def _ratings(self, path: Path) -> pd.DataFrame:
        file = self._open(path)
        if len(file.header) < 2:
            raise file.error(
                file.header_row,
                "there is only one column. Give a column of agents, and one for each good.",
            )
        layout = self.layout or _layout(file)
        if layout == "matrix" and not self.layout:
            _require_header(file)
        table, lines = _from_rows(file) if layout == "rows" else _from_matrix(file)
        if self.empty is not None:
            table = table.fillna(self.empty)
        if cell := first_cell(~(table >= 0).to_numpy()):
            whose = f"the rating of {table.columns[cell[1]]!r} for {table.index[cell[0]]!r}"
            fact = f"is {table.iat[cell]:g}. Give ratings of at least 0."
            if np.isnan(table.iat[cell]):
                fact = "is missing. Fill it in, or say what it stands for, as with --empty 0."
            raise file.error(lines[cell], f"{whose} {fact}")
        return table


def _layout(file: Sheet) -> str:
    """Tell "rows" of agent, good and rating from a "matrix", or refuse to guess."""
    if len(file.header) != 3:
        return "matrix"
    agent, good, rating = _named(file)
    # "Ratings" in the corner may only be a matrix's caption.
    if rating or (good is not None and (agent, rating) != (None, None)):
        return "rows"
    rows = [cells for _, cells in file.rows]
    if is_number(file.header[2]):
        rows.append(file.header)
    agents, seconds = ({cells[k] for cells in rows} for k in (0, 1))
    if not any(is_number(cell) for cell in seconds) and seconds - MISSING:
        return "rows"
    if len(agents) == len(rows):
        return "matrix"
    if len(agents) * len(seconds) == len(rows) and len(seconds) > 1:
        return "rows"
    raise file.error(
        file.header_row,
        "this could be rows of agent, good and rating, or a matrix of two goods with an agent "
        "repeated. Call the last column 'rating', or give --layout.",
    )


def _named(file: Sheet) -> list[int | None]:
    """Return the columns of the agent, the good and the rating, where one name shows each."""
    found = (
        [k for k, name in enumerate(file.header) if role.fullmatch(name)]
        for role in (_AGENT, _GOOD, _RATING)
    )
    return [columns[0] if len(columns) == 1 else None for columns in found]


def _require_header(file: Sheet) -> None:
    """Refuse a matrix whose first row could as well be an agent's ratings."""
    corner, *goods = file.header
    if not corner or any(role.fullmatch(corner) for role in (_AGENT, _GOOD, _RATING, _LABEL)):
        return
    if not all(is_number(cell) or cell in MISSING for cell in goods):
        return
    first = copy.copy(file)
    first.rows = [(file.header_row, file.header), *file.rows]
    values = np.nan_to_num(first.numbers(range(1, len(file.header))))
    counting = len(goods) > 5 and (np.diff(values[:, 0]) == 1).all()
    if not counting and values[:, 0].max() <= 10 * values[:, 1:].max():
        raise file.error(
            file.header_row,
            f"this could be the goods' names, or the ratings of {corner!r}. "
            "Add a header above it, or give --layout matrix if it is one.",
        )


def _labels(file: Sheet, columns: Sequence[int]) -> list[list[str]]:
    """Return columns of names, which together must tell the rows apart."""
    seen: dict[tuple[str, ...], int] = {}
    for number, cells in file.rows:
        label = tuple(str(cells[k]) for k in columns)
        if _SUMMARY.fullmatch(label[0]):
            raise file.error(
                number, f"{label[0]!r} looks like a row of totals. Delete it, or rename it."
            )
        if _SEATS.fullmatch(label[0]):
            raise file.error(number, "these look like capacities. Move them to --capacity's file.")
        if not all(label):
            raise file.error(number, "a name is missing. Fill it in, or delete the row.")
        if seen.setdefault(label, number) != number:
            raise file.error(
                number, f"{' with '.join(map(repr, label))} is also on row {seen[label]}. Keep one."
            )
    return [[str(cells[k]) for _, cells in file.rows] for k in columns]


def _from_matrix(file: Sheet) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the ratings, and the line of the file that each is on."""
    file.require_names()
    goods = [str(name) for name in file.header[1:]]
    for name in goods:
        if any(role.fullmatch(name) for role in (_SUMMARY, _SEATS)) or _ID.fullmatch(name):
            raise file.error(
                file.header_row, f"{name!r} does not look like a good. Delete it, or rename it."
            )
    agents = pd.Index(_labels(file, [0])[0], name="agent")
    table = pd.DataFrame(np.transpose(file.numbers(range(1, len(file.header)))), agents, goods)
    return table, np.broadcast_to([[number] for number, _ in file.rows], table.shape)


def _from_rows(file: Sheet) -> tuple[pd.DataFrame, np.ndarray]:
    if len(file.header) != 3:
        raise file.error(
            file.header_row,
            "rows of ratings need three columns. Give the agent, the good and the rating.",
        )
    file.allow_no_header(2)
    named = [None] * 3 if is_number(file.header[2]) else _named(file)
    others = (k for k in range(3) if k not in named)
    order = [next(others) if k is None else k for k in named]
    if _RANK.fullmatch(name := file.header[order[2]]):
        logging.getLogger("screenlang").warning(
            "%s: %r is read as a rating, so a higher number is better. If 1 is the first choice, "
            "turn the ranks into ratings first.",
            file.path,
            name,
        )
    of_agents, of_goods = _labels(file, order[:2])
    i, agents = pd.factorize(pd.Index(of_agents))
    j, goods = pd.factorize(pd.Index(of_goods))
    if len(agents) * len(goods) > MOST_CELLS:
        raise ModelError(
            f"{file.path} has {len(agents):,} agents and {len(goods):,} goods, "
            f"and the limit is {MOST_CELLS:,} pairs. Give sl.Market a sparse array instead."
        )
    values = np.full((len(agents), len(goods)), np.nan)
    numbers = np.array([number for number, _ in file.rows])
    # A rating that is left out is blamed on its agent's first line.
    lines = numbers[np.unique(i, return_index=True)[1]][:, None] + np.zeros(len(goods), int)
    values[i, j] = file.numbers(order[2:])[0]
    lines[i, j] = numbers
    return pd.DataFrame(values, agents.rename("agent"), goods), lines


def _keys(labels: pd.Index) -> pd.Index:
    """Let 1.0 in one file be 1 in another, unless that would merge two labels."""
    keys = labels.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    return keys if keys.is_unique else labels


def _shared(table: pd.DataFrame, other: pd.DataFrame) -> int:
    return sum(
        int(_keys(ours).isin(_keys(theirs)).sum())
        for ours, theirs in zip(table.axes, other.axes, strict=True)
    )


def _order(given: pd.Index, wanted: pd.Index, path: Path, ratings: Path, noun: str) -> np.ndarray:
    """Return where each ``wanted`` label stands among the ``given``, which must be the same."""
    both_ways = [(wanted, given, ratings, path), (given, wanted, path, ratings)]
    for ours, theirs, has, lacks in both_ways:
        if strays := [repr(label) for label in ours[~_keys(ours).isin(_keys(theirs))]]:
            raise ModelError(
                f"{has} has the {noun} {listing(strays)}, and {lacks} does not. "
                "Use the same names in both."
            )
    return _keys(given).get_indexer(_keys(wanted))
