"""Closed forms, published figures, and agreement with the model on grids."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import screenlang as sl
from wage_cases import FREE, gaussian, holmstrom, mixture, neutral


@pytest.mark.parametrize("wage", [FREE, sl.Spline(1), sl.Spline(knots=[1, 3], minimum=0)])
def test_holmstroms_model_has_its_closed_form(wage):
    solution = holmstrom(wage).solve()
    q = np.linspace(0, 3, 7)
    assert solution.status == "stationary"
    assert (solution.action, solution.objective) == approx((1 / 2, 3 / 16), abs=1e-6)
    assert solution.wage(q) == approx((q + 0.5) ** 2 / 4, abs=1e-4)
    assert solution.best_response == solution.action


@pytest.mark.parametrize("pieces", range(1, 7))
def test_the_homotopy_reaches_it_from_a_single_start(pieces):
    model = holmstrom(sl.Spline(pieces, minimum=0))
    profits = [model.solve("homotopy", seed=seed, starts=1).objective for seed in (pieces, 50)]
    assert profits == approx([3 / 16] * 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_any_target_has_the_closed_form(seed):
    # With u = 2√c, utility is linear in the score: u = V₀ + a² + 2a(q − a).
    rng = np.random.default_rng(seed)
    a, outside = rng.uniform(0.25, 0.8), rng.uniform(0.7, 2)
    solution = holmstrom(target_action=a, constraints=[sl.IC(), sl.IR(outside)]).solve()
    assert solution.status == "optimal"
    assert solution.expected_wage == approx((outside + a**2) ** 2 / 4 + a**4, rel=1e-5)
    assert solution.certificate.bound >= a - (outside + a**2) ** 2 / 4 - a**4 - 1e-6


@pytest.mark.parametrize("outside", [0.25, -1])
def test_a_neutral_agent_is_sold_the_firm(example, outside):
    for model in (
        example("neutral_agent", outside=outside),
        neutral(sl.FreeForm(), constraints=[sl.IC(), sl.IR(outside)]),
    ):
        solution = model.solve()
        assert (solution.action, solution.objective) == approx((1, 1 - outside), abs=1e-4)


def test_the_gaussian_case_needs_global_incentives(example):
    solution = example("first_order_fails", first_order=False).solve()
    assert solution.status == "optimal"
    assert solution.expected_wage == approx(0.70438, abs=2e-5)

    def utility(a):
        def integrand(q):
            return np.log(50 + solution.wage(q)) * np.exp(-((q - a) ** 2) / 200)

        total = quad(integrand, -60, 160, points=solution.knots, epsabs=1e-7)[0]
        return total / np.sqrt(200 * np.pi) - a**2 / 30000

    assert max(map(utility, [0, 10, 40, 100])) <= utility(20) + 1e-7


def test_a_failure_of_the_first_order_approach_is_reported(example):
    solution = example("first_order_fails").solve()
    assert solution.best_response == approx(100)
    assert solution.deviation_gain > 1
    assert "would deviate to action 100" in str(solution)
    assert "first-order approach fails" in str(solution)


def test_rogersons_conditions_are_told_apart():
    wavy = mixture(density=lambda q, a: 1 + a * np.cos(3 * np.pi * q) / 2)
    found = [list(model.solve().conditions.values()) for model in (mixture(), gaussian(), wavy)]
    assert found == [[True, True], [True, False], [False, True]]


@pytest.mark.parametrize("build", [holmstrom, gaussian])
def test_more_pieces_approach_the_free_form(build):
    best = build().solve().objective
    losses = [best - build(sl.Spline(k, 1, minimum=0)).solve(starts=2).objective for k in (2, 4, 8)]
    assert losses[0] > losses[1] > losses[2] > -1e-5
    assert losses[2] < losses[0] / 20


def test_a_concave_spline_cannot_follow_a_convex_wage():
    solution = holmstrom(sl.Spline(2, concave=True, minimum=0)).solve(starts=1)
    assert np.diff(solution.table.wage, 2).max() < 1e-7
    assert solution.objective == approx(holmstrom(sl.Spline(1, 1)).solve().objective, abs=1e-6)


def test_first_best_pays_a_flat_wage():
    solution = holmstrom(target_action=0.5).first_best().solve()
    assert solution.table.wage.to_numpy() == approx(1 / 4)


def test_the_same_model_on_grids_agrees():
    grids = sl.MoralHazard(
        actions=np.linspace(0, 1, 101),
        outputs=(np.arange(40) + 0.5) / 40,
        consumption=np.linspace(0, 2, 101),
        probability=lambda q, a: (1 + a * (2 * q - 1) * 0.9) / 40,
        agent=lambda c, a: np.log(c + 0.5) - a**2 / 8,
        principal=lambda c, q: 3 * q - c,
        action_lottery=False,
    )
    assert grids.solve().objective == approx(mixture().solve().objective, abs=3e-3)


@pytest.mark.parametrize(("money", "utils"), [(1e5, 1e-4), (1e-4, 1e6)])
def test_units_do_not_matter(money, utils):
    solution = holmstrom(
        outputs=(0, 20 * money),
        density=lambda q, a: np.exp(-q / a / money) / a / money,
        agent=lambda c, a: utils * (2 * np.sqrt(c / money) - a**2),
        constraints=[sl.IC(), sl.IR(0.75 * utils)],
    ).solve()
    assert (solution.action, solution.objective / money) == approx((1 / 2, 3 / 16), abs=1e-5)
