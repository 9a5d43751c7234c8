"""Published answers, the axioms of Nash bargaining, and the floors."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pytest import approx

import screenlang as sl
from market_cases import MARKETS, common_value, market, paper_disagreement, paper_table
from market_oracle import utilities
from screenlang_backends.families.markets import interior


@pytest.mark.parametrize("backend", ["auto", "pdhg", "frank-wolfe", "cutting-plane"])
def test_the_papers_ten_by_ten_market(example, backend):
    assert example("ten_by_ten").solve(backend).objective == approx(6 * np.log(5 / 6), abs=1e-5)


@pytest.mark.parametrize(("n", "value"), [(200, 332.77894), (500, 911.79276), (2000, 4067.5561)])
def test_common_values_reach_the_reference_optimum(n, value):
    solution = sl.Market(common_value(n)).solve(tol=1e-8)
    assert solution.objective == approx(value, rel=3e-8)
    assert solution.allocation.nnz < 3 * n


@pytest.mark.parametrize("backend", ["auto", "pdhg"])
@pytest.mark.parametrize(("two_sided", "value"), [(False, -23.14025), (True, 82.65578)])
def test_students_and_project_centres_reach_the_reference_optimum(data, two_sided, value, backend):
    students, centres, seats = (
        pd.read_csv(data / "wpi-2017" / f"{name}.csv", index_col=0)
        for name in ("student_preference", "project_preference", "project_capacity")
    )
    seats = seats.Capacity.rename(index=str)
    solution = sl.Market(
        students, goods_utility=centres if two_sided else None, capacity=seats
    ).solve(backend, tol=1e-8)
    assert solution.objective == approx(value, abs=2e-5)
    assert solution.draw(0).value_counts().to_dict() == seats.to_dict()


@pytest.mark.parametrize("kind", ["1LF", "1LAD", "sparse", "two kinds"])
def test_in_the_papers_large_markets_everyone_gets_a_favourite(kind):
    values = paper_table((70, 70, 70) if kind == "two kinds" else (900, 900), 1 / 3)
    least = paper_disagreement(len(values)) * (kind == "1LAD")
    solution = sl.Market(
        sp.csr_array(values) if kind == "sparse" else values, disagreement=least
    ).solve("pdhg")
    assert solution.objective == approx(np.log(20 - least).sum(), abs=1e-3)
    assert kind == "two kinds" or len(solution.lottery()) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backend", ["interior", "pdhg"])
def test_rescaling_one_agents_utility_changes_nobodys_share(seed, backend):
    rng = np.random.default_rng(seed)
    values = common_value(25, seed)
    scale = 10 ** rng.uniform(-8, 8, 25)
    shift = rng.uniform(0, 3, 25)
    changed = sl.Market(
        (values + shift[:, None]) * scale[:, None], disagreement=shift * scale
    ).solve(backend)
    assert changed.allocation.toarray() == approx(
        sl.Market(values).solve().allocation.toarray(), abs=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_order_does_not_matter_and_twins_fare_alike(seed):
    rng = np.random.default_rng(seed)
    values = common_value(20, seed)
    values[1] = values[0]
    rows, columns = rng.permutation(20), rng.permutation(20)
    plain, shuffled = (
        sl.Market(u).solve().table.utility.to_numpy() for u in (values, values[rows][:, columns])
    )
    assert shuffled == approx(plain[rows], rel=1e-5)
    assert plain[0] == approx(plain[1], rel=1e-5)


@pytest.mark.parametrize("case", ["1LF", "ties", "1LAD", "2LF", "1SAD", "1NAD", "Leontief"])
@pytest.mark.parametrize("seed", range(2))
def test_no_allocation_is_better_for_everyone(case, seed):
    reached = market(case, 7, seed).solve().table.utility.to_numpy()
    x = cp.Variable((7, 7), nonneg=True)
    ratios = utilities(MARKETS[case](7, seed), x) / reached
    problem = cp.Problem(
        cp.Maximize(cp.sum(ratios)), [ratios >= 1, cp.sum(x, axis=0) <= 1, cp.sum(x, axis=1) <= 1]
    )
    assert problem.solve(solver="HIGHS") <= len(reached) + 1e-6


@pytest.mark.parametrize("case", MARKETS)
def test_every_floor_holds(case):
    for seed in range(1, 5):
        table = market(case, 3 + seed, seed).solve().table
        assert (table.utility >= table.floor - 1e-7 * table.utility).all()
        assert (table.floor >= table.disagreement).all()


@pytest.mark.parametrize("seed", range(60))
def test_floors_hold_in_lopsided_markets(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5, 2)
    values = rng.random((2, n, m)) ** rng.choice([0.2, 8])
    capacity = rng.dirichlet(np.ones(m)) * n * rng.choice([1, 1, 2])
    utility = [
        values[0],
        values[0],
        sl.Piecewise(values[0, ..., None] * [50, 1], [0.02]),
        sl.Leontief(values[0]),
    ][seed % 4]
    players = n + m * (seed % 4 == 1)
    model = sl.Market(
        utility,
        goods_utility=values[1] if players > n else None,
        capacity=capacity,
        power=rng.lognormal(0, 1, players),
        unit_demand=seed % 5 > 0,
    )
    for share in (0, -1, 0.2, 0.7):
        table = (
            model.replace(
                disagreement=share * rng.random(players) * model.solve().table.utility.to_numpy()
            )
            .solve()
            .table
        )
        assert (table.utility >= table.floor - 1e-6 * table.utility).all()


def test_the_linear_floor_is_proposition_1():
    values = np.tile([8, 7, 6, 5, 4, 0, 0, 0, 0, 0], (10, 1))
    assert sl.Market(values).solve().table.floor.tolist() == approx([30 / 15] * 10)


def test_the_two_sided_floor_is_at_least_proposition_2():
    u, w = np.random.default_rng(0).uniform(1, 2, (2, 6, 6))
    costs = 1 + np.minimum(6, (w / w.min(axis=0)).max(axis=1))[:, None] - w / w.max(axis=0)
    order = np.argsort(-u / costs, axis=1)
    gains, costs = (np.take_along_axis(x, order, 1).cumsum(axis=1) for x in (u, costs))
    floors = sl.Market(u, goods_utility=w).solve().table.floor[:6]
    assert (floors >= (gains / (12 + costs)).max(axis=1) - 1e-12).all()


@pytest.mark.parametrize("backend", ["auto", "cutting-plane"])
def test_a_steep_first_segment_does_not_inflate_the_floor(backend):
    table = sl.Market(sl.Piecewise(np.tile([1000, 0.01], (2, 2, 1)), [0.001])).solve(backend).table
    assert table.utility.tolist() == approx([2.00998] * 2)
    assert (table.floor <= 2.01).all()


@pytest.mark.parametrize(
    "case",
    [
        "1LAD",
        "2LAD",
        "1SAD",
        "1NAD",
        "Leontief",
        "1LF2G",
        "Eisenberg-Gale",
        "Eisenberg-Gale, segments",
    ],
)
def test_the_check_is_not_fooled_by_shares_or_multipliers(monkeypatch, case):
    model = market(case, 6)
    rng = np.random.default_rng(0)
    honest = interior.solve
    best = model.solve().objective

    def solve(problem, control):
        answer = next(honest(problem, control))
        noisy = {name: getattr(answer, name) for name in ("share", "weights", "prices")}
        yield replace(
            answer, **{name: x * rng.lognormal(0, noise, x.shape) for name, x in noisy.items()}
        )

    monkeypatch.setattr(interior, "solve", solve)
    for noise in (0.03, 0.3, 3):  # noqa: B007
        solution = model.solve("interior", strict=False)
        assert solution.status == "inaccurate"
        assert solution.certificate.violation < 1e-9
        assert solution.objective <= best + 1e-9 <= solution.certificate.bound + 2e-9
