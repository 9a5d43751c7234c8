"""A sweep's finished rows on disk. The manual has the format. Every version must stay readable."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, BinaryIO

import pandas as pd

from screenlang._core.errors import ModelError
from screenlang._files.writing import require_writable

FORMAT, VERSION = "screenlang sweep", 1

Row = dict[str, Any]


def fingerprint(points: list[Row], settings: Row) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):  # Its repr leaves rows out.
            return value.to_csv()
        if isinstance(value, FunctionType) and "<" in value.__qualname__:  # Many share that name.
            code = value.__code__
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = code.co_code, code.co_consts, code.co_names, value.__defaults__, held
            return re.sub(r" at 0x[^>]*", "", repr(parts))
        if hasattr(value, "tolist"):
            return value.tolist()
        return getattr(value, "__qualname__", None) or repr(value)

    text = json.dumps([settings, points], sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()


@contextlib.contextmanager
def opened(
    path: Path, points: list[Row], settings: Row
) -> Iterator[tuple[dict[int, Row], Callable[[int, Row], None]]]:
    """Yield the finished rows, and a function that stores another."""
    require_writable(path)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "points": len(points),
        "fingerprint": fingerprint(points, settings),
    }
    with _as_model_error(path):
        file = path.open("a+b", buffering=0)

    def write(record: Row) -> None:
        with _as_model_error(path):
            if file.write(line := _line(record)) != len(line):
                raise OSError(0, "The disk is full")

    with file:
        _lock(file, path)
        file.seek(0)
        rows, length = _read(file, path, header)
        file.truncate(length)
        if not length:
            write(header)
        yield rows, lambda row, result: write({"row": row, "result": result})
        os.fsync(file.fileno())


def _line(record: Row) -> bytes:
    return json.dumps(record).encode() + b"\n"


@contextlib.contextmanager
def _as_model_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(
            f"Cannot write {path}: {error.strerror}. Choose another checkpoint."
        ) from None


def _lock(file: BinaryIO, path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ModelError(
                f"Another sweep is writing {path}. Wait for it, or choose another checkpoint."
            ) from None
        except OSError:  # Some network drives have no locks.
            return


def _read(file: BinaryIO, path: Path, header: Row) -> tuple[dict[int, Row], int]:
    """Return the rows, and the bytes that they take. A last line cut short does not count."""
    remedy = "It was left as it is. Choose another checkpoint, or delete it to start again."
    first = file.readline(1000)
    if first != _line(header) and _line(header).startswith(first):
        return {}, 0
    try:
        found = json.loads(first)
        version = found["version"] if found["format"] == FORMAT and first.endswith(b"\n") else None
    except (ValueError, KeyError, TypeError):
        version = None
    if version is None:
        raise ModelError(f"{path} is not a sweep's checkpoint. {remedy}")
    if version != VERSION:
        raise ModelError(
            f"{path} has format version {version!r}, from a later screenlang. Upgrade to read it."
        )
    if found != header:
        raise ModelError(
            f"{path} is from a sweep with other parameters, or another backend or tol. {remedy}"
        )
    rows, length = {}, len(first)
    for number, line in enumerate(file.read().split(b"\n")[:-1], 2):
        try:
            record = json.loads(line)
            rows[range(header["points"])[record["row"]]] = dict(record["result"])
        except (ValueError, LookupError, TypeError):
            raise ModelError(
                f"Line {number} of {path} is damaged. "
                "Delete that line, and its point is solved again."
            ) from None
        length += len(line) + 1
    return rows, length
