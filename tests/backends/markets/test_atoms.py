import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linear_sum_assignment, linprog

import screenlang as sl
from screenlang_backends.families.markets.atoms import Assignment, initial_matching
from screenlang_backends.families.markets.sinkhorn import Sinkhorn


@pytest.mark.parametrize(
    ("agents", "goods", "seats"), [(7, 7, 1), (9, 4, 3), (40, 50, 1), (60, 7, 10)]
)
def test_warm_assignments_are_optimal_with_supporting_prices(agents, goods, seats):
    rng = np.random.default_rng(agents)
    solve = Assignment(sl.Market(np.ones((agents, goods)), capacity=seats)._problem)
    for values in [rng.random((agents, goods)), *rng.integers(0, 4, (3, agents, goods)) * 1.0]:
        atom, prices, value = solve(values)
        wide = np.repeat(values, seats, axis=1)
        assert value == approx(wide[linear_sum_assignment(wide, maximize=True)].sum())
        assert value == approx((values - prices).max(axis=1).sum() + seats * prices.sum())
        assert atom.shares.tolist() == [1] * agents


def test_the_initial_matching_has_the_best_nash_product():
    values = np.random.default_rng(0).uniform(1, 9, (12, 12))
    edges = initial_matching(sl.Market(values, disagreement=0.5)._problem).edges
    best = linear_sum_assignment(np.log(values - 0.5), maximize=True)
    assert sorted(edges) == np.ravel_multi_index(best, values.shape).tolist()


@pytest.mark.parametrize("accuracy", [1e-1, 1e-7])
def test_sinkhorn_brackets_the_linear_program(accuracy):
    shape = (5, 5, 6)
    values = np.random.default_rng(0).random(shape)
    cells = np.indices(shape).reshape(3, -1)
    margins = np.vstack([np.eye(size)[at].T for size, at in zip(shape, cells, strict=True)])
    best = -linprog(-values.ravel(), margins, np.ones(16)).fun
    atom, _, bound = Sinkhorn(sl.Market(values)._problem)(values.reshape(5, -1), accuracy)
    totals = margins[:, atom.edges] @ atom.shares
    assert totals[:10] == approx(1, abs=1e-12)
    assert totals.max() <= 1 + 1e-12
    value = values.ravel()[atom.edges] @ atom.shares
    assert best - 10 * accuracy <= value <= best + 1e-12 <= bound + 2e-12
