"""The solvers that cvxpy drives."""

from __future__ import annotations

import functools
import math
import operator
import signal
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp

from screenlang_backends.linalg.highs import highs_options
from screenlang_backends.runtime.deadline import (
    abandonable,
    allowance,
    require_time,
    time_left,
    within,
)
from screenlang_backends.runtime.isolation import Stopped, already_isolated, isolated
from screenlang_backends.runtime.threads import taking_turns, without_warnings

_TIME_OPTIONS = {"clarabel": "time_limit", "highs": "time_limit", "scs": "time_limit_secs"}
_ECOS_INTERRUPTED, _ECOS_CLOSE = -4, 10
_DEAF_SECONDS = 1.0


def unsupported(problem: Any, solver: str) -> str | None:
    """Say why ``solver`` cannot take this cvxpy problem, if it cannot."""
    if solver.upper() not in cp.installed_solvers():
        remedy = " (install screenlang with the extra [ecos])" if solver == "ecos" else ""
        return f"{solver} is not installed{remedy}"
    if not problem.is_dcp():
        return "cvxpy's rules do not show that the model is convex"
    if solver == "highs" and not problem.is_qp():
        return "HiGHS takes only linear constraints with a linear or quadratic objective"
    return None


def run(problem: Any, solver: str, accuracy: float, seconds: float) -> tuple[str, int]:
    """Solve in place, and return the solver's status and its count of iterations."""
    # Our own check says whether the answer is accurate.
    with within(seconds), abandonable(), without_warnings():
        try:
            _run(problem, solver, _options(problem, solver, accuracy))
        except cp.SolverError:
            return "solver error", 0
        except Stopped as stop:
            return str(stop), 0
        return problem.status, max(int(problem.solver_stats.num_iters or 0), 0)
    return "time limit", 0


def _run(problem: Any, solver: str, options: dict[str, Any]) -> None:
    require_time()
    data, chain, back = problem.get_problem_data(solver.upper(), solver_opts=options)

    def solve(data: Any, seconds: float = math.inf, **changes: Any) -> Any:
        require_time()
        if solver in _TIME_OPTIONS:
            changes[_TIME_OPTIONS[solver]] = allowance(seconds)
        return chain.solve_via_data(problem, data, solver_opts=options | changes)

    highs = functools.partial(_highs, (chain.solver, data, options))
    drivers: dict[str, Any] = {"ecos": _ecos, "scs": _scs, "highs": highs}
    raw = drivers.get(solver, operator.call)(solve, data)
    try:
        problem.unpack_results(raw, chain, back)
    except ValueError as error:  # cvxpy's way of reporting a status that it does not know.
        raise cp.SolverError(str(error)) from None


def _options(problem: Any, solver: str, accuracy: float) -> dict[str, Any]:
    if solver == "ecos":
        # ECOS would report Ctrl-C as "close to optimal" if its looser tolerances were met.
        names = [name + end for name in ("abstol", "reltol", "feastol") for end in ("", "_inacc")]
        return dict.fromkeys(names, accuracy)
    if solver == "scs":
        return {"eps_abs": accuracy, "eps_rel": accuracy}
    if solver == "highs":
        size = sum(variable.size for variable in problem.variables())
        return highs_options(accuracy, problem.objective.expr.is_pwl(), size)
    return dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)


def _highs(call: tuple[Any, ...], solve: Callable[..., Any], data: Any) -> Any:
    """HiGHS cannot hear Ctrl-C, so a solve that turns out long starts again in a child."""
    raw = solve(data, math.inf if already_isolated() else _DEAF_SECONDS)
    if raw["model_status"] != "kTimeLimit" or time_left() <= 0:
        return raw
    return isolated(_highs_in_child, call)


def _highs_in_child(interface: Any, data: Any, options: dict[str, Any]) -> Any:
    def plain(record: Any) -> Any:  # HiGHS's own records cannot be pickled.
        fields = {name: getattr(record, name) for name in dir(record) if not name.startswith("_")}
        kept = {k: v for k, v in fields.items() if isinstance(v, int | float | list)}
        return SimpleNamespace(**kept)

    raw = interface.solve_via_data(data, False, False, options | {"time_limit": allowance()})
    return raw | {name: plain(raw[name]) for name in ("solution", "basis", "info")}


def _catching_ctrl_c(call: Callable[[], Any], key: str, interrupted: Any) -> Any:
    """Run a solver that swaps in its own handler for Ctrl-C, and pass on any that it caught."""
    with taking_turns("Ctrl-C"):  # Two at once would leave one's handler in place of Python's.
        raw = call()
    if raw["info"][key] == interrupted:
        signal.raise_signal(signal.SIGINT)
        raise cp.SolverError("interrupted")  # Only the main thread gets KeyboardInterrupt.
    return raw


def _scs(solve: Callable[..., Any], data: Any) -> Any:
    return _catching_ctrl_c(lambda: solve(data), "status", "interrupted")


def _ecos(solve: Callable[..., Any], data: Any) -> Any:
    """ECOS's line search jams erratically on logarithms. Rescaling the objective often frees it."""

    def attempt(factor: float, steps: float) -> Any:
        scaled = data | {"c": data["c"] * factor}
        return _catching_ctrl_c(
            lambda: solve(scaled, max_iters=int(steps)), "exitFlag", _ECOS_INTERRUPTED
        )

    # It has no time limit, so a short one is turned into a count, at the pace of its first steps.
    pace = 0.0
    if time_left() < 60:
        pace = attempt(1.0, 2)["info"]["timing"]["tsolve"] / 3
    for factor in (1.0, 10.0, 0.1, 100.0, 3.0):
        raw = attempt(factor, min(300, 1 + (allowance() + 0.2) / max(pace, 1e-9)))
        info = raw["info"]
        feasible = info["pres"] < 1e-4 and info["dres"] < 1e-4  # Its default looser tolerances.
        if info["exitFlag"] < 0 and feasible and (info["gap"] < 5e-5 or info["relgap"] < 5e-5):
            info["exitFlag"] = _ECOS_CLOSE
        if info["exitFlag"] >= 0:
            break
    info["pcost"] /= factor
    return raw | {"y": raw["y"] / factor, "z": raw["z"] / factor}
