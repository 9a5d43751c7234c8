"""The check's sums on arbitrary menus and multipliers, against the same sums written out here."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from screening_cases import line
from screenlang._shared.pairwise import check as checks
from screenlang._shared.pairwise import stationarity
from screenlang._shared.pairwise.bound import Ceiling, net_slope
from screenlang._shared.pairwise.lagrangian import Lagrangian, Local, participation_prices
from screenlang._shared.pairwise.stationarity import _rounding, first_order_error
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

A, W = np.array([1.0, 2.0, 4.0]), np.array([0.5, 0.3, 0.2])
OUTSIDE = 0.1 * A - 0.3
OWNER, MIMICKER = np.array(list(itertools.permutations(range(3), 2))).T
LOW, HIGH = np.array([-2.0, -5.0]), np.array([3.0, 4.0])


def build(*limits, ic=None, **changes):
    arguments = {
        "weights": W,
        "allocation": {"x": sl.Real(LOW[0], HIGH[0]), "z": sl.Real(LOW[1], HIGH[1])},
        "utility": lambda t, y: t.a * y.x + y.z,
        "cost": lambda t, y: y.x**2 + y.z**2 / 2,
        "constraints": [ic or sl.IC(), sl.IR(lambda t: 0.1 * t.a - 0.3), *limits],
        "rent_weight": 0.8,
    }
    return line(A, **arguments | changes)._compiled


NOBODY = sl.IC(pairs=lambda i, j: False)
EACH, AVERAGE = sl.Each(lambda t, y: y.x + y.z <= -t.a), sl.Average(lambda t, y: y.z) <= -0.5
PLAIN, LIMITED = build(), build(EACH, AVERAGE)


def draw(seed, each=0, average=0, flow=0.1):
    rng = np.random.default_rng(seed)
    return PairwiseAnswer(
        native_status="",
        allocation=rng.uniform(-1.9, 2, (3, 2)),
        rents=rng.uniform(-1, 1, 3),
        owner=OWNER,
        mimicker=MIMICKER,
        flow=rng.uniform(0, flow, 6),
        each=rng.uniform(0, 1, (each, 3)) * [1, 1, 0],
        average=rng.uniform(0, 1, average),
    )


def surplus(y):
    return A * y[:, 0] + y[:, 1] - y[:, 0] ** 2 - y[:, 1] ** 2 / 2


def scale(answer):
    return W @ (np.abs(surplus(answer.allocation)) + np.abs(answer.rents - OUTSIDE))


def temptations(answer):
    gains = (A[MIMICKER] - A[OWNER]) * answer.allocation[OWNER, 0]
    return gains + answer.rents[OWNER] - answer.rents[MIMICKER]


def violation(compiled, answer):
    return checks.feasibility(compiled, answer).certificate.violation


STATED = {
    "all": (PLAIN, np.full(6, True)),
    "rule": (build(ic=sl.IC(pairs=lambda i, j: i.a > j.a)), MIMICKER > OWNER),
    "local": (build(ic=sl.IC(pairs="local")), abs(MIMICKER - OWNER) == 1),
    "none": (build(ic=NOBODY), np.full(6, False)),
}


@pytest.mark.parametrize("name", STATED)
@pytest.mark.parametrize("tiled", [False, True])
def test_the_objective_the_scale_and_the_worst_temptation(name, tiled, monkeypatch):
    if tiled:
        parts = [np.arange(2), np.array([2])]
        blocks = [(a[:, None], b[None]) for a in parts for b in parts]
        monkeypatch.setattr(checks, "tiles", lambda size: blocks)
    compiled, stated = STATED[name]
    for answer in map(draw, range(12)):
        verdict, gains = checks.feasibility(compiled, answer), temptations(answer)
        worst = max(0, *gains[stated], *(OUTSIDE - answer.rents))
        assert verdict.objective == approx(W @ (surplus(answer.allocation) - 0.8 * answer.rents))
        assert verdict.certificate.scale == approx(scale(answer))
        assert verdict.certificate.violation == approx(worst / scale(answer))
        assert verdict.temptation.gain == approx(max(gains.max(), 0))


FEES = build(ic=sl.IC(mimicking=lambda i, j, y: 0.25))


def test_nobody_mimics_themselves_even_where_any_lie_pays():
    answer = replace(draw(0), rents=np.array([1.0, 1.0, 1.0]))
    for seed in range(3):
        temptation = checks.feasibility(FEES, answer).temptation
        assert temptation.gain == approx(0.25 + (seed > 0) * 0.5)
        assert temptation.mimicker != temptation.owner
        answer = replace(answer, rents=1 + 0.5 * np.eye(3)[seed])


def test_a_type_alone_in_its_tile_does_not_mimic_itself(monkeypatch):
    tiles = [(np.array([[k]]), np.array([[k]])) for k in range(3)]
    monkeypatch.setattr(checks, "tiles", lambda size: tiles)
    assert checks.feasibility(FEES, draw(0)).temptation.gain == 0


def content(seed, **counts):
    return replace(draw(seed, **counts), rents=np.ones(3))


@pytest.mark.parametrize(("column", "value", "beyond"), [(0, -2.5, 0.5), (1, 5.0, 1.0)])
def test_a_bound_is_measured_against_the_variables_largest_value(column, value, beyond):
    answer = content(0)
    answer.allocation[1, column] = value
    assert violation(STATED["none"][0], answer) == approx(beyond / abs(value))


SENSES = {"<=": lambda e: e, ">=": lambda e: -e, "==": np.abs}
ROWS = {
    ("each", "<="): build(sl.Each(lambda t, y: y.x - y.z <= -1), ic=NOBODY),
    ("each", "=="): build(sl.Each(lambda t, y: y.x - y.z == -1), ic=NOBODY),
    ("mean", ">="): build(sl.Average(lambda t, y: y.x - y.z) >= -1, ic=NOBODY),
    ("mean", "=="): build(sl.Average(lambda t, y: y.x - y.z) == -1, ic=NOBODY),
}


@pytest.mark.parametrize(("kind", "sense"), ROWS)
def test_a_restriction_is_measured_against_its_sides_and_its_response(kind, sense):
    for answer in map(content, range(12)):
        x, z = answer.allocation.T
        size = W @ (abs(x - z) + 1 + abs(x) + abs(z))
        excess = x - z + 1 if kind == "each" else W @ (x - z + 1)
        expected = max(np.max(SENSES[sense](excess)), 0) / size
        assert violation(ROWS[kind, sense], answer) == approx(expected)


BALANCE = build(sl.Each(lambda t, y: y.x + y.z <= 0), ic=NOBODY)


def test_yardsticks_have_a_floor_and_the_scale_a_ceiling():
    dust = replace(content(0), allocation=np.full((3, 2), 1e-13), rents=OUTSIDE)
    verdict = checks.feasibility(BALANCE, dust).certificate
    (size,) = BALANCE.sizes.values()
    assert verdict.violation == approx(2e-13 / (1e-4 * size), rel=1e-6, abs=0)
    assert verdict.scale == BALANCE.survey.floor
    small = replace(dust, rents=OUTSIDE + BALANCE.survey.floor / 10)
    assert checks.feasibility(BALANCE, small).certificate.scale < BALANCE.survey.floor / 5
    runaway = replace(dust, rents=np.full(3, 1e12))
    assert checks.feasibility(BALANCE, runaway).certificate.scale == 1e3 * BALANCE.survey.stakes
    assert violation(BALANCE, replace(content(0), allocation=np.zeros((3, 2)))) == 0
    slack = replace(content(0), allocation=np.full((3, 2), -1.0))
    assert violation(BALANCE, slack) == 0


def test_a_limit_with_a_size_of_its_own_owes_nothing_to_the_survey():
    compiled = ROWS["each", "<="]
    misled = replace(compiled, survey=replace(compiled.survey, unit=np.full(2, 1e12)))
    assert violation(misled, content(0)) == violation(compiled, content(0)) > 0.01


IDLE = build(utility=lambda t, y: t.a * y.x, cost=lambda t, y: y.x**2)


@pytest.mark.parametrize(("y", "rent"), [(np.nan, 0), (0, np.nan), (0, np.inf)])
def test_what_is_not_a_number_is_no_answer(y, rent):
    answer = draw(0)
    answer.allocation[0, 1], answer.rents[0] = y, rent
    verdict = checks.check(IDLE, answer, 1e-6)
    assert np.isnan(verdict.objective)
    assert (verdict.certificate.violation, verdict.certificate.bound) == (np.inf, None)


def test_a_check_that_runs_out_of_time_certifies_nothing(monkeypatch):
    monkeypatch.setattr(checks, "overdue", lambda: True)
    certificate = checks.check(PLAIN, draw(0), 1e-6).certificate
    assert (certificate.violation, certificate.bound) == (np.inf, None)


def lagrangian_by_hand(answer, y, with_surplus=True):
    """Return each type's value and slopes, for ``LIMITED``."""
    (each,), (price,), (x, z) = answer.each, answer.average, y.T
    pull = np.bincount(OWNER, answer.flow * (A[MIMICKER] - A[OWNER]))
    own = W * with_surplus
    value = own * surplus(y) - pull * x - each * (x + z + A) - price * W * (z + 0.5)
    return value, np.column_stack(
        [own * (A - 2 * x) - pull - each, own * (1 - z) - each - price * W]
    )


