"""Projections against general solvers. Run: python tests/benchmarks/projection.py [CASE ...]

Our times include building the model and checking the answer.
"""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import piqp
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import in_fresh_process, main, report, timed
from screening_baselines import Case, constraint_generation

import screenlang as sl
from projection_cases import CURVED, all_pairs, regression, square, wells
from screenlang._files.model_files import load, locate


@dataclass
class Fit(Case):
    """A projection for ``constraint_generation``, with values as rents and in units of ``unit``.

    With ``CURVED``, f is one more feature, and its coefficient is a level of at least g(y).
    """

    problem: Any
    unit: float

    @property
    def features(self):
        f = np.sqrt(1 + (self.points**2).sum(axis=1))
        return np.column_stack([self.points, f]) if self.kind == "curved" else self.points

    def solve(self, i, j):
        x, distance = (self.clarabel if self.kind == "curved" else self.piqp)(i, j)
        return x, distance * self.unit**2 / len(self.points)

    def piqp(self, i, j):
        p = self.problem
        weights = np.r_[np.repeat(p.alpha, p.points.shape[1]), p.beta]
        target = np.r_[p.gradient.ravel(), p.target] / self.unit
        solver = piqp.SparseSolver()
        rows = {"G": self.incentive_rows(i, j), "h_u": np.zeros(len(i))}
        solver.setup(sp.diags(weights, format="csc"), -weights * target, **rows)
        solver.solve()
        return solver.result.x, weights @ (solver.result.x - target) ** 2 / 2

    def clarabel(self, i, j):
        p, (n, d) = self.problem, self.points.shape
        x = cp.Variable(n * (d + 2))
        y, level, values = [x[k : -n : d + 1] for k in range(d)], x[d : -n : d + 1], x[-n:]
        tilt = self.points / self.features[:, -1:]
        misses = p.beta @ (values - p.target / self.unit) ** 2
        for k in range(d):
            slope = y[k] + cp.multiply(tilt[:, k], level)
            misses += p.alpha @ (slope - p.gradient[:, k] / self.unit) ** 2
        cone = cp.SOC(level, cp.vstack([np.full(n, 1 / self.unit), *y]))
        program = cp.Problem(cp.Minimize(misses / 2), [self.incentive_rows(i, j) @ x <= 0, cone])
        program.solve(solver="CLARABEL")
        return x.value, program.value


def generation(model):
    """Solve to the breach that our own check allows. Return the objective and the rounds."""
    p = model._statement.problem
    kind = "curved" if p.perturbation else "convex"
    return constraint_generation(Fit(kind, p.points, p, p.frame.unit))


def _wells(n, curved):
    return sl.Projection(points=square(n), target=wells, b=CURVED if curved else None)


def _against_generation(label, build, size):
    generation(build(20))  # Compiles its scan.
    seconds, solution = timed(lambda: build(size).solve(), repeats=3)
    model = build(size)
    baseline, (value, rounds) = timed(lambda: generation(model))
    note = f"{solution.objective:.7g} and {value:.7g}, in {rounds} rounds"
    report(f"{len(solution.table):,} points, {label}", seconds, baseline, note)


def convex():
    for n in (30, 70):
        _against_generation("convex", partial(_wells, curved=False), n)


def curved():
    for n in (30, 70):
        _against_generation("b-convex", partial(_wells, curved=True), n)


def noisy():
    for width in (2, 3):
        _against_generation(
            f"regression in {width} dimensions", partial(regression, width=width), 500
        )


def _against_all_pairs(curved):
    seconds, solution = timed(lambda: _wells(30, curved).solve(), repeats=3)
    p = solution._statement.problem
    baseline, value = timed(lambda: all_pairs(p.points, p.target, p.gradient, b=curved))
    note = f"{solution.objective:.7g} and {value:.7g}"
    report(f"900 points, {'b-' * curved}convex, all pairs", seconds, baseline, note)


def convex_all_pairs():
    _against_all_pairs(curved=False)


def curved_all_pairs():
    _against_all_pairs(curved=True)


def _large(curved):
    return timed(lambda: _wells(100, curved).solve().status)


def large():
    for bent in (False, True):
        _, peak, (seconds, status) = in_fresh_process(_large, bent)
        report(f"10,000 points, {'b-' * bent}convex", seconds, note=f"{status}; peak {peak:.2f} GB")
    seconds, solution = timed(lambda: regression(2000, 3).solve())
    report("Regression, 2,000 points in 3 dimensions", seconds, note=solution.status)


def dykstra():
    examples = [
        ("projection_of_wells", {}),
        ("projection_of_a_saddle", {}),
        ("envelope_of_a_curve", {"n": 900}),
    ]
    examples += [("envelope_of_a_surface", {"epsilon": epsilon}) for epsilon in (0.1, 0.01)]
    runs = [(name, more | {"perturbed": bent}) for bent in (False, True) for name, more in examples]
    for name, settings in [("regularised_monopolist", {}), *runs]:
        solve = partial(load(locate(name), settings).solve, strict=False)
        seconds, solution = timed(partial(solve, "dykstra", tol=1e-4, time_limit=120))
        note = f"{solution.status} {settings}; interior takes {timed(solve)[0]:.2f} s"
        report(f"dykstra, {name}", seconds, note=note)


if __name__ == "__main__":
    cases = (convex, curved, noisy, large, dykstra, convex_all_pairs, curved_all_pairs)
    main({f.__name__: f for f in cases})
