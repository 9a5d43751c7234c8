"""Markets against general solvers. Run: python tests/benchmarks/markets.py [CASE ...]

Our times include building the model and checking the answer, with kernels already compiled.
"""

import itertools
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, linear_sum_assignment
from scipy.sparse.csgraph import maximum_bipartite_matching

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import in_fresh_process, main, report, timed

import market_cases as cases
import screenlang as sl


def ours(arguments, tol=1e-6, repeats=1):
    sl.Market(cases.paper_table((900, 900), 0.3)).solve()
    seconds, solution = timed(lambda: sl.Market(**arguments).solve(tol=tol), repeats)
    assert solution.status == "optimal"
    return seconds, solution


def described(solution):
    return f"{solution.objective:.5f} by {solution.backend}, gap {solution.certificate.gap:.0e}"


def clarabel(u):
    import cvxpy as cp

    x = cp.Variable(u.shape, nonneg=True)
    objective = cp.Maximize(cp.sum(cp.log(cp.sum(cp.multiply(u, x), axis=1))))
    return cp.Problem(objective, [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]).solve("CLARABEL")


def papers_method(utility, goods_utility=None, disagreement=0.0, steps=10_000, gap=1e-4):
    """Run Algorithm 1 from the matching of §5.3 to the paper's gap (23).

    Return the seconds of each Frank-Wolfe step, and the gap per player.
    """
    n = len(utility)
    sides = [utility] if goods_utility is None else [utility, goods_utility]
    least = np.broadcast_to(disagreement, n)[:, None]
    times = []

    def gains(score):
        i, j = linear_sum_assignment(score, maximize=True)
        return np.concatenate(
            [utility[i, j] - least[:, 0], *(w[i, j][np.argsort(j)] for w in sides[1:])]
        )

    def step(v):
        gradient = utility / v[:n, None]
        for w in sides[1:]:
            gradient += w / v[n:]
        move = gains(gradient) - v

        def slope(t):
            return np.sum(move / np.maximum(v + t * move, 1e-300))

        length = 0 if slope(0) <= 0 else 1 if slope(1) >= 0 else brentq(slope, 0, 1)
        return v + length * move, slope(0)

    v = np.maximum(
        gains(
            sum(np.log(np.maximum(u - c, 1e-30)) for u, c in zip(sides, (least, 0.0), strict=False))
        ),
        1e-9,
    )
    for _ in range(steps):
        seconds, (v, left) = timed(lambda v=v: step(v))
        times.append(seconds)
        if left <= gap * abs(np.log(v).sum()):
            break
    return times, left / len(v)


def column_generation(u, tolerance=1e-6, most=5):
    """Solve by Clarabel on a few shares for each agent, add the best at its prices, and repeat.

    Return the objective, the gap per agent and the rounds.
    """
    import cvxpy as cp

    n, rng = len(u), np.random.default_rng(0)
    sizes = u.mean(axis=1, keepdims=True)
    u, rows = u / sizes, np.arange(n)[:, None]
    kept = np.zeros(u.shape, bool)
    kept[linear_sum_assignment(np.log(u + 1e-30), maximize=True)] = True
    profit = u / u.mean(axis=0)
    ties = 1e-9 * rng.random(u.shape)
    for rounds in itertools.count(1):
        best = np.argpartition(np.where(kept, np.inf, ties - profit), most, axis=1)[:, :most]
        kept[rows, best] |= profit[rows, best] > 0
        i, j = np.nonzero(kept)
        x = cp.Variable(len(i), nonneg=True)
        tables = [(u[i, j], i), (np.ones(len(i)), i), (np.ones(len(i)), j)]
        gain, demand, supply = (sp.csr_array((v, (at, np.arange(len(i))))) @ x for v, at in tables)
        problem = cp.Problem(cp.Maximize(cp.sum(cp.log(gain))), [demand <= 1, supply <= 1])
        problem.solve("CLARABEL")
        entry, prices = (row.dual_value for row in problem.constraints)
        profit = u / gain.value[:, None] - prices - entry[:, None]
        gap = np.where(kept, 0.0, profit).max(axis=1).mean()
        if gap <= tolerance:
            return problem.value + np.log(sizes).sum(), gap, rounds


def favourites(utility, goods_utility=None, disagreement=None):
    """Say whether one assignment gives every player a favourite, which is then the optimum."""
    best = utility == utility.max(axis=1, keepdims=True)
    if goods_utility is not None:
        best &= goods_utility == goods_utility.max(axis=0)
    starts = np.r_[0, np.count_nonzero(best, axis=1).cumsum()]
    goods = np.concatenate([np.flatnonzero(row).astype(np.int32) for row in best])
    graph = sp.csr_array((np.ones(len(goods), bool), goods, starts.astype(np.int32)), best.shape)
    return bool((maximum_bipartite_matching(graph) >= 0).all())