def prices_by_hand(answer, with_surplus=True):
    inflow, outflow = (np.bincount(end, answer.flow) for end in (OWNER, MIMICKER))
    return 0.8 * W * with_surplus + inflow - outflow, 0.8 * W * with_surplus + inflow + outflow


@pytest.mark.parametrize("with_surplus", [True, False])
def test_the_lagrangian_and_its_derivatives(with_surplus, monkeypatch):
    monkeypatch.setattr("screenlang._shared.pairwise.lagrangian._BATCH", 16)
    answer, unit = draw(1, each=1, average=1), LIMITED.survey.unit
    lagrangian = Lagrangian(LIMITED, answer, with_surplus)
    local = lagrangian.at(lagrangian.point)
    value, slopes = lagrangian_by_hand(answer, answer.allocation, with_surplus)
    assert local.value == approx(value)
    assert lagrangian.values(lagrangian.point) == approx(value)
    assert local.gradient / unit == approx(slopes)
    assert local.hessian / np.outer(unit, unit) == approx(
        -with_surplus * W[:, None, None] * np.diag([2, 1])
    )
    terms = with_surplus * W * (1 + abs(answer.allocation[:, 1])) + answer.each[0]
    terms += answer.average * W + 2 * np.bincount(OWNER, answer.flow)
    assert local.gross[:, 1] / unit[1] == approx(terms)
    found = participation_prices(LIMITED.statement, answer, with_surplus)
    assert np.array(found) == approx(np.array(prices_by_hand(answer, with_surplus)))
    assert not lagrangian.kinked


