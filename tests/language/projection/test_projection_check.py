"""The check refuses spoiled fits, and no multipliers give a false bound or verdict.

The nearest convex function to ``peak`` is 1 everywhere, at a distance of 1. Its middle point's two
pairs have the multiplier 1/3.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from projection_cases import CURVED, all_pairs, random_arguments
from screenlang._families.projection.check import check
from screenlang._families.projection.diagnosis import conflict
from screenlang_backends.families.projection import interior
from screenlang_backends.families.projection.problem import ProjectionAnswer
from screenlang_backends.runtime.records import Control

FLOW = {(1, 0): 1 / 3, (1, 2): 1 / 3}


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def peak(**changes):
    return sl.Projection(
        **{"points": [0, 1, 2], "target": [0, 3, 0], "gradient_weight": 0} | changes
    )


def answer(values=(1, 1, 1), slopes=0.0, flow=FLOW, width=1):
    owner, mimicker = np.array(list(flow), int).reshape(-1, 2).T
    return ProjectionAnswer(
        native_status="",
        values=np.array(values, float),
        slopes=np.reshape(slopes, (-1, width if np.ndim(slopes) else 1))
        + np.zeros((len(values), width)),
        owner=owner,
        mimicker=mimicker,
        flow=np.array(list(flow.values()), float),
    )


def certificate(model, *given, **named):
    return check(model._statement, answer(*given, **named), 1e-6)


def test_the_optimum_passes():
    found = certificate(peak())
    assert (found.violation, found.gap, found.bound, found.scale) == approx((0, 0, 1, 1), abs=1e-12)


@pytest.mark.parametrize(
    ("values", "slopes", "breach"), [([1, 1.5, 1], 0, 0.5), ([1, 1, 1], [0.25, 0, 0], 0.5)]
)
def test_a_support_that_rises_above_a_value_is_a_violation(values, slopes, breach):
    # The target's distance from the nearest plane is √2.
    assert certificate(peak(), values, slopes).violation == approx(breach / np.sqrt(2))


def test_a_convex_function_need_not_be_b_convex():
    # With y = 0 at x = 0, the support is √(1 + x²).
    model = peak(b=CURVED)
    breach = certificate(model).violation * model._problem.frame.unit
    assert breach == approx(np.sqrt(5) - 1)


def test_an_answer_that_is_not_a_number_is_refused():
    found = certificate(peak(), [1, np.nan, 1])
    assert (found.violation, found.bound, found.scale) == (np.inf, None, 1)


@pytest.mark.parametrize(
    ("values", "slopes", "objective"),
    [([2, 2, 2], 0, 1.5), ([0, 1, 2], 1, 4 / 3), ([0, 2, 0], 0, 1 / 6)],
)
def test_the_gap_is_the_distance_to_the_bound(values, slopes, objective):
    found = certificate(peak(), values, slopes)
    assert (found.bound, found.gap) == approx((min(objective, 1), abs(objective - 1) / objective))


@pytest.mark.parametrize("flow", [{}, {(1, 0): -1, (1, 2): -1}, {(1, 0): 9, (1, 2): 9}])
def test_useless_multipliers_leave_the_bound_zero(flow):
    found = certificate(peak(), flow=flow)
    assert (found.bound, found.gap) == approx((0, 1))


def test_the_scale_leaves_out_what_bounds_force_and_cannot_be_inflated():
    assert certificate(peak(upper=[9, 1.5, 9])).scale == approx(1 - 1.5**2 / 6)
    assert certificate(peak(), [1e6] * 3).scale == approx(1e4 * 2)


def test_without_a_proof_of_convexity_there_is_no_bound():
    # This g is convex, but only its second derivative shows it.
    wavy = sl.Perturbed(lambda x: x @ x / 99, lambda y: np.sqrt(1 + y @ y))
    model = peak(b=wavy, gradient_weight=1)
    good = first_answers(model)[-1]
    statement = model._statement
    assert check(statement, good, 1e-6)._status(1e-6) == "optimal"
    statement.problem = statement.posed = replace(statement.problem, convex=False)
    found = check(statement, good, 1e-6)
    assert (found.bound, found._status(1e-6)) == (None, "stationary")


def first_answers(model):
    return list(itertools.islice(interior.solve(model._problem, Control(1e-6)), 1))


@pytest.mark.parametrize("weight", [0, -0.0, 1e-30])
@pytest.mark.parametrize("upper", [np.inf, 1e12])
def test_a_slight_pull_on_a_weightless_value_is_followed_to_the_end(weight, upper):
    # The first two are fitted exactly if the third value is 1e9, which costs nothing.
    model = peak(points=[0, 1e-9, 1], target=[0, 1, 0], value_weight=[1, 1, weight], upper=upper)
    flow = {(1, 0): 1 / 6, (1, 2): 1e-9 / 6 / (1 - 1e-9)}
    found = certificate(model, [0.5] * 3, flow=flow)
    assert found.bound == approx(0, abs=1e-9)


@pytest.mark.parametrize("origin", [0, 1e3])
def test_a_slight_pull_on_a_weightless_slope_is_followed_to_the_end(origin):
    # The middle point is off the line, so a steep enough function fits all three.
    points = np.array([[0, 0], [1, 1 + 1e-10], [2, 2]]) + origin
    assert certificate(peak(points=points), width=2).bound == approx(0, abs=1e-9)


def test_points_that_are_in_line_but_for_their_last_digit_count_as_in_line():
    points = np.array([[0, 0], [1, 1], [2, 2]]) * [1e-3, 7e-3] + [100, -700]
    flow = FLOW | {(1, 0): 0.3334}
    assert certificate(peak(points=points), flow=flow, width=2).bound == approx(1)


@pytest.mark.parametrize("weight", [0, 1e-13])
@pytest.mark.parametrize("far", [np.inf, 1e9])
def test_rough_multipliers_are_balanced_on_weightless_values_and_slopes(weight, far):
    model = peak(
        points=range(5),
        target=[0, 0, 3, 0, 0],
        value_weight=[1, weight, 1, weight, 1],
        gradient_weight=weight,
        lower=-far,
        upper=far,
        slope_lower=-far,
        slope_upper=far,
    )
    exact = {(1, 0): 0.2, (1, 2): 0.2, (2, 1): 0.4, (2, 3): 0.4, (3, 2): 0.2, (3, 4): 0.2}
    rough = {pair: x + 1e-5 * np.sin(k) for k, (pair, x) in enumerate(exact.items())}
    assert certificate(model, [1] * 5, flow=rough | {(0, 4): 1e-5}).bound == approx(0.6, abs=1e-7)


def test_a_weightless_value_may_be_pulled_against_its_bound():
    model = peak(value_weight=[0, 1, 0], upper=[1, np.inf, 1])
    assert certificate(model, flow=FLOW | {(1, 0): 0.3334}).bound == approx(2 / 3)
    model = peak(value_weight=[1, 0, 1], lower=[-np.inf, 1, -np.inf])
    assert certificate(model, flow=FLOW | {(1, 0): 0.3334}).bound == approx(1 / 3)


def test_a_light_weight_keeps_the_pull_that_it_needs():
    model = peak(value_weight=[1, 1e-11, 1])
    flow = {(1, 0): 0.5e-11, (1, 2): 0.5001e-11}
    assert certificate(model, [1.5e-11] * 3, flow=flow).bound == approx(1.5e-11, rel=1e-6, abs=0)


def test_opposite_multipliers_between_twins_cancel():
    model = peak(points=[5, 5], target=[0, 2])
    assert certificate(model, [1, 1], flow={(0, 1): 1e12, (1, 0): 1e12 + 0.5}).gap < 1e-12


@pytest.mark.parametrize("huge", [1e13, 1e16, 1e19])
@pytest.mark.parametrize("weights", [1, [1, 0, 1]])
def test_huge_multipliers_cannot_drown_the_objective(huge, weights):
    # Three copies of a point pass a multiplier round, which changes nothing but the rounding.
    model = peak(points=[5, 5, 5], target=[0, 1, 0], value_weight=weights)
    flow = {(0, 1): huge, (1, 2): huge + 1 / 3, (2, 0): huge}
    found = certificate(model, [1, 1, 1], flow=flow)
    assert found.bound <= (1 / 9 if weights == 1 else 0)


def test_a_negative_multiplier_proves_nothing():
    flow = {pair: -x for pair, x in FLOW.items()}
    assert certificate(peak(target=[0, -3, 0]), [-1] * 3, flow=flow).bound == approx(0)


def test_pulls_that_huge_multipliers_hide_still_count():
    model, circle = peak(points=[5] * 4, target=0), [(0, 1), (1, 2), (2, 0)]
    flow = dict.fromkeys(circle, 1e10) | {(1, 2): 1e10 + 0.005}
    for values in ([1, 1.1, 1, 0], [-9, -9, -9, 0], [0, 9, -9, 0], [0, 0.1, 0, 1]):
        assert certificate(model, values, flow=flow).bound <= 1e-12
    flow = dict.fromkeys(circle, 1e17) | {(3, 0): 1 / 3}
    for target, value in [(0, -1e6), (1e6, 0), (1e6, -1e6)]:
        assert certificate(model.replace(target=target), [value] * 4, flow=flow).bound == 0


@pytest.mark.parametrize("order", list(itertools.permutations(range(3), 2)))
def test_the_rounding_of_huge_slack_counts_against_the_bound(order):
    a, b = order
    flow = dict.fromkeys([(a, b), (b, 3 - a - b), (3 - a - b, a)], 1e14 / 3)
    # Only the last point has any weight, and nothing keeps it from its target.
    last = {"target": 0, "value_weight": [0, 0, 0, 1]}
    for x in np.random.default_rng(0).random((6, 3)):
        assert certificate(peak(points=[5] * 4, **last), [*1e9 * x, 9], flow=flow).bound == 0
        plane = peak(points=[*x, 0], slope_lower=1e6, slope_upper=1e6, **last)
        assert certificate(plane, [0, 0, 0, 9], 1e6, flow).bound == 0


@pytest.mark.parametrize("seed", range(12))
def test_spoiled_answers_never_give_a_false_bound(seed):
    arguments, rng = random_arguments(seed), np.random.default_rng(seed)
    arguments["value_weight"][:: 2 + seed % 3] *= seed % 2
    model, best = sl.Projection(**arguments), all_pairs(**arguments)
    good = first_answers(model)[-1]
    assert model._judge(good, 1e-6).certificate.bound == approx(best, rel=1e-5, abs=1e-8)
    for noise in (1e-4, 1e-2, 0.3):
        spoiled = replace(
            good,
            values=good.values + noise * rng.normal(size=good.values.shape),
            slopes=good.slopes + noise * rng.normal(size=good.slopes.shape),
            flow=good.flow * rng.lognormal(0, noise, good.flow.shape),
        )
        found = model._judge(spoiled, 1e-6).certificate
        assert found.bound <= best * (1 + 1e-6) + 1e-8
        assert found._status(1e-6) == "inaccurate"


@pytest.mark.parametrize("box", [{}, {"slope_lower": [0.5, -np.inf]}, {"slope_upper": [0, 9]}])
@pytest.mark.parametrize("weight", [0, 1e-12])
def test_the_curvature_of_b_cancels_a_pull_that_no_multiplier_can(box, weight):
    # No pair has a step along the second axis.
    arguments = {
        "points": np.array([[0, 0.5], [1, 0.5], [2, 0.5]]),
        "target": np.array([0, 3, 0]),
        "gradient": np.zeros((3, 2)),
        "gradient_weight": weight,
        "b": CURVED,
    }
    model = sl.Projection(**arguments, **box)
    good = first_answers(model)[-1]
    tilted = replace(good, slopes=good.slopes + np.array([0, 1e-3]))
    best = all_pairs(**arguments, **{name: np.tile(ends, 3) for name, ends in box.items()})
    assert model._judge(tilted, 1e-6).certificate.bound == approx(best, rel=1e-5)


@pytest.mark.parametrize("top", [3, 1e4])
@pytest.mark.parametrize("values", [[0, 0.5, 1, 2], [-1, -1, -1, -1], [-0.1, 0.6, 1, 1.5]])
def test_an_envelopes_bound_is_on_the_distance_to_its_own_values(top, values):
    model, best = sl.envelope(range(4), [0, top, 1, 2]), (top - 0.5) ** 2 / 8
    flow = (model._problem.target[1] - 0.5) / 8
    found = certificate(model, values, [0.5, 0.5, 1, 1], {(1, 0): flow, (1, 2): flow})
    assert found.bound <= best * (1 + 1e-12)
    assert (found.bound == approx(best), found.gap < 1e-6) == (values[1] == 0.5,) * 2


@pytest.mark.parametrize(
    ("values", "slopes"),
    [([0, -0.1, 0, 0.3, 0], 0.0), ([0, -0.3, -0.2, -0.1, 0], [-0.15, 0.1, 0.1, 0.1, 0.1])],
)
def test_a_breach_does_not_raise_an_envelopes_bound(values, slopes):
    model = sl.envelope(range(5), [0, 9, 0, 0.5, 0])
    flows = model._problem.target / 10
    flow = {(j, j + side): flows[j] for j in (1, 3) for side in (-1, 1)}
    found = certificate(model, values, slopes, flow)
    objective = np.mean((np.array(values) - [0, 9, 0, 0.5, 0]) ** 2) / 2
    assert found.bound <= (81 + 0.25) / 10
    assert found.scale == approx(objective)
    assert found.gap >= (1 - found.bound / objective) * (1 - 1e-12)
    assert certificate(model, [0, 9, 0, 0.5, 0], flow=flow).bound == 0


@pytest.mark.parametrize("origin", [0, 3e3, -9.9e3])
def test_a_huge_value_neither_spoils_an_envelopes_bound_nor_hides_a_miss(origin):
    model = sl.envelope(range(4), origin + np.array([0, 1e4, 1, 2]))
    share = (model._problem.target[1] - origin - 0.5) / 8
    low = origin + np.array([0, 0.499, 1, 2]), [0.499, 0.5, 1, 1]
    found = certificate(model, *low, {(1, 0): share, (1, 2): share})
    best, objective = (1e4 - 0.5) ** 2 / 8, (1e4 - 0.499) ** 2 / 8
    assert best - 5 * (objective - best) <= found.bound <= best
    assert (found.scale, found.gap > 1e-4) == (approx(objective), True)
    assert certificate(model, [-1e5] * 4, flow={}).bound == 0
    assert certificate(model, *low, {(1, 0): np.nan}).bound is None


@pytest.mark.parametrize(
    ("floor", "proved"), [(1, True), (1e-10, True), (1e-13, False), (0, False)]
)
def test_bounds_conflict_only_beyond_rounding(floor, proved):
    model = peak(lower=[-9, floor, -9], upper=[0, np.inf, 0])
    rough = answer([0, 0, 0], flow=FLOW | {(1, 0): 0.4})
    assert (conflict(model._statement, model._problem, rough) is not None) == proved


@pytest.mark.parametrize("last", [np.inf, 2e9])
def test_a_function_that_must_be_very_steep_is_not_called_impossible(last):
    model = peak(points=[0, 1e-9, 1], lower=[-9, 1, -9], upper=[0, np.inf, last])
    rough = answer([0, 1, 0], flow={(1, 0): 1, (1, 2): 1e-9})
    assert conflict(model._statement, model._problem, rough) is None


def test_values_that_conflict_are_named():
    with pytest.raises(sl.InfeasibleError, match=r"at least 3 at point 1 .* at most 0 at point 0"):
        peak(fixed=True).solve()


@pytest.mark.parametrize("b", [None, CURVED])
def test_slopes_that_must_fall_are_named(b):
    model = peak(slope_lower=[2, -9, -9], slope_upper=[9, 9, 1], b=b)
    with pytest.raises(sl.InfeasibleError) as refusal:
        model.solve()
    assert "a slope in 'x' of at least 2 at point 0 (x=0)" in str(refusal.value)
    assert "a slope in 'x' of at most 1 at point 2 (x=2)" in str(refusal.value)
