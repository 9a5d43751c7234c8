"""The solvers that Pyomo drives."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import shutil
import subprocess
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus

from screenlang_backends.linalg.highs import highs_options
from screenlang_backends.runtime.deadline import abandonable, allowance, require_time, within
from screenlang_backends.runtime.records import Array
from screenlang_backends.runtime.threads import taking_turns


def missing(solver: str) -> str | None:
    if solver == "pounce" and importlib.util.find_spec("pyomo_pounce") is None:
        return "POUNCE is not installed (install screenlang with the extra [nlp])"
    if solver == "ipopt" and shutil.which("ipopt") is None:
        return "Ipopt is not installed (put an ipopt executable on the PATH)"
    return None


def run(
    model: Any, solver: str, accuracy: float, seconds: float, most_iterations: int = 3000
) -> tuple[str, int, Any]:
    """Solve in place. Return the status, the iterations, and the duals (None without a point).

    A dual is the derivative of the objective in its constraint's right-hand side.
    """
    # Pyomo takes over the process's output streams, its logger and one stack of scratch files.
    with within(seconds), abandonable(), taking_turns("Pyomo"):
        require_time()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return _run(model, solver, accuracy, allowance(), most_iterations)
    return "time limit", 0, None


def _run(
    model: Any, solver: str, accuracy: float, seconds: float, most_iterations: int
) -> tuple[str, int, Any]:
    options = {
        "tol": accuracy,
        "bound_relax_factor": 0.0,
        "acceptable_iter": 0,
        "max_iter": most_iterations,
    }
    if solver == "highs":
        linear = model.objective.polynomial_degree() in (0, 1)
        options = highs_options(accuracy, linear, model.nvariables())
    if solver == "pounce":
        importlib.import_module("pyomo_pounce")
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        engine = SolverFactory(solver)
        if solver != "highs":
            engine.config.writer_config.linear_presolve = False  # It would lose the duals.
        try:
            results = engine.solve(
                model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                time_limit=seconds,
                solver_options=options,
            )
        except (ValueError, ArithmeticError):  # Pyomo evaluates the objective at the last point.
            return "stopped where a function is undefined", 0, None
    status, extra = results.termination_condition.name, results.extra_info
    counts = [extra[name] for name in extra if name.endswith("iteration_count")]
    iterations = sum(max(int(count or 0), 0) for count in counts)
    if results.solution_status == SolutionStatus.noSolution:
        return status, iterations, None
    results.solution_loader.load_vars()
    try:
        duals = results.solution_loader.get_duals()
    except Exception:  # Pyomo has no common error for a point that came without duals.
        duals = {}
    return status, iterations, pyo.ComponentMap(duals)


def multipliers(duals: Any, *constraints: Any) -> Array:
    """Return the duals of every row of some Pyomo constraints, in order."""
    return np.array([duals.get(row, 0.0) for rows in constraints for row in rows.values()])


def values_of(variables: Any) -> Array:
    """Return the values of an indexed Pyomo variable, in order."""
    return np.array([variable.value for variable in variables.values()], dtype=float)