def tangents_by_hand(answer, y):
    value, slopes = lagrangian_by_hand(answer, y)
    return value + np.maximum(slopes * (HIGH - y), slopes * (LOW - y)).sum(axis=1)


def test_a_ceiling_keeps_each_types_lowest_tangent():
    answer, unit = draw(2, each=1, average=1, flow=0.05), LIMITED.survey.unit
    ceiling = Ceiling(lagrangian := Lagrangian(LIMITED, answer))
    points = np.array([draw(seed).allocation for seed in range(5)])
    for y in points:
        values = ceiling.offer(y / unit, lagrangian.at(y / unit), 0.0)
        assert values == approx(lagrangian_by_hand(answer, y)[0])
    ceiling.offer(y / unit, lagrangian.at(y / unit)._replace(value=np.full(3, -np.inf)), 0.0)
    tangents = np.array([tangents_by_hand(answer, y) for y in points])
    assert ceiling.value == approx(tangents.min(axis=0).sum() - prices_by_hand(answer)[0] @ OUTSIDE)
    assert ceiling.points * unit == approx(points[tangents.argmin(axis=0), range(3)])


@pytest.mark.parametrize(("excess", "finite"), [(1e-15, True), (1e-11, False)])
def test_only_rounding_lets_a_rent_pay_for_itself(excess, finite):
    flow = 0.8 * W[2] * (1 + excess) * ((MIMICKER == 2) & (OWNER == 0))
    assert np.isfinite(Ceiling(Lagrangian(PLAIN, replace(draw(0), flow=flow))).from_rents) == finite


KINKED = build(cost=lambda t, y: abs(y.x) + y.z**2 / 2)


