"""Lotteries against plain HiGHS. Run: python tests/benchmarks/moral_hazard.py [CASE ...]

Our times include building the model and checking the answer.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import in_fresh_process, main, report, timed

import screenlang as sl
from moral_hazard_cases import effort, single_program
from screenlang._files.model_files import load, locate


def example(name):
    """Return our seconds and objective, and the model's tables for the baseline."""
    seconds, solution = timed(lambda: load(locate(name), {}).solve(), repeats=3)
    s = solution._statement
    payoff = s.weight * s.agent + (1 - s.weight) * s.principal
    averages = [(limit.excess, "<=", 0) for limit in s.limits]
    return (
        seconds,
        solution.objective,
        {"p": s.probability, "u": s.agent[:, 0], "payoff": payoff, "averages": averages},
    )


def first():
    seconds, objective, tables = example("action_lottery")
    baseline, value = timed(lambda: single_program(**tables))
    report("Example 1, the single program", seconds, baseline, f"{objective:.8f} and {value:.8f}")


def second():
    seconds, objective, tables = example("mean_and_variance")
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
    main({f.__name__: f for f in (first, second, scaling)})
