"""Each term of the check, against a menu and multipliers worked out by hand and then spoiled.

Types 2 and 3 are equally likely, and quality costs x²/2. The best menu has x = (1, 3) and rents
(0, 1), and earns 2.5. The high type's incentive constraint has the multiplier ½.
"""

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from screening_cases import line, with_constraints
from screenlang._shared.pairwise.bound import upper_bound
from screenlang._shared.pairwise.check import check
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer


def two(*limits, **changes):
    return line([2.0, 3.0], **{"constraints": with_constraints(*limits)} | changes)


def menu(x=(1, 3), rents=(0, 1), down=0.5, up=0.0, each=(), average=()):
    return PairwiseAnswer(
        native_status="optimal",
        allocation=np.array(x, float).reshape(2, -1),
        rents=np.array(rents, float),
        owner=np.array([0, 1]),
        mimicker=np.array([1, 0]),
        flow=np.array([down, up], float),
        each=np.array(each, float).reshape(-1, 2),
        average=np.array(average, float),
    )


def found(model, **spoiled):
    with np.errstate(all="ignore"):
        return check(model._compiled, menu(**spoiled), 1e-6).certificate


def status(model, **spoiled):
    return found(model, **spoiled)._status(1e-6)


def test_the_best_menu_passes():
    certificate = found(two())
    assert (certificate._status(1e-6), certificate.bound) == ("optimal", approx(2.5, abs=1e-9))
    assert certificate.scale == approx(3.5)  # The mean of the surpluses 1.5 and 4.5, and the rent.


CAP = sl.Each(lambda t, y: y.x**2 <= 4)
DOWNWARD = [sl.IC(pairs=lambda i, j: i.a > j.a), sl.IR()]
LOCAL = [sl.IC(pairs="local"), sl.IR()]
EARLY = {"rents": (0, 0.9999)}

BREACHES = {
    "downward incentives": (two, EARLY),
    "upward incentives": (two, {"rents": (0, 3.0001)}),
    "incentives by a rule": (lambda: two(constraints=DOWNWARD), EARLY),
    "listed incentives": (lambda: two(constraints=LOCAL), EARLY),
    "listed incentives, by the owner's rent": (
        lambda: two(constraints=LOCAL),
        {"rents": (1e-4, 1)},
    ),
    "ruled incentives, by the owner's rent": (
        lambda: two(constraints=DOWNWARD),
        {"rents": (1e-4, 1)},
    ),
    "participation": (two, {"rents": (-1e-4, 1 - 1e-4)}),
    "an outside option": (lambda: two(constraints=[sl.IC(), sl.IR(1e-4)]), {}),
    "a lower bound": (lambda: two(allocation={"x": sl.Real(1.0001)}), {}),
    "an upper bound": (lambda: two(allocation={"x": sl.Real(0, 2.9999)}), {}),
    "Each": (lambda: two(sl.Each(lambda t, y: y.x**2 <= 8.999)), {"each": [0, 0]}),
    "Each, from below": (lambda: two(sl.Each(lambda t, y: y.x >= 1.0001)), {"each": [0, 0]}),
    "Each, equal": (lambda: two(sl.Each(lambda t, y: y.x == 2 * t.a - 2.9999)), {"each": [0, 0]}),
    "Average": (lambda: two(sl.Average(lambda t, y: y.x) <= 1.9999), {"average": [0]}),
    "Average, from below": (lambda: two(sl.Average(lambda t, y: y.x) >= 2.0001), {"average": [0]}),
    "Average, equal": (lambda: two(sl.Average(lambda t, y: y.x) == 2.0001), {"average": [0]}),
    "an allocation that is NaN": (two, {"x": (1, np.nan)}),
    "a rent that is NaN": (two, {"rents": (0, np.nan)}),
}


@pytest.mark.parametrize("name", BREACHES)
def test_each_breach_is_seen(name):
    build, spoiled = BREACHES[name]
    assert found(build(), **spoiled).violation > 5e-6


