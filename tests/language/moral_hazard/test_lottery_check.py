"""The check refuses spoiled contracts, and no multipliers give a false bound or verdict.

In ``simple``, work pays 0 and 4 and earns 4.5. Shirking pays nothing and earns 2.5.
"""

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from moral_hazard_cases import random_model, simple, single_program
from screenlang._shared.lotteries.check import check, restore, upper_bound, yardstick
from screenlang_backends.engines.lotteries.problem import LotteryAnswer
from screenlang_backends.runtime.records import Answer

PAY = np.eye(4)  # Sure payments of 0, 1, 4 and 9.
NOTHING, BONUS, FLAT = PAY[[0, 0]], PAY[[0, 2]], PAY[[1, 1]]
spent = sl.Average(lambda c, q, a: c)


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def answer(model, pay=None, **changes):
    fields = {
        "lottery": [0.0, 1.0],
        "prices": np.zeros((2, len(model._statement.limits))),
        "multipliers": [[0.0, 0.0], [6.0, 0.0]],
        "refuted": [False, False],
    }
    fields = {name: np.array(value) for name, value in (fields | changes).items()}
    pay = {a: np.array(x, float) for a, x in ({1: BONUS} if pay is None else pay).items()}
    return LotteryAnswer(native_status="", pay=pay, **fields)


def certificate(model, pay=None, **changes):
    return check(model._statement, answer(model, pay, **changes))[1]


def bound(model, **changes):
    return upper_bound(model._statement, answer(model, **changes))


def under(*constraints, **changes):
    return simple(constraints=[sl.IC(), *constraints], **changes)


def test_the_optimum_passes():
    found = certificate(simple())
    assert (found.violation, found.gap, found.bound) == approx((0, 0, 4.5), abs=1e-12)


# The agent's typical range is 2, and that of consumption is 2 as well.
@pytest.mark.parametrize(
    ("model", "changes", "violation"),
    [
        (simple(), {"lottery": [0, 0.75]}, 0.25),
        (simple(), {"lottery": [0, 1.25]}, 0.25),
        (simple(), {"lottery": [0.25, 0.75], "pay": {0: NOTHING, 1: BONUS}}, 0),
        (
            simple(action_lottery=False),
            {"lottery": [0.25, 0.75], "pay": {0: NOTHING, 1: BONUS}},
            0.25,
        ),
        (simple(), {"pay": {1: PAY[[0, 1]]}}, 0.5 / 1.25),
        (simple(), {"pay": {1: PAY[[0, 3]]}}, 0),
        (simple(constraints=[]), {"pay": {1: NOTHING}}, 0),
        (simple(), {"pay": {1: [PAY[0], [-0.25, 0, 1.25, 0]]}}, 0.25),
        (simple(), {"pay": {1: [0.75 * PAY[0], PAY[3]]}}, 0.25),
        (simple(), {"pay": {1: [PAY[0], 1.25 * PAY[3]]}}, 0.25),
        (under(sl.Each(lambda c, q, a: c < 9)), {"pay": {1: [PAY[0], [0, 0, 0.75, 0.25]]}}, 0.25),
        (under(sl.IR(1)), {}, 0.25),
        (under(sl.IR(0)), {}, 0),
        (under(spent <= 2), {}, 0.5),
        (under(spent <= 4), {}, 0),
        (under(spent >= 4), {}, 0.5),
        (under(spent == 4), {}, 0.5),
        (under(spent == 2), {}, 0.5),
        (simple(), {"pay": {1: np.nan * BONUS}}, np.inf),
    ],
)
def test_every_broken_constraint_is_a_violation(model, changes, violation):
    assert certificate(model, **changes).violation == approx(violation)


