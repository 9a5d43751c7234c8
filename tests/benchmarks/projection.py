"""Projections against all-pairs Clarabel. Run: python tests/benchmarks/projection.py [CASE ...]

Our times include building the model and checking the answer.
"""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import in_fresh_process, main, report, timed

import screenlang as sl
from projection_cases import CURVED, all_pairs, regression, square, wells
from screenlang._files.model_files import load, locate


def _wells(n, curved):
    return sl.Projection(points=square(n), target=wells, b=CURVED if curved else None).solve()


def _against_all_pairs(curved):
    seconds, solution = timed(partial(_wells, 30, curved), repeats=3)
    p = solution._statement.problem
    baseline, value = timed(lambda: all_pairs(p.points, p.target, p.gradient, b=curved))
    report(
        f"900 points, {'b-' * curved}convex",
        seconds,
        baseline,
        f"{solution.objective:.7g} and {value:.7g}",
    )


def convex():
    _against_all_pairs(curved=False)


def curved():
    _against_all_pairs(curved=True)


def _large(curved):
    return timed(lambda: _wells(100, curved).status)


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
    main({f.__name__: f for f in (convex, curved, large, dykstra)})
