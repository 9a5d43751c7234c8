"""Bounds that hold for every wage, and plain models that must be decided."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import BSpline

import screenlang as sl
from checking import status
from screenlang._families.wages.diagnosis import refuse_if_unbounded
from screenlang._families.wages.infeasibility import refuse_if_infeasible
from screenlang_backends.families.wages import spline_search
from screenlang_backends.families.wages.cvxpy_model import Formulation
from wage_cases import FREE, holmstrom, mixture, neutral, normal


def cautious(minimum):
    return normal(
        sl.FreeForm(minimum),
        outputs=(-11, 13),
        agent=lambda c, a: -8 * np.exp(-(c - a**2 / 2) / 8),
        constraints=[sl.IC(), sl.IR(-8)],
    )


def risky():
    """The line with slope a costs a²/2 in effort and 4a² in risk, so the best action is 1/9."""
    return normal(
        sl.Spline(1, 1),
        outputs=(-8, 9),
        actions=(0, 1),
        agent=lambda c, a: -np.exp(-8 * (c - a**2 / 2)),
        target_action=None,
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
    assert status(model, mild._answer) == "inaccurate"
    if minimum is None:
        with pytest.raises(sl.UnboundedError, match="harsher penalty"):
            model.solve("mild")
    else:
        handed = model.solve("mild", strict=False)
        assert handed.status == "inaccurate"
        assert handed.certificate.bound >= harsh.objective - 1e-7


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
    solution = risky().solve()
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


def test_a_small_best_action_is_found_when_every_random_start_fails(monkeypatch):
    solve_from_random_start = spline_search._at

    def only_fixed_actions(problem, action, *rest, **options):
        return (
            None if action is None else solve_from_random_start(problem, action, *rest, **options)
        )

    monkeypatch.setattr(spline_search, "_at", only_fixed_actions)
    assert risky().solve("homotopy", starts=1).action == approx(1 / 9, abs=1e-5)


def test_no_effort_is_not_stationary_for_a_slight_tilt_against_it():
    idle = risky().replace(target_action=0).solve()._answer
    tilted = BSpline(idle.wage.t, np.array([3e-5, -3e-5]), 1)
    assert status(risky(), replace(idle, wage=tilted)) == "inaccurate"


def test_a_narrow_peak_between_scanned_actions_is_found():
    # The prize is for outputs near 0.56, and effort costs almost nothing beside it.
    solution = normal(
        FREE,
        deviation=0.01,
        outputs=(-0.1, 1.1),
        actions=(0, 1),
        agent=lambda c, a: np.sqrt(c) - a / 10,
        principal=lambda c, q: 50 * np.exp(-(((q - 0.56) / 0.005) ** 2)) - q - c,
        target_action=None,
        constraints=[sl.IR(1)],
    ).solve()
    assert solution.action == approx(0.56, abs=1e-4)


def test_a_solver_that_solves_nothing_gives_no_optimum(monkeypatch):
    def guess(problem, *_):
        for variable in problem.variables():
            variable.value = np.zeros(variable.shape)
        for constraint in problem.constraints:
            constraint.save_dual_value(np.ones(constraint.shape))
        return "optimal", 1

    model = holmstrom(target_action=0.5)
    own = model.solve("cvxpy:clarabel")
    assert (own.status, own.native_status) == ("optimal", "converged")
    monkeypatch.setattr("screenlang_backends.reference.cvxpy_solvers.run", guess)
    assert model.solve("cvxpy:clarabel", strict=False).status == "inaccurate"


def test_a_polished_answer_says_so(monkeypatch):
    exact = Formulation.multipliers
    monkeypatch.setattr(Formulation, "multipliers", lambda self: 1.0001 * exact(self))
    solution = holmstrom(target_action=0.5).solve("cvxpy:clarabel")
    assert (solution.status, solution.native_status) == ("optimal", "polished")


def test_a_wage_that_its_domain_holds_up_is_not_called_unbounded():
    model = mixture(
        sl.FreeForm(), agent=lambda c, a: np.sqrt(c + 1 - a**2 / 8), constraints=[sl.IC()]
    )
    with np.errstate(all="ignore"):
        assert refuse_if_unbounded(model._compiled) is None


def test_an_impossible_action_is_infeasible_even_with_nothing_to_hold_the_wage_up():
    changes = {"agent": lambda c, a: c - np.sqrt(a + 0.01), "constraints": [sl.IC()]}
    with pytest.raises(sl.InfeasibleError, match="cannot be implemented"):
        mixture(sl.FreeForm(), target_action=0.5, **changes).solve()


def test_a_large_bonus_that_leaves_no_rent_is_optimal():
    # A bonus on the top share s of outputs implements a = 1/2 at a mean wage of (3 − s)/(8 − 8s).
    outside = (3 - 1e-3) / (8 - 8e-3) - 1 / 16
    solution = mixture(
        density=lambda q, a: 1 + a * (2 * q - 1),
        agent=lambda c, a: c - a**2 / 4,
        target_action=0.5,
        constraints=[sl.IC(), sl.IR(outside)],
    ).solve()
    assert (solution.status, solution.expected_wage) == ("optimal", approx(outside + 1 / 16))


@pytest.mark.parametrize(
    ("agent", "outside", "target"),
    [
        # The wage e^800 would do, though no float holds it.
        (lambda c, a: np.log(c + 0.5) - a**2, 800, 0.5),
        (lambda c, a: np.log(c + 0.5) - a**2, 800, None),
        # The best wage for the agent, 7.3, is on no ladder.
        (lambda c, a: -((c - 7.3) ** 2) - a**2, -1e-6, 0),
        (lambda c, a: -((c - 7.3) ** 2) - a**2, -1e-6, None),
    ],
)
def test_a_wage_off_the_ladder_counts_against_infeasibility(agent, outside, target):
    model = mixture(agent=agent, target_action=target, constraints=[sl.IC(), sl.IR(outside)])
    with np.errstate(all="ignore"):
        assert refuse_if_infeasible(model._compiled) is None


@pytest.mark.parametrize(
    ("wage", "backend"), [(FREE, "dual-newton"), (FREE, "cvxpy"), (sl.Spline(2), "homotopy")]
)
def test_a_step_under_way_is_abandoned_when_time_runs_out(wage, backend, monkeypatch):
    # Only the innermost loops can notice, because the solve's own clock is not touched.
    monkeypatch.setattr("screenlang_backends.runtime.deadline.overdue", lambda: True)
    with pytest.raises(sl.NotConverged, match="time limit"):
        holmstrom(wage).solve(backend, time_limit=1000)