def test_pay_that_nobody_gets_does_not_hide_a_breach():
    # The typical range is now in thousands. The breaches count against sizes where pay is made.
    wide = {"consumption": [0, 1, 4, 9, *np.linspace(1e8, 2e8, 9), *np.linspace(4e8, 8e8, 9)]}
    pay = {1: np.eye(22)[[0, 1]]}
    assert certificate(simple(**wide), pay).violation == approx(0.5 / 1.25)
    # The agent gets −1 and 0, so is short of −0.2 by 0.8 and −0.2, with steps of 1.
    found = certificate(simple(**wide, constraints=[sl.IR(-0.2)]), pay)
    assert found.violation == approx(0.05 / (0.25 * 0.8 + 0.75 * 0.2 + 1 + 0.2))
    assert found.scale == approx(0.25 * (0 + 1) + 0.75 * (9 + 2))


def test_a_large_constant_in_utility_does_not_hide_a_temptation():
    model = simple(agent=lambda c, a: 1e6 + np.sqrt(c) - a)
    assert certificate(model, {1: PAY[[0, 1]]}).violation == approx(0.5 / 2)


def test_a_temptation_is_measured_against_effort_where_that_is_greater_than_the_typical_range():
    model = under(agent=lambda c, a: -np.exp(-c) * np.where(a + c == 1, 1 + 999 * a, 1))
    # Under no pay, work is worth −1000 and shirking −1. The outside option is missed by 500.
    assert certificate(model, {1: NOTHING}).violation == approx(1)
    idle = model.replace(constraints=[sl.IR(-500)])
    assert certificate(idle, {1: NOTHING}).violation == approx(1)


def test_a_costly_deviation_is_measured_against_its_cost():
    model = under(agent=lambda c, a: np.interp(c, [0, 1, 4, 9], [0, 0.1, 0.2, 100]) - 10 * a)
    found = certificate(model, {0: PAY[[0, 3]]}, lottery=[1, 0])
    assert found.violation == approx((0.5 * 100 - 10) / 10)


def test_a_temptation_is_measured_against_utility_itself_where_that_is_smaller():
    model = under(agent=lambda c, a: np.sqrt(c) + 1000 * (1 - a))
    assert certificate(model, {1: NOTHING}).violation == approx(1000)
    assert certificate(model.replace(consumption=[0]), {1: [[1], [1]]}).violation == approx(1)


def test_a_large_level_does_not_hide_a_limits_breach():
    model = under(sl.IR(1e6 + 1), agent=lambda c, a: 1e6 + np.sqrt(c) - a)
    assert certificate(model).violation == approx(0.5 / 2)
    spending = sl.Average(lambda c, q, a: 1e6 + c) <= 1e6 + 2
    model = simple(agent=lambda c, a: -1000 * a, constraints=[spending])
    assert certificate(model).violation == approx(1 / 2)


def test_a_table_that_is_zero_where_the_contract_pays_keeps_its_typical_range():
    assert yardstick(simple()._statement, answer(simple()), np.zeros((1, 1, 1)), 7.0) == 7


@pytest.mark.parametrize(("pay", "profit"), [(PAY[[0, 3]], 0.75), (NOTHING, 7.5)])
def test_the_gap_is_the_distance_to_the_bound(pay, profit):
    found = certificate(simple(), {1: pay})
    assert found.gap * found.scale == approx(abs(4.5 - profit))


def test_the_objective_and_its_scale_weigh_both_parties():
    def checked(weight):
        model = simple(agent_weight=weight)
        objective, found = check(model._statement, answer(model, multipliers=np.zeros((2, 2))))
        return objective, found.scale, found.bound

    assert checked(1) == approx((0.5, 0.75 * 1 + 0.25 * 1 + 1, 3))
    assert checked(0.25)[:2] == approx(
        0.25 * np.array(checked(1)[:2]) + 0.75 * np.r_[checked(0)[:2]]
    )
    assert checked(0.25)[2] == approx(0.25 * -1 + 0.75 * 7.5)


def test_no_contract_has_no_gap_and_no_multipliers_no_bound():
    assert (certificate(simple(), {}).violation, certificate(simple(), {}).gap) == (1e400, None)
    found = certificate(simple(), multipliers=[[0, 0], [np.nan, 0]])
    assert (found.bound, found.gap) == (None, None)


