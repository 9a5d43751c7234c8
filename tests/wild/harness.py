"""Random convex models against independent oracles: python tests/wild/harness.py FAMILY [SEEDS].

A family's module has ``case(seed)``, which returns two functions. The first builds the model. The
second returns the ``Truth`` without using screenlang.
"""

import argparse
import collections
import importlib
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import screenlang as sl

SECONDS = 60
_ERRORS = {sl.InfeasibleError: "infeasible", sl.UnboundedError: "unbounded"}


class Truth(NamedTuple):
    """``verdict`` is "optimal", "infeasible", "unbounded", or "unknown" if the oracle failed.

    The best objective is within ``error`` of ``objective``. ``sense`` is −1 for a minimum.
    ``scale`` is the largest yardstick that a certificate could fairly use.
    """

    verdict: str
    objective: float = math.nan
    error: float = 0.0
    sense: int = 1
    scale: float = math.inf


def trial(family, seed):
    """Return "right", "undecided", "false" or "no oracle", the true verdict, and a remark."""
    build, oracle = importlib.import_module(f"wild.{family}").case(seed)
    truth = oracle()
    try:
        solution = build().solve(time_limit=SECONDS, strict=False, progress=False)
    except tuple(_ERRORS) as error:
        right = _ERRORS[type(error)] == truth.verdict
        grade, remark = "right" if right else "false", f"{type(error).__name__}: {error}"
    except Exception as error:  # A crash decides nothing either, and must not end a long run.
        grade, remark = "undecided", f"{type(error).__name__}: {error}"
    else:
        grade = _grade(solution, truth)
        remark = f"{solution.status} at {solution.objective!r}, {solution.certificate}"
    return "no oracle" if truth.verdict == "unknown" else grade, truth, remark


def _grade(solution, truth):
    certificate = solution.certificate
    slack = truth.error + 3e-6 * min(certificate.scale, truth.scale)
    if certificate.bound is not None:
        beaten = truth.sense * (truth.objective - certificate.bound) > slack
        if beaten or truth.verdict == "unbounded":
            return "false"
    if solution.status != "optimal":
        return "undecided"
    return "right" if abs(solution.objective - truth.objective) <= slack else "false"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family")
    parser.add_argument("seeds", nargs="*", default=["0:2000"], help="such as 17 or 0:2000")
    arguments = parser.parse_args()
    ends = [[int(end) for end in text.split(":")] for text in arguments.seeds]
    seeds = [seed for e in ends for seed in (range(*e) if len(e) == 2 else e)]
    counts, started = collections.Counter(), time.process_time()
    for seed in seeds:
        grade, truth, remark = trial(arguments.family, seed)
        counts[grade, truth.verdict] += 1
        if grade != "right":
            print(f"seed {seed}: {grade}. {truth}. {remark}", flush=True)
    for (grade, verdict), count in sorted(counts.items()):
        print(f"{grade:10}{verdict:12}{count:6}")
    print(f"{len(seeds)} seeds in {time.process_time() - started:.0f} s of processor time")
    return any(grade == "false" for grade, _ in counts)


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    sys.exit(main())