def test_a_rounded_kink_adds_what_it_took():
    answer = replace(draw(0, flow=0), allocation=np.array([[0.0, 1.0]] * 3))
    ceiling = Ceiling(lagrangian := Lagrangian(KINKED, answer))
    width = 0.01 * KINKED.survey.unit[0]
    ceiling.offer(lagrangian.point, lagrangian.at(lagrangian.point, 0.01), 0.01)
    assert lagrangian.kinked
    assert ceiling.value == approx(W @ (0.5 + width + 3 * A - 0.8 * OUTSIDE))


def level(slope, hessian, at=(-1.0, -1.0), softness=0.0, gross=1e-6):
    """Return a slope in two variables, less its rounding."""
    lagrangian = Lagrangian(PLAIN, draw(0))
    lagrangian.lower, lagrangian.upper = np.full((3, 2), -1e3), np.full((3, 2), 2.0)
    parts = (np.array([part] * 3, float) for part in (0, slope, hessian, [gross] * 2))
    return net_slope(lagrangian, np.array([at] * 3), Local(*parts), softness)[0]


CUP, RIDGE, FLAT = -np.eye(2), [[-1, 1], [1, -1]], np.zeros((2, 2))


def test_only_rounding_is_taken_out_of_a_slope():
    def same(slope, hessian, **given):
        return level(slope, hessian, **given) == approx(slope, rel=1e-3, abs=0)

    assert not level([1e-14, -1e-14], FLAT, gross=1).any()
    assert same([1e-12, -1e-12], FLAT, gross=1)
    assert level([np.inf, 1], FLAT, gross=np.inf)[0] == np.inf
    # The top is a few floating-point numbers away, and then too many.
    assert level([1e-15, -1], CUP).tolist() == [0, -1]
    assert level([-1e-15, -1], CUP).tolist() == [0, -1]
    assert not level([1e-18, 0], CUP, at=(0.0, 0.0), gross=1e-9).any()
    assert same([1e-16, 0], CUP, at=(0.0, 0.0))
    assert same([1e-13, -1e-13], CUP)
    assert same([1e-15, 0], CUP, at=(2.0, 0.0))
    # Across a ridge it is rounding, and along it a true slope.
    assert np.abs(level([1e-15, -1e-15], RIDGE)).max() < 1e-19
    assert same([1e-15, 1e-15], RIDGE)
    # A rounded kink bends only over its own width.
    assert level([1e-12, 0], CUP, at=(-999.0, 0.0), softness=1e-3)[0] == 0
    assert same([1e-12, 0], CUP, at=(-999.0, 0.0), softness=1e-12)
    assert same([1e-13, 0], CUP, softness=1e-3)
    assert same([-1e-15, -1e-15], [[-1, 1 - 1e-6], [1 - 1e-6, -1]], at=(-1.0, -500.0))
    # Where the two curvatures differ by little, the top is far along the ridge.
    assert same([1e-15, 1e-15], [[-1, 1 - 1e-6], [1 - 1e-6, -1]], at=(-1.0, -500.0))


def test_the_first_order_error_adds_up_each_breach():
    unit = LIMITED.survey.unit
    for answer in (draw(seed, each=1, average=1, flow=0.4) for seed in range(6)):
        y, prices = answer.allocation, prices_by_hand(answer)[0]
        slopes = lagrangian_by_hand(answer, y)[1]
        room = np.minimum(np.where(slopes > 0, HIGH - y, y - LOW), unit + abs(y))
        total = np.sum(abs(slopes) * room) + answer.flow @ abs(temptations(answer))
        total += np.where(prices > 0, prices * abs(answer.rents - OUTSIDE), -7 * prices).sum()
        total += answer.each[0] @ abs(y.sum(axis=1) + A)
        total += abs(answer.average[0] * W @ (y[:, 1] + 0.5))
        assert first_order_error(LIMITED, answer, 7.0, 1e-9) == approx(total)


