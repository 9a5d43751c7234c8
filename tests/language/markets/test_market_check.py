"""The check refuses spoiled allocations, and no multipliers give a false bound or verdict."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import screenlang as sl
from market_cases import MARKETS
from market_oracle import optimum
from screenlang._families.markets.check import check, objective_of, shadow_prices, value_at
from screenlang._families.markets.diagnosis import proves_no_gain
from screenlang._families.markets.values import Shares

ROOMS = [[3, 1], [2, 1]]
# At the optimum utilities are 2.5 and 1.25, and the first room is worth 0.8 more to both.
BEST, WEIGHTS, PRICES = [[0.75, 0.25], [0.25, 0.75]], [0.4, 0.8], [0.8, 0]


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def valued(model, weights, prices):
    problem = model._problem
    weights = np.array(weights, float).reshape(problem.offsets.shape)
    return value_at(problem, weights, np.array(prices, float))


def certificate(model, shares, weights=WEIGHTS, prices=PRICES):
    shares = np.array(shares, float)
    listed = Shares(*np.nonzero(shares), shares[shares != 0])
    return check(model._problem, listed, valued(model, weights, prices))[1]


def test_the_optimum_passes():
    found = certificate(sl.Market(ROOMS, power=3), BEST)
    assert (found.violation, found.gap) == approx((0, 0), abs=1e-12)
    assert (found.bound, found.scale) == approx((3 * np.log(2.5 * 1.25), 6))


@pytest.mark.parametrize(
    ("changes", "shares", "violation"),
    [
        ({}, [[1, 0], [0.25, 0.75]], 0.25),
        ({"capacity": [0.1, 2]}, [[0.1, 0.9], [0.1, 0.9]], 1),
        ({"capacity": [0, 2]}, [[0.1, 0.9], [0, 1]], 0.1),
        ({}, [[0.75, 0.25], [0.25, 0.5]], 0.25),
        ({"capacity": 2}, [[0.75, 0.5], [0.25, 0.75]], 0.25),
        ({"capacity": 2}, [[1.25, -0.25], [0.25, 0.75]], 0.25),
        ({"capacity": 2, "unit_demand": False}, [[0.75, 0.5], [0.25, 0.5]], 0),
        ({}, [[np.nan, 0.25], [0.25, 0.75]], np.inf),
    ],
)
def test_every_broken_constraint_is_a_violation(changes, shares, violation):
    assert certificate(sl.Market(ROOMS, **changes), shares).violation == approx(violation)


def test_every_kind_of_good_has_its_capacities():
    model = sl.Market(np.ones((2, 2, 2)))
    assert certificate(model, [[1, 0, 0, 0], [0, 0, 1, 0]], [1, 1], [0] * 4).violation == 1


@pytest.mark.parametrize(
    ("shares", "product"), [([[1, 0], [0, 1]], 3), ([[1, 0], [1, 0]], 6), ([[0, 1], [1, 0]], 2)]
)
def test_the_gap_is_the_distance_to_the_bound_per_player(shares, product):
    assert certificate(sl.Market(ROOMS), shares).gap == approx(abs(np.log(3.125 / product)) / 2)


@pytest.mark.parametrize("least", [[1, 0], [1.2, 0]])
def test_a_player_who_does_not_gain_leaves_an_endless_gap(least):
    model = sl.Market(ROOMS, disagreement=least)
    assert certificate(model, [[0, 1], [1, 0]]).gap == np.inf
    assert objective_of(model._problem, Shares(np.r_[0, 1], np.r_[1, 0], np.ones(2))) == -np.inf


@pytest.mark.parametrize("weights", [[0, 1], [-1, 1], [np.nan, 1], [0, 0]])
def test_a_player_with_no_weight_leaves_no_bound(weights):
    found = certificate(sl.Market(ROOMS), BEST, weights)
    assert (found.bound, found.gap) == (None, None)


def needs(**changes):
    return sl.Market(sl.Leontief([[1, 3], [3, 1]]), **changes)


def steps(**changes):
    return sl.Market(sl.Piecewise([[[4, 1], [3, 2]]], [0.25]), **changes)


@pytest.mark.parametrize(
    ("model", "weights", "prices", "worth"),
    [
        (sl.Market(ROOMS), [1, 1], [0, 0], 5),
        (sl.Market(ROOMS, disagreement=[1, -3]), [1, 1], [0, 0], 7),
        # Where every seat is taken, the lowest price of an open good is taken off them all.
        (sl.Market(ROOMS), [1, 1], [11, 10], 4),
        (sl.Market([[3, 1, 9], [2, 1, 9]], capacity=[1, 1, 0]), [1, 1], [11, 10, 0], 4),
        (sl.Market(ROOMS, capacity=[1, 1 + 5e-12]), [1, 1], [11, 10], 21),
        (sl.Market(ROOMS, capacity=2), [1, 1], [-1, -1], 5),
        (sl.Market(ROOMS, capacity=2), [1, 1], [np.inf, np.nan], 5),
        (sl.Market(ROOMS, goods_utility=[[0, 5], [1, 0]]), [1, 1, 2, 1], [0, 0], 6 + 4),
        # Without unit demand, each good goes to its highest bidder.
        (sl.Market(ROOMS, unit_demand=False), [1, 1.2], [7, 7], 3 + 1.2),
        (sl.Market(sp.csr_array([[0, 3], [2, 0]]), unit_demand=False), [1, 1], [0, 0], 5),
        (sl.Market(sl.MinOf([[[2, 0], [0, 3]]], [[1, 0]])), [1, 1], [0, 0], 3 + 1),
        # A unit of utility costs 4, and a unit of goods gives a quarter of one.
        (needs(capacity=2), [8, 2], [1, 1], (8 - 4) / 4 + 4),
        (needs(capacity=2, disagreement=0.1), [8, 2], [1, 1], 5 - 0.1 * (8 + 4)),
        (needs(capacity=2, disagreement=-1), [8, 2], [1, 1], 5 + 8 + 2),
        (needs(unit_demand=False, disagreement=0.1), [8, 2], [1, 1], 2 - 0.1 * (4 + 4)),
        (needs(unit_demand=False, disagreement=-1), [8, 2], [1, 1], 2 + 4 + 2),
        (needs(capacity=[0, 2], disagreement=-1), [8, 2], [0, 0], 8 + 2),
        # A quarter at the rate 4, a quarter at 3, and a half at 2.
        (steps(), [1], [0, 0], 2.75),
        (steps(), [1], [3.5, 2.5], 0.25 * 0.5 + 0.25 * 0.5 + 6),
        (steps(capacity=[0, 2]), [1], [0, 0], 0.25 * 3 + 0.75 * 2),
        (steps(capacity=[3, 5], unit_demand=False), [1], [1, 2], 0.25 * 3 + 0.25 * 1 + 13),
    ],
)
def test_the_worth_is_what_agents_make_by_shopping_plus_what_goods_cost(
    model, weights, prices, worth
):
    assert valued(model, weights, prices).worth == approx(worth)


@pytest.mark.parametrize("rounding", [0, 4e-15])
def test_where_every_seat_is_taken_the_lowest_price_is_zero(rounding):
    model = sl.Market(ROOMS, capacity=[1, 1 + rounding])
    assert valued(model, [1, 1], [11, 10]).prices.tolist() == [1, 0]


def test_a_segment_that_is_too_cheap_is_bought_up_to_the_whole_supply():
    everything = 0.25 * 4 + 2.75 * 1 + 0.25 * 3 + 4.75 * 2
    worth = valued(steps(capacity=[3, 5], unit_demand=False), [1], [0, 0]).worth
    assert everything <= worth < np.inf


@pytest.mark.parametrize(
    ("utility", "bid"),
    [
        ([[2, 5]], 3),
        (sp.csr_array([[2, 5]]), 3),
        (sl.MinOf([[[2], [5]]], 0), 3),
        (sl.Piecewise([[[2, 2, 2], [9, 5, 1]]], [0, 0.5]), 3),
    ],
)
def test_a_closed_good_is_priced_at_its_highest_bid(utility, bid):
    model = sl.Market(utility, capacity=[2, 0])
    assert shadow_prices(model._problem, valued(model, [1], [0, 7])) == approx([0, bid / 2])


def test_a_closed_goods_bid_is_net_of_the_goods_that_go_with_it():
    model = sl.Market([[[2], [5]]], capacity=[[2, 0], [2]])
    found = shadow_prices(model._problem, valued(model, [1], [0, 0, 0.5]))
    assert found == approx(np.array([0, 5 - 1.5 - 0.5, 0.5]) / 2.5)


def test_prices_mean_nothing_without_a_positive_worth():
    model = sl.Market(ROOMS, disagreement=[2.9, 1.9])
    assert np.isnan(shadow_prices(model._problem, valued(model, WEIGHTS, PRICES))).all()


@pytest.mark.parametrize("name", MARKETS)
def test_spoiled_multipliers_never_give_a_false_bound(name):
    arguments, rng = MARKETS[name](4, 0), np.random.default_rng(0)
    model = sl.Market(**arguments)
    best, solution = optimum(arguments, model._statement.shape)[0], model.solve()
    assert solution.certificate.bound == approx(best, abs=1e-5 * solution.certificate.scale)
    for noise in [0.01, 0.1, 1] * 5:
        spoiled = [
            x * rng.lognormal(0, noise, x.shape)
            for x in (solution._valuation.weights, solution._valuation.prices)
        ]
        found = check(model._problem, solution._shares, valued(model, *spoiled))[1]
        assert found.bound >= best - 1e-6 * found.scale


@pytest.mark.parametrize(("gain", "proved"), [(-0.1, True), (0, True), (1e-10, False)])
def test_only_rounding_counts_as_no_gain(gain, proved):
    model = sl.Market(ROOMS, disagreement=np.array([2.5, 1.25]) * (1 - gain))
    assert proves_no_gain(model._problem, valued(model, WEIGHTS, PRICES)) == proved
    assert not proves_no_gain(model._problem, valued(model, [0, 0], [0, 0]))


@pytest.mark.parametrize("limit", [[2.5, 1.25], [3, 0]])
def test_a_market_is_infeasible_at_its_limit_and_not_just_short_of_it(limit):
    with pytest.raises(sl.InfeasibleError):
        sl.Market(ROOMS, disagreement=limit).solve()
    found = sl.Market(ROOMS, disagreement=np.array(limit) * (1 - 1e-10)).solve(strict=False)
    assert found.table.utility[0] == approx(limit[0], rel=1e-4)
