"""Lotteries against HiGHS. Run: python tests/benchmarks/moral_hazard.py [CASE ...]

Our times include building the model and checking the answer.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import in_fresh_process, main, report, timed

import screenlang as sl
from moral_hazard_cases import effort, single_program
from screenlang._files.model_files import load, locate


def separable_program(p, u, payoff, averages, actions, method):
    """Return the optimum over some actions, where utility is v(c) − cost(a), or else −∞.

    Mean utility at each output is a variable, so an incentive constraint has an entry for each
    output and none for each consumption. A block's variables are π(a) π(c | q, a), those, and π(a).
    """
    (count, outputs), levels = p.shape, u.shape[1]
    v, cost = u[0], u[0, 0] - u[:, 0]
    assert np.allclose(u, v - cost[:, None])

    def mean(table):
        joint = (p[..., None] * np.broadcast_to(table, (count, outputs, levels)))[actions]
        return np.pad(joint.reshape(len(actions), -1), ((0, 0), (0, outputs + 1))).ravel()

    each, no_pay = sp.eye_array(outputs), sp.csr_array((count, outputs * levels))
    sums = sp.block_array(
        [
            [sp.kron(each, np.ones((1, levels))), None, -np.ones((outputs, 1))],
            [sp.kron(each, v[None]), -each, None],
        ]
    )
    gains = [sp.hstack([no_pay, sp.csr_array(np.c_[p - p[a], cost[a] - cost])]) for a in actions]
    limits = [sp.csr_array(mean(table - limit)[None]) for table, _, limit in averages]
    upper = sp.vstack([sp.block_diag(gains), *limits])
    equal = sp.vstack([sp.csr_array(mean(1)[None]), sp.block_diag([sums] * len(actions))])
    least = np.tile(np.r_[np.zeros(outputs * levels), np.full(outputs, -np.inf), 0], len(actions))
    right = np.zeros(upper.shape[0]), np.r_[1, np.zeros(equal.shape[0] - 1)]
    bounds = np.c_[least, np.full(len(least), np.inf)]
    program = -mean(payoff), upper, right[0], equal, right[1], bounds
    found = linprog(*program, method, options={"presolve": False})  # Presolve only slows it.
    assert found.status in (0, 2)
    return -found.fun if found.status == 0 else -np.inf


def compact(p, u, payoff, averages, method):
    """Solve one program or, if nothing links the actions, each whose first best is good enough."""
    if averages:
        return separable_program(p, u, payoff, averages, np.arange(len(p)), method)
    best, first_best = -np.inf, np.sum(p * payoff.max(axis=2), axis=1)
    for a in np.argsort(-first_best):
        if first_best[a] > best:
            best = max(best, separable_program(p, u, payoff, (), [a], method))
    return best


def ours(build):
    """Return our seconds and objective, and the model's tables for a baseline."""
    seconds, solution = timed(lambda: build().solve(), repeats=3)
    s = solution._statement
    payoff = s.weight * s.agent + (1 - s.weight) * s.principal
    averages = [(limit.excess, "<=", 0) for limit in s.limits]
    tables = {"p": s.probability, "u": s.agent[:, 0], "payoff": payoff, "averages": averages}
    return seconds, solution.objective, tables


def example(name):
    return lambda: load(locate(name), {})


def _against_compact(label, build):
    """The baseline is the faster of HiGHS's simplex and interior-point methods."""
    seconds, objective, tables = ours(build)
    runs = [(*timed(partial(compact, **tables, method=m)), m) for m in ("highs-ds", "highs-ipm")]
    baseline, value, method = min(runs)
    report(label, seconds, baseline, f"{objective:.8f} and {value:.8f} by {method}")


def first():
    _against_compact("Example 1", example("action_lottery"))


def second():
    _against_compact("Example 2", example("mean_and_variance"))


def third():
    _against_compact("20 x 20 x 100", lambda: sl.MoralHazard(**effort(20, 20, 100, True, 2.0)))


def textbook():
    seconds, objective, tables = ours(example("action_lottery"))
    baseline, value = timed(lambda: single_program(**tables))
    report("Example 1, the single program", seconds, baseline, f"{objective:.8f} and {value:.8f}")
    seconds, objective, tables = ours(example("mean_and_variance"))
    baseline, values = timed(lambda: [single_program(**tables, only=a) for a in range(63)])
    value = max(value for value in values if value is not None)
    report("Example 2, block by block", seconds, baseline, f"{objective:.8f} and {value:.8f}")


def _sized(actions, separable):
    seconds, solution = timed(
        lambda: sl.MoralHazard(**effort(actions, 100, 200, separable, 2.0)).solve()
    )
    return seconds, f"{solution.objective:.8f}, IR's price {solution.multipliers[1]:.2f}"


def scaling():
    for actions, separable in [(50, True), (100, True), (200, True), (500, True), (500, False)]:
        _, peak, (seconds, text) = in_fresh_process(_sized, actions, separable)
        label = f"{actions} x 100 x 200, {'' if separable else 'non-'}separable"
        report(label, seconds, note=f"{text}; peak {peak:.2f} GB")


if __name__ == "__main__":
    main({f.__name__: f for f in (first, second, third, scaling, textbook)})