PEAKED = build(cost=lambda t, y: 9 * abs(y.x - 1) + y.z**2 / 2)


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_counts_as_a_top_only_within_tol(side):
    def error(distance):
        y = np.array([[1 + side * distance * PEAKED.survey.unit[0], 1.0]] * 3)
        return first_order_error(
            PEAKED, replace(draw(0, flow=0), allocation=y, rents=OUTSIDE), 1, 1e-6
        )

    assert error(5e-7) < 1e-6
    assert error(1e-5) > 1


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_forgives_the_rounding_of_its_place_and_no_more(side):
    lagrangian = Lagrangian(PEAKED, draw(0, flow=0))
    point, unit = np.array([[side, 1.0]] * 3) / PEAKED.survey.unit, PEAKED.survey.unit
    smooth = W * unit[1] ** 2 * 2 * np.spacing(point[0, 1])
    assert _rounding(lagrangian, point * [1, side], 1e-13, 1e-6)[:, 1] == approx(smooth, abs=0)
    most = 1e-8 * PEAKED.survey.stakes * W
    assert (_rounding(lagrangian, point, 1e-13, 1e-6)[:, 0] == approx(most, abs=0)) == (side == 1)


def test_no_forgiveness_makes_up_for_another_slope(monkeypatch):
    answer = replace(draw(0, flow=0), allocation=np.array([[1.0, 0.0]] * 3), rents=OUTSIDE)
    whole = first_order_error(PEAKED, answer, 1, 1e-6)
    for allowance, share in (([1e9, 0], 1), ([1e9, 1e9], 0)):
        monkeypatch.setattr(stationarity, "_rounding", lambda *_, a=allowance: np.array(a))
        assert first_order_error(PEAKED, answer, 1, 1e-6) == approx(share * whole, abs=1e-5)
    assert first_order_error(PLAIN, answer, 1, 1e-6) > 0.1


ROOTS = build(
    sl.Each(lambda t, y: np.sqrt(y.z) - y.x >= -9),
    sl.Average(lambda t, y: t.a) <= 9,
    allocation={"x": sl.Real(0), "z": sl.Real(0)},
    utility=lambda t, y: t.a * np.sqrt(y.x),
    cost=lambda t, y: y.x + y.z,
)


def test_slopes_are_in_the_changed_variable_and_a_constraint_with_no_price_has_none():
    answer = replace(draw(0, each=1, average=1, flow=0), allocation=np.array([[4.0, 0.0]] * 3))
    lagrangian = Lagrangian(ROOTS, answer)
    unit = ROOTS.survey.unit
    assert lagrangian.slopes()[:, 0] / unit[0] == approx(W * (A - 4) - 4 * answer.each[0])
    assert lagrangian.at(lagrangian.point * [1, 0]).gradient[2, 1] / unit[1] == approx(-W[2])


def test_a_level_slope_adds_nothing_however_far_it_runs():
    answer = replace(draw(0, each=1, average=1, flow=0), allocation=np.ones((3, 2)))
    ceiling = Ceiling(lagrangian := Lagrangian(ROOTS, answer))
    lagrangian.lower = np.full((3, 2), -np.inf)
    level = lagrangian.at(lagrangian.point)._replace(gradient=np.zeros((3, 2)))
    ceiling.offer(lagrangian.point, level, 0.0)
    assert ceiling.value == approx(level.value.sum() + ceiling.from_rents)


def test_vast_multipliers_set_no_vast_rounding():
    answer = draw(3, each=1, average=1, flow=1e12)
    lagrangian = Lagrangian(LIMITED, answer)
    own = np.column_stack([A, np.ones(3)]) + abs(answer.allocation) * [2, 1]
    gross = lagrangian.at(lagrangian.point).gross / LIMITED.survey.unit
    far = LIMITED.survey.stakes / abs(answer.allocation)
    assert gross == approx(1e3 * np.minimum(own.max(axis=0), far))


def test_a_kink_in_a_lie_counts_and_one_in_the_data_does_not():
    answer = draw(0)
    assert Lagrangian(build(ic=sl.IC(mimicking=lambda i, j, y: abs(y.x))), answer).kinked
    assert not Lagrangian(build(cost=lambda t, y: abs(t.a) * y.x**2), answer).kinked


SILENT = build(utility=None, cost=None, surplus=lambda t, y: -abs(y.x), constraints=[sl.IR(-9)])


def test_a_model_without_lies_is_checked_too():
    none = np.empty(0, int)
    answer = replace(draw(0), owner=none, mimicker=none, flow=np.empty(0), rents=np.full(3, -9.0))
    lagrangian = Lagrangian(SILENT, answer)
    assert violation(SILENT, answer) == 0
    assert lagrangian.values(lagrangian.point) == approx(-W * abs(answer.allocation[:, 0]))
    assert first_order_error(SILENT, answer, 1, 1e-6) > 0.1
