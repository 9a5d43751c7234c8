"""Every backend takes every model, and agrees with the single linear program in plain SciPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import screenlang as sl
from checking import solved
from moral_hazard_cases import effort, random_model, single_program
from screenlang_backends.registry import BACKENDS

NAMES = [backend.name for backend in BACKENDS["moral hazard"]]


def assert_matches(model, backend, expected):
    if expected is None:
        with pytest.raises(sl.InfeasibleError):
            solved(model, backend)
        return
    solution = solved(model, backend)
    assert solution.status == "optimal"
    assert solution.objective == approx(expected, abs=1e-7 if backend == "dantzig-wolfe" else 1e-5)
    assert solution.certificate.bound >= expected - 1e-7
    assert solution.table.probability.sum() == approx(1)


@pytest.mark.parametrize(
    ("backend", "seed"), [(b, s) for b in NAMES for s in range(80 if b == "dantzig-wolfe" else 12)]
)
def test_random_models_reach_the_same_optimum(backend, seed):
    arguments, plain = random_model(seed)
    assert_matches(sl.MoralHazard(**arguments), backend, single_program(**plain))


@pytest.mark.parametrize("seed", range(40))
def test_without_a_lottery_the_best_single_action_wins(seed):
    arguments, plain = random_model(seed)
    values = [single_program(**plain, only=a) for a in range(len(plain["p"]))]
    best = max((value for value in values if value is not None), default=None)
    assert_matches(sl.MoralHazard(**arguments, action_lottery=False), "dantzig-wolfe", best)


@pytest.mark.parametrize("backend", NAMES)
def test_multipliers_are_the_gains_from_relaxing(example, backend):
    # Utilities of pay are 0.54 and 2.52, on the grid's chords from 0.5 and 2.5 to 0.05 more. So
    # the marginal costs are 1.05 and 5.05, which equal IR − 2 IC and IR + 2 IC / 3.
    solution = solved(example("two_actions", effort_cost=0.99, outside=1.035), backend)
    assert solution.multipliers == approx({1: 4.05}, abs=1e-3)
    assert solution.binding.to_numpy().tolist() == [["work", "shirk", approx(1.5, abs=1e-3)]]


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize(
    ("sense", "limit", "price"),
    [("__le__", 0.5, 1), ("__ge__", 3.5, 1), ("__eq__", 0.5, 1), ("__eq__", 3.5, -1)],
)
def test_an_averages_price_has_one_sign(backend, sense, limit, price):
    bound = getattr(sl.Average(lambda c, q, a: c), sense)(limit)
    arguments = {
        "actions": [0],
        "outputs": [0],
        "consumption": range(5),
        "probability": [[1]],
        "agent_weight": 1,
    }
    model = sl.MoralHazard(**arguments, agent=lambda c, a: -abs(c - 2), constraints=[bound])
    assert solved(model, backend).multipliers[0] == approx(price, abs=1e-4)


@pytest.mark.parametrize("separable", [True, False])
def test_a_finer_model_agrees_with_both_exports(separable):
    model = sl.MoralHazard(**effort(9, 8, 25, separable))
    pyo.SolverFactory("highs").solve(exported := model.to_pyomo())
    values = [model.to_cvxpy().solve(solver="HIGHS"), pyo.value(exported.objective)]
    assert np.array(values) == approx(model.solve().objective, abs=1e-6)