def test_what_is_not_stated_is_no_breach():
    assert found(two(constraints=DOWNWARD), rents=(0, 4)).violation == 0
    assert found(two(constraints=LOCAL)).violation == 0
    assert found(two().first_best(), rents=(0, 0), down=0).violation == 0
    assert found(two(sl.Average(lambda t, y: y.x) <= 2), average=[0]).violation == 0


def test_a_feasible_menu_that_earns_less_is_refused_under_the_true_bound():
    for spoiled in ({"rents": (1e-4, 1.0001)}, {"x": (1, 2.99)}, {"x": (0, 0), "rents": (0, 0)}):
        certificate = found(two(), **spoiled)
        assert certificate.violation < 1e-15
        assert certificate._status(1e-6) == "inaccurate"
        assert certificate.bound >= 2.5 - 1e-12


# A model, its best profit, and its best menu with the multipliers.
SOLVED = {
    "plain": (two, 2.5, {}),
    "outside option": (lambda: two(constraints=[sl.IC(), sl.IR(-1)]), 3.5, {"rents": (-1, 0)}),
    "Each": (lambda: two(CAP), 2.25, {"x": (1, 2), "each": [0, 0.125]}),
    "Average": (
        lambda: two(sl.Average(lambda t, y: y.x) <= 1.5),
        2.375,
        {"x": (0.5, 2.5), "rents": (0, 0.5), "average": [0.5]},
    ),
    "half a rent": (
        lambda: two(rent_weight=0.5),
        2.8125,
        {"x": (1.5, 3), "rents": (0, 1.5), "down": 0.25},
    ),
    "linear": (
        lambda: two(allocation={"x": sl.Real(0, 1)}, cost=lambda t, y: 1.5 * y.x),
        0.75,
        {"x": (0, 1), "rents": (0, 0)},
    ),
    "kink": (
        lambda: two(cost=lambda t, y: 4 * np.maximum(y.x - 1, 0)),
        2.0,
        {"x": (1, 1)},
    ),
    "changed variable": (
        lambda: two(utility=lambda t, y: t.a * np.sqrt(y.x), cost=lambda t, y: y.x / 2),
        2.5,
        {"x": (1, 9)},
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_the_right_multipliers_give_the_optimum_and_no_others_less(name):
    build, best, right = SOLVED[name]
    model, rng = build(), np.random.default_rng(0)
    assert status(model, **right) == "optimal"
    assert found(model, **right).bound == approx(best, abs=1e-6)
    for _ in range(3):
        spoiled = {"x": rng.uniform(0, 1, 2), "down": rng.uniform(0, 1), "up": rng.uniform(0, 0.2)}
        spoiled |= {
            k: np.multiply(right[k], rng.uniform(0, 3)) for k in {"each", "average"} & {*right}
        }
        bound = found(model, **right | spoiled).bound
        assert bound is None or bound >= best - 1e-9


def test_a_rent_that_pays_for_itself_by_a_hair_gives_no_bound(monkeypatch):
    model = two(rent_weight=1 - 1e-11)
    with np.errstate(all="ignore"):
        monkeypatch.setattr("screenlang._shared.pairwise.bound.repairs", lambda *_: ())
        # All that is left is the bound without the pairs: the first best.
        assert upper_bound(model._compiled, menu(), 0, 1e-9, 1e-6).value >= 3.25 - 1e-9


@pytest.mark.parametrize("slope", [1e-3, 1e-7, 1e-11])
def test_a_slope_with_no_end_is_never_taken_as_level(slope):
    model = two(
        allocation={"x": sl.Real(0), "z": sl.Real(0)},
        cost=lambda t, y: y.x**2 / 2 + y.z - (1 + slope) * y.z,
    )
    assert found(model, x=[(1, 1), (3, 1)]).bound is None


def test_vast_multipliers_hide_no_slope():
    model = line(
        [2.0, 2.0],
        allocation={"x": sl.Real(0), "z": sl.Real(0)},
        utility=lambda t, y: t.a * y.x + 1e-7 * y.z,
    )
    assert found(model, x=[(2, 1), (2, 1)], rents=(0, 0), down=1e15, up=1e15).bound is None


@pytest.mark.parametrize("end", [1e3, -1e3])
def test_a_tangent_is_followed_to_the_end_that_it_rises_to(end):
    model = two(
        allocation={"x": sl.Real(0), "z": sl.Real(min(end, 0), max(end, 0))},
        cost=lambda t, y: y.x**2 / 2 + y.z - (1 + 1e-4 / end) * y.z,
    )
    assert found(model, x=[(1, 0), (3, 0)]).bound >= 2.5001 - 1e-9


def test_a_rounded_kink_does_not_lower_the_bound(monkeypatch):
    build, best, right = SOLVED["kink"]
    monkeypatch.setattr("screenlang._shared.pairwise.bound.repairs", lambda *_: ())
    with np.errstate(all="ignore"):
        assert upper_bound(build()._compiled, menu(**right), 9, 1.0, 1e-6).value >= best


def test_a_solvers_slopes_are_repaired():
    # The low type's virtual value equals the cost, so only the multiplier ½ leaves x level.
    model = two(
        sl.Each(lambda t, y: (t.a > 2) * y.x + y.z <= 1),
        allocation={"x": sl.Real(), "z": sl.Real(0, 0)},
        cost=lambda t, y: y.x,
    )
    rough = {"x": [(1, 0), (1, 0)], "down": 0.5 - 1e-9, "each": [0, 1 - 1e-9]}
    assert found(model, **rough).bound == approx(1, abs=1e-7)


def wavy(*limits):
    """The same model within the menu's reach, but one that the prover cannot call convex."""
    return two(*limits, cost=lambda t, y: y.x**2 / 2 - 50 * np.exp(-50 * (y.x - 7) ** 2))


NOT_STATIONARY = {
    "a slope": ((), {"x": (1, 2.99)}),
    "a slope down": ((), {"x": (1, 3.01)}),
    "a rent above a priced outside option": ((), {"rents": (0.01, 1.01)}),
    "a rent that pays for itself": ((), {"x": (0.9, 3), "rents": (0, 0.9), "down": 0.55}),
    "a priced pair that is slack": ((), {"rents": (0, 1.01)}),
    "a priced Each that is slack": (
        (sl.Each(lambda t, y: y.x**2 <= 9),),
        {"x": (1, 2), "each": [0, 0.125]},
    ),
    "a priced Average that is slack": (
        (sl.Average(lambda t, y: y.x) <= 2,),
        {"x": (0.5, 2.5), "rents": (0, 0.5), "average": [0.5]},
    ),
}


def test_without_convexity_the_best_menu_is_only_stationary():
    assert (status(wavy()), found(wavy()).bound) == ("stationary", None)


@pytest.mark.parametrize("name", NOT_STATIONARY)
def test_each_first_order_condition_is_tested(name):
    limits, spoiled = NOT_STATIONARY[name]
    certificate = found(wavy(*limits), **spoiled)
    assert certificate.violation < 1e-12
    assert certificate.residual > 1e-4


def perturbed(bend):
    """Utility a·x + a²·g(x). The cost has a dent of depth ``bend`` far from the menu."""
    return line(
        [2.0, 3.0],
        allocation={"x": sl.Real(0, 10)},
        utility=lambda t, y: t.a * y.x + 0.01 * t.a**2 * np.sqrt(1 + y.x**2),
        cost=lambda t, y: y.x**2 / 2 - bend * np.exp(-50 * (y.x - 7) ** 2),
    )


def test_a_perturbed_utility_is_optimal_only_under_its_tangents():
    smooth = perturbed(0).solve("interior")
    assert smooth.status == "optimal"
    dented = perturbed(50)
    with np.errstate(all="ignore"):
        certificate = check(dented._compiled, smooth._answer, 1e-6).certificate
    assert dented._compiled.perturbed
    assert (certificate._status(1e-6), certificate.bound) == ("stationary", None)
