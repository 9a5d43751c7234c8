"""From cells to a table: finding the header, and reading numbers in either convention."""

from __future__ import annotations

import functools
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from screenlang._core.errors import ModelError, counted

from .cells import Number, Rows, as_path, read_cells

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan"}
_PATTERNS = {
    point: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} \u00a0\u202f'’]\d{{3}})+|\d+)"
        rf"(\{point}\d*)?|\{point}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file that has a header. The options settle what is ambiguous.

    A column is numeric only if all its cells are, so an id such as 007 or a name such as NA stays
    text.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "types.csv")).write_text("id;income\\n007;1,5\\n")
    ...     sl.read_table(file).to_dict("records")
    [{'id': '007', 'income': 1.5}]
    """
    file = Sheet(as_path(path, "path"), encoding, decimal, sheet)
    file.require_names()
    columns = [[cells[k] for _, cells in file.rows] for k in range(len(file.header))]
    numeric = [k for k, cells in enumerate(columns) if _is_numeric(set(cells) - MISSING)]
    numbers = dict(zip(numeric, file.numbers(numeric), strict=True))
    if numeric and file.header[0] and all(is_number(file.header[k]) for k in numeric):
        logging.getLogger("screenlang").warning(
            "Row %d of %s was taken for the header, though it has numbers. "
            "If it is data, add a header above it.",
            file.header_row,
            file.path,
        )
    table = {
        str(name): _typed(cells, numbers.get(k))
        for k, (name, cells) in enumerate(zip(file.header, columns, strict=True))
    }
    return pd.DataFrame(table)


def _typed(cells: list[str], numbers: list[float] | None) -> pd.Series:
    """Return a column as whole numbers, floats, truth values or text."""
    if numbers is not None:
        whole = all(map(_is_whole, cells, numbers))
        return pd.Series(numbers).astype(int if whole else float)
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return pd.Series([cell.lower() == "true" for cell in cells])
    return pd.Series([str(cell) or None for cell in cells], dtype=None if any(cells) else float)


def _is_whole(cell: str, value: float) -> bool:
    """Three digits after a mark may be thousands. Any other count shows decimals."""
    has_decimals = re.search(r"[eE]|[.,](\d{0,2}|\d{4,})$", cell)
    return value % 1 == 0 and abs(value) < 1e15 and not has_decimals


@functools.lru_cache(maxsize=65536)
def _readings(cell: str) -> tuple[float | None, ...]:
    """Return the number with a decimal point and with a decimal comma, or None where it is none."""
    text = cell.replace("−", "-")

    def reading(point: str) -> float | None:
        if not _PATTERNS[point].fullmatch(text):
            return None
        return float(re.sub(rf"[^\deE+\-{point}]", "", text).replace(",", "."))

    return reading("."), reading(",")


def is_number(cell: str) -> bool:
    return _readings(cell) != (None, None)


def _is_numeric(cells: set[str]) -> bool:
    """Leading zeros, or more digits than a float holds, mark an identifier."""
    identifiers = any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)
    return bool(cells) and all(map(is_number, cells)) and not identifiers


class Sheet:
    """A header, and rows of as many cells, each with its number in the file."""

    def __init__(
        self, path: Path, encoding: str | None, decimal: str | None, sheet: str | None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ModelError(f"decimal is {decimal!r}. Give '.' or ','.")
        self.path, self._decimal = path, decimal
        rows, self._separator = read_cells(path, encoding, sheet)
        rows = self._below_the_title(rows)
        if len(rows) < 2:
            raise ModelError(
                f"{path} has no rows under a header. Give a header, and then the data."
            )
        self.header_row, header = rows[0]
        self.rows = rows[1:]
        width = _reach(header)
        for number, cells in self.rows:
            if len(cells) < width or any(cells[width:]):
                count = max(_reach(cells), min(len(cells), width))
                raise self.error(
                    number,
                    f"there are {counted(count, 'cell')}, and the header has {width}. "
                    "Check its separators, and that every column has a name.",
                )
        used = [k for k in range(width) if header[k] or any(cells[k] for _, cells in self.rows)]
        self.header = [header[k] for k in used]
        self.rows = [(number, [cells[k] for k in used]) for number, cells in self.rows]

    def require_names(self) -> None:
        """Refuse a header with a repeated name, or with none for any column but the first."""
        for name, count in Counter(self.header).items():
            if name and count > 1:
                raise self.error(self.header_row, f"two columns are called {name!r}. Rename one.")
        if not all(self.header[1:]):
            raise self.error(self.header_row, "a column has no name. Give it one.")

    def allow_no_header(self, column: int) -> None:
        """Count the first row as data if it has a number in this column."""
        if is_number(self.header[column]):
            self.rows.insert(0, (self.header_row, self.header))

    def error(self, row: int, text: str) -> ModelError:
        return ModelError(f"{self.path}, row {row}: {text}")

    def _below_the_title(self, rows: Rows) -> Rows:
        """Drop the first rows, where they are too short for a header and one follows them."""
        widths = Counter(_reach(cells) for _, cells in rows[:200])
        width = max(widths, key=lambda w: (widths[w], w), default=0)
        start = next((k for k, (_, cells) in enumerate(rows) if _reach(cells) >= width), 0)
        if start == 0:
            return rows
        number, header = rows[start]
        above = [cells for _, cells in rows[:start]]
        below = [cells for _, cells in rows[start + 1 : start + 200]]
        worded = not any(map(is_number, header))
        # Only words over a column of numbers prove that a row is the header.
        proved = worded and any(
            header[k] not in MISSING
            and (column := {cells[k] for cells in below if k < len(cells)} - MISSING)
            and all(map(is_number, column))
            for k in range(width)
        )
        # One cell above a row of numbers may be the header of a column with decimal commas.
        single_cells = all(sum(map(bool, cells)) == 1 for cells in above)
        alone = single_cells and not all(map(is_number, header[:width]))
        # A row that is one cell short may be a header with no name for the rows' labels.
        short = all(_reach(cells) < width - 1 for cells in above)
        if not (proved or alone or (short and (worded or number > rows[start - 1][0] + 1))):
            return rows
        logging.getLogger("screenlang").log(
            logging.INFO if proved else logging.WARNING,
            "Row %d of %s was taken for the header, and what is above it for a title.",
            number,
            self.path,
        )
        return rows[start:]

    def numbers(self, columns: Iterable[int]) -> list[list[float]]:
        """Return columns as numbers, with NaN where missing. They share one decimal mark."""
        columns = list(columns)
        with_comma = self._decimal_mark(columns) == ","

        def value(cell: str) -> float:
            if cell in MISSING:
                return math.nan
            return float(cell) if isinstance(cell, Number) else _readings(cell)[with_comma] or 0.0

        return [[value(cells[k]) for _, cells in self.rows] for k in columns]

    def _decimal_mark(self, columns: list[int]) -> str:
        """Return the mark that was given or that some cell proves, and refuse to guess it."""
        proofs: dict[str, tuple[int, str]] = {}
        doubts: list[tuple[int, str]] = []
        for number, cells in self.rows:
            for k in columns:
                if (cell := cells[k]) in MISSING or isinstance(cell, Number):
                    continue
                point, comma = _readings(cell)
                if point is None and comma is None:
                    fact = f"{cell[:40]!r} under {self.header[k]!r} is not a number"
                    raise self.error(number, f"{fact}. Correct it.")
                if point is None or comma is None:
                    proofs.setdefault("," if point is None else ".", (number, cell))
                elif not doubts and point != comma and ("," in cell or self._separator == ";"):
                    doubts.append((number, cell))
        mark = self._decimal or next(iter(proofs), ".")
        for proved, (number, cell) in proofs.items():
            if proved != mark:
                fact = f"{cell!r} does not fit the decimal mark {mark!r}"
                raise self.error(number, f"{fact}. Use one mark throughout.")
        if doubts and not (proofs or self._decimal):
            number, cell = doubts[0]
            fact = f"{cell!r} could have decimals or thousands"
            raise self.error(number, f"{fact}. Give the decimal mark, as '.' or ','.")
        return mark


def _reach(cells: list[str]) -> int:
    """Return a row's width without its empty cells at the end."""
    return next((k + 1 for k in reversed(range(len(cells))) if cells[k]), 0)
