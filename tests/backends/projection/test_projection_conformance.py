"""Every backend agrees with the textbook program over all pairs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import screenlang as sl
from checking import assert_refuses, solved
from projection_cases import CURVED, all_pairs, random_arguments, saddle, square
from screenlang_backends.registry import BACKENDS

RUNS = {"interior": [*range(40), 200], "dykstra": range(30)}


@pytest.mark.parametrize(
    ("backend", "seed"),
    [(b.name, seed) for b in BACKENDS["projection"] for seed in RUNS.get(b.name, range(1, 6))],
)
def test_random_models_reach_the_same_optimum(backend, seed):
    arguments = random_arguments(seed)
    if backend != "interior":
        arguments["gradient_weight"] += 0.1
    model = sl.Projection(**arguments)
    if backend.endswith("highs") and arguments["b"]:
        assert_refuses(model, backend, "HiGHS takes only linear constraints")
        return
    solution, expected = solved(model, backend), all_pairs(**arguments)
    assert solution.status == "optimal"
    assert solution.objective == approx(expected, rel=1e-5, abs=1e-8)
    assert solution.certificate.bound <= expected * (1 + 1e-6) + 1e-8


@pytest.mark.parametrize("weight", ["value_weight", "gradient_weight"])
def test_dykstra_refuses_a_weight_of_zero(weight):
    model = sl.Projection(points=square(2), target=saddle, **{weight: np.array([1, 0, 1, 1])})
    assert_refuses(model, "dykstra", f"{weight} has a zero")


def test_dykstra_keeps_only_neighbours_on_a_line():
    x = np.linspace(0, 1, 60)
    solution = sl.Projection(points=x, target=lambda p: np.sin(9 * p.x)).solve("dykstra")
    assert set(solution.history.pairs) == {2 * 59}
    assert solution.objective == approx(
        all_pairs(x[:, None], np.sin(9 * x), 9 * np.cos(9 * x)[:, None]), rel=1e-5
    )


def test_the_exports_solve_alone():
    convex, curved = (
        sl.Projection(points=square(4), target=saddle, b=b, lower=-0.02) for b in (None, CURVED)
    )
    assert curved.to_cvxpy().solve(solver="CLARABEL") == approx(curved.solve().objective, rel=1e-5)
    pyo.SolverFactory("highs").solve(exported := convex.to_pyomo())
    assert pyo.value(exported.objective) == approx(convex.solve().objective, rel=1e-4)
