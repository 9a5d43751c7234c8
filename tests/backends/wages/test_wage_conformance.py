"""Every backend that takes a wage contract reaches the same one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import screenlang as sl
from checking import assert_refuses, solved
from screenlang_backends.families.wages.splines import SplineProgram
from screenlang_backends.registry import BACKENDS
from wage_cases import CASES, FREE, holmstrom, mixture

SHAPES = {"free form": FREE, "spline": sl.Spline(1, minimum=0)}


def refusal(shape, backend):
    """Return words from the reason why the backend must refuse the shape of wage, if it must."""
    wanted = "spline" if backend.startswith(("homotopy", "pyomo")) else "free form"
    if shape != wanted:
        return f"{wanted.replace(' ', '-')} wage"
    # A root makes the free form a quadratic program in utilities, which HiGHS takes.
    return "HiGHS" if backend == "pyomo:highs" else None


@pytest.mark.parametrize("backend", [backend.name for backend in BACKENDS["wages"]])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_backend_reaches_the_closed_form_or_says_why_not(shape, backend):
    model = holmstrom(SHAPES[shape], target_action=0.5)
    if reason := refusal(shape, backend):
        assert_refuses(model, backend, reason)
    else:
        assert solved(model, backend).objective == approx(3 / 16, abs=1e-6)


def test_highs_refuses_a_logarithmic_utility():
    assert_refuses(mixture(), "cvxpy:highs", "HiGHS takes only")


@pytest.mark.parametrize("name", [n for n in CASES if n not in ("not separable", "power density")])
def test_free_forms_agree(name):
    ours, theirs = (CASES[name](FREE).solve(backend) for backend in ("dual-newton", "cvxpy"))
    assert ours.status == theirs.status
    assert (ours.objective, ours.action) == approx((theirs.objective, theirs.action), abs=1e-4)


@pytest.mark.parametrize("name", ["flat out", "idle is best", "both averse", "not separable"])
def test_a_spline_comes_close_to_the_free_form_from_below(name):
    free = CASES[name](FREE).solve()
    spline = CASES[name](sl.Spline(3, minimum=0)).solve(starts=2)
    assert -1e-5 < free.objective - spline.objective < 1e-3


def test_the_exports_solve_alone():
    # A grid of deviations leaves the agent a little room, so the exports do slightly better.
    model = mixture(target_action=0.5)
    assert model.to_cvxpy().solve() == approx(model.solve().objective, abs=1e-4)
    with pytest.raises(sl.BackendError, match="target_action"):
        mixture().to_cvxpy()
    exported = holmstrom(sl.Spline(1), target_action=0.5).to_pyomo()
    coefficients = [pyo.value(c) for c in exported.coefficient.values()]
    moments = [1 - 2 / 40 + 2 / 1600, 2 / 40 - 4 / 1600, 2 / 1600]  # Of the Bernstein basis.
    assert pyo.value(exported.profit) == approx(0.5 - np.dot(coefficients, moments), abs=1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_splines_derivatives_match_differences(degree):
    rng = np.random.default_rng(degree)
    problem = CASES["not separable"](sl.Spline(3, degree, concave=True, minimum=0))._problem
    spline = SplineProgram(problem, None, np.array([0.3]))
    at = spline.basis.start(rng)
    found = spline.evaluate(at)
    prices = rng.normal(size=len(found.values))
    for k, step in enumerate(1e-6 * np.eye(len(at))):
        above, below = spline.evaluate(at + step), spline.evaluate(at - step)
        assert found.jacobian[:, k] == approx((above.values - below.values) / 2e-6, abs=1e-6)
        change = prices @ (above.jacobian - below.jacobian) / 2e-6
        assert found.hessian(prices)[k] == approx(change, abs=1e-5)
