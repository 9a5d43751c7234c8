"""The solvers that cvxpy drives."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from screenlang_backends.linalg.highs import highs_options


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
    options = _options(problem, solver, accuracy, seconds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Our own check says whether the answer is accurate.
        try:
            data, chain, back = problem.get_problem_data(solver.upper(), solver_opts=options)
            solve = functools.partial(chain.solve_via_data, problem, solver_opts=options)
            raw = _ecos(solve, data) if solver == "ecos" else solve(data)
            if solver == "scs" and raw["info"]["status"] == "interrupted":
                raise KeyboardInterrupt  # SCS catches the signal itself.
            _unpack(problem, raw, chain, back)
        except cp.SolverError:
            return "solver error", 0
    return problem.status, max(int(problem.solver_stats.num_iters or 0), 0)


def _unpack(problem: Any, *result: Any) -> None:
    try:
        problem.unpack_results(*result)
    except ValueError as error:  # cvxpy's way of reporting a status that it does not know.
        raise cp.SolverError(str(error)) from None


def _options(problem: Any, solver: str, accuracy: float, seconds: float) -> dict[str, Any]:
    if solver == "ecos":
        return {"abstol": accuracy, "reltol": accuracy, "feastol": accuracy, "max_iters": 300}
    if solver == "scs":
        return {"eps_abs": accuracy, "eps_rel": accuracy, "time_limit_secs": seconds}
    if solver == "highs":
        size = sum(variable.size for variable in problem.variables())
        options = highs_options(accuracy, problem.objective.expr.is_pwl(), size)
    else:
        options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
    return options | {"time_limit": seconds}


def _ecos(solve: Callable[[Any], Any], data: Any) -> Any:
    """ECOS's line search jams erratically on logarithms. Rescaling the objective often frees it."""
    for factor in (1.0, 10.0, 0.1, 100.0, 3.0):
        raw = solve(data | {"c": data["c"] * factor})
        if raw["info"]["exitFlag"] >= 0:
            break
    raw["info"]["pcost"] /= factor
    return raw | {"y": raw["y"] / factor, "z": raw["z"] / factor}