@pytest.mark.parametrize("lottery", [True, False])
@pytest.mark.parametrize("multiplier", [0, 6, 1e3])
def test_an_action_is_not_impossible_on_the_backends_word(lottery, multiplier):
    claims = {"refuted": [False, True], "multipliers": [[0, 0], [multiplier, 0]]}
    assert bound(simple(action_lottery=lottery), **claims) >= 4.5
    assert bound(simple(action_lottery=lottery), **claims | {"refuted": [True, True]}) >= 4.5


@pytest.mark.parametrize("lottery", [True, False])
@pytest.mark.parametrize(("effort", "best"), [(1.5 + 1e-10, 2.5), (1.5 + 1e-13, 7.5), (1.5, 7.5)])
def test_an_action_is_left_out_only_if_it_is_impossible_beyond_rounding(lottery, effort, best):
    # The greatest bonus makes up for an effort of 1.5.
    model = simple(agent=lambda c, a: np.sqrt(c) - effort * a, action_lottery=lottery)
    claims = {"refuted": [False, True], "multipliers": [[0, 0], [1e-9, 0]]}
    assert bound(model, **claims) == approx(best)


@pytest.mark.parametrize("lottery", [True, False])
@pytest.mark.parametrize(("short", "proved"), [(1, True), (1e-10, True), (1e-13, False)])
@pytest.mark.parametrize(
    ("limit", "price"), [(lambda x: spent <= -x, 1), (lambda x: spent == 9 + x, -1)]
)
def test_limits_are_proved_impossible_only_beyond_rounding(lottery, short, proved, limit, price):
    model = simple(constraints=[limit(short)], action_lottery=lottery)
    claims = {"refuted": [True, True], "multipliers": np.zeros((2, 2)), "prices": [[price]] * 2}
    assert (bound(model, **claims) == -np.inf) == proved


def test_a_lottery_meets_a_limit_that_no_one_action_can():
    half = under(sl.Average(lambda c, q, a: a) == 0.5)
    claims = {"refuted": [True, True], "prices": [[-1], [1]], "multipliers": np.zeros((2, 2))}
    assert bound(half, **claims) == approx(7.5 + 0.5)
    assert bound(half.replace(action_lottery=False), **claims) == -np.inf
    # The first prices that are given serve for all. Work then makes 7.5 − 20 and shirking 2.5 + 20.
    assert bound(half, **claims | {"prices": [[0], [40]]}) == approx(22.5)
    both = under(spent <= 9, sl.Average(lambda c, q, a: a) == 0.5)
    assert bound(both, **claims | {"prices": [[0, 40], [0, 40]]}) == approx(22.5)


def test_the_bound_keeps_to_the_pay_that_is_allowed():
    model = under(sl.Each(lambda c, q, a: c >= 1))
    assert bound(model, multipliers=np.zeros((2, 2))) == approx(6.5)


@pytest.mark.parametrize("huge", [1e14, 1e17, 3e17, 7e18])
@pytest.mark.parametrize("refuted", [False, True])
@pytest.mark.parametrize("origin", [-1e6, 0.1, 1e6])
def test_huge_multipliers_cannot_drown_the_objective(huge, refuted, origin):
    # The two actions are alike to the agent, so the multiplier changes nothing but the rounding.
    twins = simple(
        probability=[[0.3, 0.7]] * 2,
        agent=lambda c, a: origin + np.sqrt(c) / 3,
        principal=lambda c, q, a: q * a - c,
    )
    assert bound(twins, multipliers=[[0, 0], [huge, 0]], refuted=[False, refuted]) >= 7
    sign = sl.Average(lambda c, q, a: origin * (q - 7))
    found = bound(twins.replace(constraints=[sign <= 1e-9 * abs(origin)]), prices=[[huge]] * 2)
    assert found >= 7


