"""Convex forms, each written once for NumPy and once for cvxpy, and a cautious run of cvxpy."""

import contextlib
import functools
import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

NUMPY = SimpleNamespace(
    positive=lambda x: x,
    exp=np.exp,
    log=np.log,
    abs=abs,
    maximum=np.maximum,
    minimum=np.minimum,
    norm=lambda *parts: functools.reduce(np.hypot, parts),
    log_sum_exp=np.logaddexp,
    x_log_x=lambda x: x * np.log(x),
    cobb_douglas=lambda x, z: x**0.25 * z**0.5,
)
CVXPY = SimpleNamespace(
    positive=cp.pos,  # Tells cvxpy what the bounds imply.
    exp=cp.exp,
    log=cp.log,
    abs=cp.abs,
    maximum=cp.maximum,
    minimum=cp.minimum,
    norm=lambda *parts: cp.norm(cp.vstack([cp.abs(part) for part in parts]), 2, axis=0),
    log_sum_exp=lambda *parts: cp.log_sum_exp(cp.vstack(parts), axis=0),
    x_log_x=lambda x: -cp.entr(x),
    cobb_douglas=lambda x, z: cp.hstack(
        [cp.geo_mean(cp.hstack([x[k], z[k], 1]), [1, 2, 1]) for k in range(x.size)]
    ),
)


def number(rng, low, high):
    return round(float(rng.uniform(low, high)), 2)


def unit(rng):
    return 1.0 if rng.random() < 0.4 else float(f"{10 ** rng.uniform(-3, 6):.1e}")


def pick(rng, options):
    return options[rng.integers(len(options))]


def compare(left, sense, right):
    return left <= right if sense == "<=" else left >= right if sense == ">=" else left == right


def verdict(problem):
    """Return "optimal", "infeasible", "unbounded" or "unknown", with the values left in place."""
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
    attempts = [("CLARABEL", tight), ("CLARABEL", {"max_step_fraction": 0.8})]
    attempts.append(("SCS", {"eps": 1e-9, "max_iters": 20_000}))
    for solver, options in attempts:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            problem.solve(solver=solver, warm_start=False, **options)
            if problem.status in ("infeasible", "unbounded"):
                return problem.status
            breaches = (np.max(row.violation()) for row in problem.constraints)
            if problem.status == "optimal" and np.isfinite(problem.value):
                return "optimal" if all(breach < 1e-6 for breach in breaches) else "unknown"
    return "unknown"