def _against_generation(label, u):
    column_generation(u[:20, :20])
    seconds, solution = ours({"utility": u}, repeats=3)
    baseline, (value, gap, rounds) = timed(lambda: column_generation(u))
    theirs = f"{value:.5f}, gap {gap:.0e}, in {rounds} rounds"
    report(f"{label}, {len(u):,}", seconds, baseline, f"{described(solution)}; {theirs}")


def common_value():
    for n in (500, 1000):
        _against_generation("common value", cases.common_value(n))


def ties():
    _against_generation("ratings", cases.ratings(500))


def clustered():
    _against_generation("clustered", cases.clustered(500))


def textbook():
    u = cases.common_value(500)
    clarabel(u[:5, :5])
    seconds, solution = ours({"utility": u}, repeats=3)
    baseline, value = timed(lambda: clarabel(u))
    report("common value, 500, Clarabel", seconds, baseline, f"{described(solution)}; {value:.5f}")
    u = cases.common_value(2000)
    seconds, solution = ours({"utility": u}, repeats=3)
    times, gap = papers_method(u, steps=5)
    report(
        "common value, 2,000, five Frank-Wolfe steps",
        seconds,
        sum(times),
        f"{described(solution)}; theirs {gap:.0e}",
    )


def hard():
    for label, u in [
        ("common value, 5,000", cases.common_value(5000)),
        ("ratings, 2,000", cases.ratings(2000)),
        ("clustered, 2,000", cases.clustered(2000)),
    ]:
        seconds, solution = ours({"utility": u})
        report(label, seconds, note=described(solution))


def linear_family(name, n, density, top):
    arguments = {"utility": cases.paper_table((n, n), density, 0, top)}
    if name == "1LAD":
        arguments["disagreement"] = cases.paper_disagreement(n, top)
    if name == "2LF":
        arguments["goods_utility"] = cases.paper_table((n, n), density, 1, top)
    return arguments


FAMILIES = [
    (name, *kind)
    for name in ("1LF", "1LAD", "2LF")
    for kind in ((1 / 3, 1), (1 / 20, 20), (2 / 3, 20))
]


def paper():
    for name, density, top in FAMILIES:
        arguments = linear_family(name, 10_000, density, top)
        seconds, solution = ours(arguments)
        baseline, matched = timed(partial(favourites, **arguments))
        theirs = "theirs a matching of favourites"
        if not matched:  # Stop after three steps, whether or not the paper's gap is reached.
            baseline, (_, gap) = timed(partial(papers_method, **arguments, steps=3))
            theirs = f"theirs the paper's method, gap {gap:.0e}"
        label = f"{name}, 10,000, density {density:.2f}, 1 to {top}"
        report(label, seconds, baseline, f"{described(solution)}; {theirs}")


def _largest(name, density, top):
    arguments = {k: v.astype(float) for k, v in linear_family(name, 20_000, density, top).items()}
    tracemalloc.start()
    seconds, solution = ours(arguments)
    return seconds, described(solution), tracemalloc.get_traced_memory()[1] / (8 * 20_000**2)


def largest():
    for name, density, top in FAMILIES[1::3]:
        seconds, text, copies = in_fresh_process(_largest, name, density, top)[2]
        report(
            f"{name}, 20,000, float64 input",
            seconds,
            note=f"{text}; working memory {copies:.2f} of a table",
        )


def _concave(name):
    utility = {
        "1SAD": lambda: cases.paper_segments(1000, 10),
        "1NAD": lambda: cases.paper_pieces(1000, 10),
        "1LF2G": lambda: cases.paper_table((1000,) * 3, 1 / 3),
    }[name]()
    least = cases.paper_disagreement(1000) * (name != "1LF2G")
    seconds, solution = ours({"utility": utility, "disagreement": least}, tol=1e-4)
    return seconds, described(solution)


def concave():
    for name in ("1SAD", "1NAD", "1LF2G"):
        _, peak, (seconds, text) = in_fresh_process(_concave, name)
        report(f"{name}, 1,000, tol=1e-4", seconds, note=f"{text}; peak {peak:.1f} GB")


if __name__ == "__main__":
    every = (common_value, ties, clustered, hard, paper, largest, concave, textbook)
    main({f.__name__: f for f in every})