@pytest.mark.parametrize("seed", range(8))
def test_any_multipliers_give_a_true_bound(seed):
    arguments, tables = random_model(seed)
    model, rng = sl.MoralHazard(**arguments), np.random.default_rng(seed)
    best, count = single_program(**tables), len(tables["p"])
    for size in [0.01, 0.1, 1, 10] * 3:
        raw = answer(
            model,
            {},
            lottery=np.zeros(count),
            prices=size * rng.normal(size=(count, len(model._statement.limits))),
            multipliers=size * rng.normal(size=(count, count)),
            refuted=rng.random(count) < 0.5,
        )
        found = upper_bound(model._statement, restore(model._statement, raw, 1e-6))
        assert best is None or found >= best - 1e-9


def restored(model, pay=None, **changes):
    return restore(model._statement, answer(model, pay, **changes), 1e-6)


def test_multipliers_get_valid_signs_and_only_stated_deviations_have_any():
    model = simple(constraints=[sl.IC(pairs=lambda i, j: i > j), spent <= 4, spent == 3])
    found = restored(model, prices=[[-1, -1], [1, np.nan]], multipliers=np.ones((2, 2)))
    assert np.sign(found.prices).tolist() == [[0, -1], [1, 0]]
    assert np.sign(found.multipliers).tolist() == [[0, 0], [1, 0]]
    assert not restored(model, multipliers=-np.ones((2, 2))).multipliers.any()


@pytest.mark.parametrize(
    ("chance", "pay", "kept"),
    [
        (1e-10, NOTHING, False),
        (1e-7, NOTHING, True),
        (1e-7, PAY[[0, 3]], False),
        (0.5, PAY[[0, 3]], True),
    ],
)
def test_only_a_solvers_dust_is_swept_from_the_lottery(chance, pay, kept):
    found = restored(simple(), {0: pay, 1: BONUS}, lottery=[chance, 1])
    assert (0 in found.pay, found.lottery[0] > 0) == (kept, kept)
    assert found.lottery.sum() == approx(1, abs=1e-15)


def test_only_a_solvers_dust_is_swept_from_the_pay():
    found = restored(simple(), {1: [[2, 1e-10, -1, 0], [0, 1e-7, 1, 0]]})
    assert found.pay[1] == approx(np.array([PAY[0], [0, 1e-7, 1 - 1e-7, 0]]), rel=1e-6, abs=0)


def test_no_answer_is_restored_as_no_contract():
    model = under(sl.IR(0))
    found = restore(model._statement, Answer(native_status=""), 1e-6)
    assert check(model._statement, found)[1].violation == np.inf
    assert (found.prices.shape, found.multipliers.shape) == ((2, 1), (2, 2))
    assert restored(model, {}).lottery.tolist() == [0, 0]


GAMBLE, CALM = [0.5, 0, 0, 0.5], [0, 0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("changes", "pay"),
    [
        ({}, CALM),
        ({"agent": lambda c, a: -c - 9, "principal": lambda c, q: -c}, CALM),
        ({"agent": lambda c, a: c + 1e-9 * c**2}, GAMBLE),
        ({"agent": lambda c, a: c - 1e-9 * c**2}, GAMBLE),
        ({"principal": lambda c, q: q - c**2}, GAMBLE),
        ({"constraints": [sl.Average(lambda c, q, a: c**2) >= 0]}, GAMBLE),
        ({"constraints": [sl.Each(lambda c, q, a: c != 2)]}, GAMBLE),
    ],
)
def test_a_gamble_is_calmed_only_if_nobody_minds(changes, pay):
    neutral = {"consumption": range(4), "agent": lambda c, a: c - a, "constraints": []}
    model = simple(**neutral | changes)
    assert restored(model, {1: [PAY[0], GAMBLE]}).pay[1][1].tolist() == pay


def test_infeasibility_is_reported_only_if_it_is_proved(monkeypatch):
    from screenlang_backends.engines.lotteries import dantzig_wolfe

    def gives_up(problem, control, **options):
        yield answer(simple(), {}, lottery=[0.0, 0.0], refuted=[True, True])

    monkeypatch.setattr(dantzig_wolfe, "solve", gives_up)
    with pytest.raises(sl.NotConverged):
        simple().solve("dantzig-wolfe")
