"""Writing results. A file is replaced whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from screenlang._core.errors import ModelError


def require_writable(path: Path) -> None:
    """Refuse a destination before any time is spent on what is to go there."""
    if path.is_dir():
        raise ModelError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise ModelError(f"There is no folder {path.parent} to write {path.name} in. Create it.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of ``path`` if the block succeeds."""
    target = path.resolve()
    if path.exists() and not path.is_file():  # A pipe or a device cannot be swapped.
        yield path
        return
    scratch = target.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        scratch.unlink(missing_ok=True)


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if risky else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its row labels unless they only count the rows."""
    labelled = not table.index.equals(pd.RangeIndex(len(table)))
    table = table.reset_index(allow_duplicates=True) if labelled else table
    safe = table.astype(object).map(_as_text).rename(columns=_as_text)
    with replacing(path) as scratch:
        safe.to_csv(scratch, index=False)
