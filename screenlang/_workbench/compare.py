"""Running one model on many backends."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.errors import ModelError, describe, status_of
from screenlang._core.model import Model
from screenlang._core.numbers import real_number
from screenlang._core.own_backends import REGISTERED, backends_of
from screenlang._core.progress import progress_bar
from screenlang._core.solution import SOLVED, Figure, html_block
from screenlang._core.solve import matching, validate_limits
from screenlang_backends.runtime.isolation import Stopped, isolated
from screenlang_backends.runtime.memory import memory_limit as machine_limit

Row = dict[str, Any]

_COLUMNS = [
    "backend",
    "status",
    "objective",
    "gap",
    "violation",
    "build_seconds",
    "compile_seconds",
    "solve_seconds",
    "iterations",
    "note",
]
_GRACE = 5.0  # Seconds beyond the limit, for a backend to load and to hand in what it has.


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """``table`` has a row per backend. ``agree`` says that two or more solved, and all alike.

    >>> comparison.table.status.tolist()
    ['optimal', 'optimal']
    """

    table: pd.DataFrame
    agree: bool
    _errors: list[float]

    def _verdict(self) -> str:
        solved = self.table.status.isin(SOLVED).sum()
        if solved < 2:
            return "Fewer than two backends solved the model, so there is nothing to compare."
        verb = "agree" if self.agree else "do not agree"
        return f"The {solved} backends that solved the model {verb}."

    def __repr__(self) -> str:
        table = self.table.drop(columns="note").to_string(
            index=False,
            na_rep="",
            float_format="{:.3g}".format,
            formatters={"objective": "{:.9g}".format},
        )
        notes = [f"{row.backend}: {row.note}" for row in self.table.itertuples() if row.note]
        return "\n".join([table, *notes, self._verdict()])

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, na_rep="", float_format="{:.7g}".format)
        return html_block(f"<p>{self._verdict()}</p>{table}")

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw each backend's error, as our check found it, against its time.

        >>> comparison.plot().axes[0].get_xlabel()
        'seconds to solve'
        """
        from screenlang._core.plotting import draw

        return draw(partial(_error_against_time, self), ax, {})


def _error_against_time(comparison: Comparison, ax: Any) -> None:
    from screenlang._core.plotting import plain

    for row, error in zip(comparison.table.itertuples(), comparison._errors, strict=True):
        if math.isfinite(error):
            marker = "x" if row.status == "inaccurate" else "o"
            ax.loglog(row.solve_seconds, max(error, 1e-16), marker, label=plain(row.backend))
    ax.set(xlabel="seconds to solve", ylabel="relative error, as checked", title="Backends")
    if ax.lines:
        ax.legend()


def compare(
    model: Model[Any],
    backends: Iterable[str] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 60,
    *,
    memory_limit: float | None = None,
) -> Comparison:
    """Solve a model on each backend in turn, each in a process of its own.

    ``time_limit`` is in seconds and ``memory_limit`` in gigabytes, for each backend.

    >>> comparison = sl.compare(sl.Market([[3, 1], [2, 1]]), ["interior", "pdhg"])
    >>> comparison.agree
    True
    """
    if not isinstance(model, Model):
        raise ModelError(
            f"model is a {type(model).__name__}. Give a model such as sl.Screening(...)."
        )
    validate_limits(tol, time_limit)
    memory = _bytes_allowed(memory_limit)
    names = _names(model, backends)
    rows: list[Row] = []
    with progress_bar(None) as show, np.errstate(all="ignore"):
        for name in names:
            show(name)
            rows.append({"backend": name} | _row(model, name, tol, time_limit, memory))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"iterations": "Int64"})
    return Comparison(table, _agree(rows, tol), [row.get("error", math.inf) for row in rows])


def _bytes_allowed(memory_limit: float | None) -> float:
    if memory_limit is None:
        return machine_limit()
    if real_number(memory_limit, "memory_limit") <= 0:
        raise ModelError(f"memory_limit is {memory_limit}. Give a positive number of gigabytes.")
    return 1e9 * memory_limit


def _names(model: Model[Any], backends: Any) -> list[str]:
    if backends is None:
        return [backend.name for backend in backends_of(model)]
    if not isinstance(backends, Iterable):
        raise ModelError(f"backends is {backends!r:.40}. Give a list of names, such as ['pdhg'].")
    names = [backends] if isinstance(backends, str) else list(dict.fromkeys(backends))
    for name in names:
        if name != "auto":
            matching(model, name)  # Refuses an unknown name before any time is spent.
    return names


def _agree(rows: list[Row], tol: float) -> bool:
    solved = [row for row in rows if row["status"] in SOLVED]
    if len(solved) < 2:
        return False
    spread = np.ptp([row["objective"] for row in solved])
    return bool(spread <= 10 * tol * max(row["scale"] for row in solved))


def _row(model: Model[Any], name: str, tol: float, time_limit: float | None, memory: float) -> Row:
    """Return one backend's results, or how it failed."""
    seconds = math.inf if time_limit is None else time_limit + _GRACE
    try:
        if name != "auto":
            reasons = [backend.refusal(model._problem) for backend in matching(model, name)]
            if all(reasons):
                return {"status": "refused", "note": reasons[0]}
        return isolated(_measure, (model, name, tol, time_limit, REGISTERED), seconds, memory)
    except Stopped as stop:
        return {"status": stop.reason, "note": f"stopped: {stop}"}
    except Exception as error:
        return {"status": status_of(error), "note": describe(error)}


def _measure(
    model: Model[Any], name: str, tol: float, time_limit: float | None, registered: dict[Any, Any]
) -> Row:
    """Build and solve in the child process, timing imports and compilation apart."""
    REGISTERED.update(registered)
    started = time.perf_counter()
    model = model.replace()
    problem = model._problem
    built = time.perf_counter()
    from numba.core import event

    # Asking for a refusal loads the backend. The solve reports any fault.
    with contextlib.suppress(Exception):
        matching(model, model._automatic()[0] if name == "auto" else name)[0].refusal(problem)
    loaded = time.perf_counter()
    kernels = [0.0]
    with event.install_timer("numba:compiler_lock", kernels.append):
        solution = model.solve(name, tol, time_limit, strict=False, progress=False)
    found, status, note = solution.certificate, solution.status, ""
    if status not in SOLVED:
        note = f"{solution.native_status}; {found._describe()}"
    elif solution.native_status == "polished":
        note = "polished by our own Newton steps, so not an independent answer"
        if time_limit is not None and solution.seconds >= time_limit:
            status = "time limit"
    return {
        "status": status,
        "objective": solution.objective,
        "gap": math.nan if found.gap is None else found.gap,
        "violation": found.violation,
        "build_seconds": built - started,
        "compile_seconds": loaded - built + sum(kernels),
        "solve_seconds": max(solution.seconds - sum(kernels), 1e-6),
        "iterations": solution.iterations,
        "note": note,
        "scale": found.scale,
        "error": found._error,
    }
