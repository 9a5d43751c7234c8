"""Wages on their floor, and functions that are singular at an end."""

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from wage_cases import CASES, FREE, holmstrom, mixture

LOG = {"agent": lambda c, a: np.log(c) - a**2, "constraints": [sl.IC(), sl.IR(-1)]}
ROOT = {
    "density": lambda q, a: 1 + np.sqrt(a) * (2 * q - 1) * 0.9,
    "agent": lambda c, a: np.sqrt(c) - a / 4,
}


def test_actions_with_no_best_wage_do_not_stall_the_search():
    # With log utility the best wage is linear in output.
    free, line = (holmstrom(w, **LOG).solve(time_limit=20) for w in (FREE, sl.Spline(1, 1)))
    assert free.objective == approx(line.objective, abs=1e-6)


def test_a_penalty_without_limit_is_named():
    # The wage c = q gives V′ = 1 / a − 2a, so no linear wage implements more than 1 / √2.
    assert holmstrom(target_action=0.7, **LOG).solve(time_limit=20).status == "optimal"
    for model in (holmstrom(target_action=0.8, **LOG), CASES["power density"](sl.FreeForm())):
        with pytest.raises(sl.UnboundedError, match="harsher penalty"):
            model.solve(time_limit=20)


def test_sharing_a_large_risk_is_no_penalty():
    # The two share risk as one party of risk aversion 1/3. The tails cut off are worth 0.4%.
    solution = holmstrom(
        sl.FreeForm(),
        outputs=(-60, 62),
        actions=(0, 2),
        density=lambda q, a: np.exp(-((q - a) ** 2) / 200) / np.sqrt(200 * np.pi),
        agent=lambda c, a: -np.exp(a**2 / 2 - c),
        principal=lambda c, q: -np.exp((c - q) / 2),
        constraints=[sl.IR(-1)],
        target_action=1,
    ).solve(time_limit=20)
    assert solution.objective == approx(-np.exp((100 / 6 - 0.5) / 2), rel=5e-3)
    assert solution.wage(3) - solution.wage(0) == approx(1)


@pytest.mark.parametrize(
    "changes",
    [
        ROOT | {"target_action": 0},
        {"agent": lambda c, a: np.sqrt(c) - a**1.5 / 4},
        {"agent": lambda c, a: np.sqrt(c) - np.sqrt(a)},
    ],
)
def test_a_flat_wage_buys_no_effort_where_a_derivative_is_infinite(changes):
    model = mixture(constraints=[sl.IC(), sl.IR(1)], **changes)
    for each in (model, model.replace(wage=sl.Spline(2, minimum=0), target_action=0)):
        solution = each.solve(time_limit=20)
        assert (solution.action, solution.objective) == approx((0, 3 / 2 - 1), abs=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        CASES["highest action"],
        lambda w: mixture(w, **ROOT),
        lambda w: mixture(w, agent=lambda c, a: np.sqrt(c) - a / 8),
    ],
)
def test_a_spline_can_rest_where_marginal_utility_is_infinite(build):
    spline = build(sl.Spline(3, minimum=0)).solve("homotopy", time_limit=60)
    assert spline.objective == approx(build(FREE).solve().objective, abs=1e-4)


def test_a_concave_mixture_meets_rogersons_conditions():
    assert all(mixture(**ROOT).solve().conditions.values())
