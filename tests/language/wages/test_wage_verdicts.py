"""Bounds that hold for every wage, and plain models that must be decided."""

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from wage_cases import FREE, holmstrom, mixture, neutral, normal


def cautious(minimum):
    return normal(
        sl.FreeForm(minimum),
        outputs=(-11, 13),
        agent=lambda c, a: -8 * np.exp(-(c - a**2 / 2) / 8),
        constraints=[sl.IC(), sl.IR(-8)],
    )


def precise(wage, **changes):
    arguments = {
        "outputs": (-1, 2),
        "actions": (0, 1),
        "deviation": 0.1,
        "agent": lambda c, a: -1 / c - a**2,
        "principal": lambda c, q: 100 * q - c,
        "constraints": [sl.IC(), sl.IR(-0.25)],
        "target_action": None,
    }
    return normal(wage, **arguments | changes)


@pytest.mark.parametrize("minimum", [None, -260])
def test_a_bound_covers_penalties_far_below_the_wage(minimum, monkeypatch):
    monkeypatch.setattr("screenlang._core.own_backends.REGISTERED", {})
    mild, harsh = cautious(-50).solve(), cautious(-260).solve()
    assert harsh.objective > mild.objective + 1e-4
    candidate = {"action": 1, "wage": mild.wage, "knots": mild.knots}
    sl.register_backend(sl.WageContract, "mild", lambda *_: candidate)
    model = cautious(minimum)
    (backend,) = sl._core.solve.matching(model, "mild")
    with np.errstate(all="ignore"):
        (adopted,) = backend.solve(model._problem, sl._core.solve.Control(1e-6))
        for answer in (adopted, mild._answer):
            certificate = model._judge(answer, 1e-6).certificate
            assert certificate._status(1e-6) == "inaccurate"
            assert certificate.bound is None or certificate.bound >= harsh.objective


@pytest.mark.parametrize("shift", [0, 1])
def test_a_wage_on_its_minimum_gets_all_of_a_roots_fall(shift):
    # Under c^0.1 a wage of 10⁻²⁸ is worth 0.0016, which is far from nothing.
    solution = mixture(
        sl.FreeForm(),
        agent=lambda c, a: (c + shift) ** 0.1 - a**2 / 8,
        target_action=0.5,
        constraints=[sl.IC()],
    ).solve()
    # The level is k·s^(1/9) where the score s is positive, and V′(a) = 0 gives k.
    q = (np.arange(200_000) + 0.5) / 400_000 + 0.5
    slope, density = 0.9 * (2 * q - 1), 1 + 0.45 * (2 * q - 1)
    level = (slope / density) ** (1 / 9)
    level *= 0.125 / np.mean(level * slope / 2)
    assert solution.status == "optimal"
    assert solution.expected_wage + shift == approx(np.mean(level**10 * density / 2), rel=1e-5)


@pytest.mark.parametrize("wage", [sl.FreeForm(), sl.FreeForm(-3), sl.FreeForm(0), sl.Spline(1, 1)])
def test_selling_the_firm_to_a_neutral_agent_is_optimal(wage):
    solution = neutral(wage, target_action=1, constraints=[sl.IC(), sl.IR(2)]).solve()
    assert solution.status == "optimal"
    assert solution.certificate.bound == approx(2 - 1 - 2, abs=1e-6)


def test_a_small_best_action_is_found():
    # The line with slope a costs a²/2 in effort and 4a² in risk.
    solution = normal(
        sl.Spline(1, 1),
        outputs=(-8, 9),
        actions=(0, 1),
        agent=lambda c, a: -np.exp(-8 * (c - a**2 / 2)),
        target_action=None,
    ).solve()
    assert (solution.action, solution.objective) == approx((1 / 9, 1 / 18), abs=1e-5)


def test_a_utility_with_a_ceiling_is_solved():
    assert precise(sl.FreeForm(0.5)).solve().objective >= 5.8047
    bounded = {"agent": lambda c, a: -np.exp(-c) - a**2, "constraints": [sl.IC(), sl.IR(-1)]}
    assert precise(FREE, target_action=0.1, **bounded).solve().status == "optimal"


@pytest.mark.parametrize("incentives", [sl.IC(), sl.IC(first_order=True)])
@pytest.mark.parametrize("action", [0.45, 0.5, 0.9])
def test_a_spline_for_an_impossible_action_is_refused_before_any_search(
    action, incentives, monkeypatch
):
    # Pay adds less than 2 and outputs show little: V′(a) = 0 costs the agent at least a / 2.
    monkeypatch.delattr("screenlang_backends.families.wages.homotopy.search")
    model = mixture(
        sl.Spline(minimum=0.5),
        agent=lambda c, a: -1 / c - a**2 / 2,
        target_action=action,
        constraints=[incentives, sl.IR(-0.25)],
    )
    with pytest.raises(sl.InfeasibleError):
        model.solve()
