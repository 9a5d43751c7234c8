"""Bounds hold over the whole domain, and plain models get their verdict."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import checking
import screenlang as sl
from screening_cases import line, with_constraints


def with_extra(term, upper=None, **changes):
    """Types 2 and 3 with cost x²/2, who yield 2.5, and a further good z that costs nothing."""
    return line(
        [2.0, 3.0],
        allocation={"x": sl.Real(0), "z": sl.Real(0, upper)},
        utility=lambda t, y: t.a * y.x + term(t, y.z),
        **changes,
    )


def without_z(model, tol, time_limit):
    return {"x": [1, 3], "z": [1, 1], "rent": [0, 1]}


FAINT = {
    "logarithm": lambda t, z: 1e-7 * np.log(1 + z),
    "line": lambda t, z: 1e-11 * z,
    "root, by type": lambda t, z: 1e-9 * t.a * np.sqrt(z),
    "past a kink": lambda t, z: np.minimum(1e-8 * z, 1e-8 + 1e-10 * z),
}


@pytest.mark.parametrize("backend", ["interior", "cvxpy:clarabel", "own"])
@pytest.mark.parametrize("name", FAINT)
def test_a_faint_term_that_grows_without_end_leaves_no_bound(name, backend):
    sl.register_backend(sl.Screening, "own", without_z)
    try:
        certificate = with_extra(FAINT[name]).solve(backend, strict=False).certificate
    except sl.UnboundedError as error:
        assert "'z' rises" in str(error)
    else:
        assert certificate.bound is None


def test_a_faint_term_counts_up_to_a_far_bound():
    sl.register_backend(sl.Screening, "own", without_z)
    model = with_extra(FAINT["line"], 1e9)
    assert model.solve("own", strict=False).status == "inaccurate"
    assert model.solve().objective == approx(2.51)


def test_a_faint_slope_along_a_ridge_leaves_no_bound():
    sl.register_backend(sl.Screening, "own", lambda *_: {"x": [0], "z": [0], "rent": [0]})
    model = line(
        [1e-9],
        allocation={"x": sl.Real(), "z": sl.Real()},
        cost=lambda t, y: (y.x - y.z) ** 2,
    )
    try:
        assert model.solve("own", strict=False).certificate.bound is None
    except sl.UnboundedError as error:
        assert "rises" in str(error)


@pytest.mark.parametrize("backend", ["auto", "simplex", "cvxpy", "pyomo", "cvxpy:clarabel"])
def test_a_linear_program_with_a_flat_direction_is_solved(backend):
    model = sl.Screening(
        types=pd.DataFrame({"p": [0.5, 0.9], "X": [3, 1.6], "u": [0.1, 0.3]}),
        allocation={"R": sl.Real(0), "C": sl.Real(0, 1)},
        utility=lambda t, y: t.p * (t.X - y.R) - (1 - t.p) * y.C,
        cost=lambda t, y: 1 - t.p * y.R - 0.7 * (1 - t.p) * y.C,
        constraints=[sl.IC(), sl.IR(lambda t: t.u)],
    )
    solution = checking.solved(model, backend)
    assert (solution.status, solution.objective) == ("optimal", approx(0.26025))


def test_a_norm_of_changed_variables_is_certified():
    solution = sl.Screening(
        types=pd.DataFrame({"a": [0.3, 2, 0.6], "b": [0.2, 0.3, 0.8]}),
        allocation={"x": sl.Real(0, 1.5), "z": sl.Real(0.2)},
        utility=lambda t, y: t.a * y.x**0.25 + t.b * np.log(1 + y.z),
        cost=lambda t, y: 0.3 * y.x + np.hypot(y.x, y.z),
    ).solve()
    assert (solution.status, solution.objective) == ("optimal", approx(0.2467941, abs=2e-7))


@pytest.mark.parametrize("cap", [None, 1e3, 1e9])
def test_a_harmless_bound_leaves_a_bargain_as_it_was(cap):
    solution = sl.Bargaining(
        variables={"a": sl.Real(0), "b": sl.Real(0, cap)},
        feasible=[lambda x: np.exp(x.a) + np.exp(1.9 * x.b) <= 4],
        players={"A": lambda x: x.a, "B": lambda x: np.log(1 + x.b)},
    ).solve("interior")
    assert (solution.status, solution.objective) == ("optimal", approx(-1.5313863, abs=2e-7))


def test_free_variables_of_a_linear_program_need_no_bounds():
    # Each type's x is at most 1 and at least −1, but only by way of z.
    limits = [sl.Each(lambda t, y, s=s: s * y.x <= y.z) for s in (1, -1)]
    model = line(
        np.linspace(1, 2, 30),
        allocation={"x": sl.Real(), "z": sl.Real()},
        cost=lambda t, y: 0.7 * y.x,
        constraints=with_constraints(*limits, sl.Each(lambda t, y: y.z + y.x / 3 <= 4 / 3)),
    )
    solution = model.solve("interior")
    assert solution.status == "optimal"
    assert solution.objective == approx(model.to_cvxpy().solve(solver="HIGHS"))


@pytest.mark.parametrize("worth", [1, 1e-5])
def test_a_logarithm_along_a_ridge_is_not_lost_in_the_rounding_far_out(worth):
    model = line(
        [1.0, 2.0, 3.0],
        allocation={"x": sl.Real(0), "z": sl.Real(0)},
        utility=lambda t, y: 1000 * t.a * (y.x - y.z) + worth * np.log(1 + y.z),
        cost=None,
        constraints=with_constraints(sl.Each(lambda t, y: y.x <= y.z + 1)),
    )
    try:
        assert model.solve("interior", strict=False).certificate.bound is None
    except sl.UnboundedError as error:
        assert "rises" in str(error)


def test_a_supremum_that_is_only_a_limit_is_certified():
    solution = sl.Bargaining(
        variables={"x": sl.Real(0, 1000), "z": sl.Real(0)},
        players={"A": lambda v: v.x, "B": lambda v: 2000 - v.x - 1000 / (1 + v.z)},
    ).solve()
    assert (solution.status, solution.objective) == ("optimal", approx(np.log(1e6), abs=2e-6))
    assert solution.certificate.bound >= np.log(1e6) - 1e-12


@pytest.mark.parametrize("backend", ["interior", "cvxpy:clarabel"])
def test_constant_returns_are_bounded_by_the_price_of_a_capacity(backend):
    solution = line(
        np.linspace(10, 90, 50),
        allocation={"x": sl.Real(0), "z": sl.Real(0)},
        utility=lambda t, y: -t.a * y.x - 20 * y.z,
        cost=lambda t, y: -100 * y.x**0.5 * y.z**0.5,
        constraints=with_constraints(sl.Average(lambda t, y: y.x) <= 2000),
    ).solve(backend)
    # With the best z a unit of x yields 125, and the cheapest type makes it all for 10.
    assert (solution.status, solution.objective) == ("optimal", approx(115 * 2000))


@pytest.mark.parametrize("base", [2, 10])
def test_logarithms_may_have_other_bases(base):
    log = {2: np.log2, 10: np.log10}[base]
    model = line([5.0], utility=lambda t, y: t.a * log(1 + y.x), cost=lambda t, y: np.exp(y.x / 9))
    best = max(5 * log(1 + x) - np.exp(x / 9) for x in np.linspace(0, 30, 30_001))
    assert model.solve().objective == approx(best)
    two = model.replace(types=sl.grid(a=[5, 6]), cost=lambda t, y: y.x)
    assert two.solve().status == "optimal"


def test_a_kink_may_compare_a_variable_with_a_condition():
    model = line([2.0, 3.0], cost=lambda t, y: y.x**2 / 2 + 0 * np.maximum(y.x, t.a > 2))
    assert model.solve().objective == approx(2.5)
