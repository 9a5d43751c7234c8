"""Users' functions are ordinary Python."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from pytest import approx

from screening_cases import line, monopolist
from screenlang._algebra.jets import Jet
from screenlang._algebra.symbolic import Translator
from screenlang._algebra.tape import CHOICE, TYPE
from screenlang._algebra.tracing import Scope

HALF = np.eye(2) / 2


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, y: sum(y[name] ** 2 for name in "xz") / 2,
        lambda t, y: sum(value * value for value in y) * 0.5,
        lambda t, y: np.sum([y.x**2, y.z**2]) / 2,
        lambda t, y: np.mean(np.square([y.x, y.z])),
        lambda t, y: np.array([y.x, y.z]) @ HALF @ np.array([y.x, y.z]),
        lambda t, y: np.dot(y[["x", "z"]], y[["x", "z"]]) / 2,
        lambda t, y: np.linalg.norm([y.x, y.z]) ** 2 / 2,
        lambda t, y: np.float64(0.5) * (np.power(y.x, 2) + np.square(y.z)),
        lambda t, y: np.where(t.a > 0, y.x**2 + y.z**2, y.x) / 2,
        lambda t, y: np.where(t.a > 0, y.x**2 + y.z**2, np.log(y.x - 9)) / 2,
        lambda t, y: ((t.a > 0) + (t.b > 0)) * (y.x**2 + y.z**2) / 4,
    ],
)
def test_spellings_of_one_cost_agree(cost):
    solution = monopolist(5, cost=cost).solve()
    assert (solution.status, solution.objective) == ("optimal", approx(1.62214888, abs=3e-8))


TYPES = pd.DataFrame(
    {"list price": [2, 3], "p": scipy.stats.norm.cdf([2, 3]), "kind": ["low", "high"]}, index=[7, 5]
)


@pytest.mark.parametrize(
    "taste",
    [
        lambda t: t["list price"],
        lambda t: scipy.special.ndtri(t.p),
        lambda t: scipy.stats.norm.ppf(t.p),
        lambda t: 2 + (t.kind == "high"),
        lambda t: t.kind.map({"low": 2, "high": 3}),
        lambda t: np.interp(t["list price"], [0, 9], [0, 9]),
        lambda t: t["list price"] - t["list price"].mean() + 2.5,
        lambda t: np.array([2.0, 3.0]),
    ],
)
def test_any_numpy_code_may_read_the_types(taste):
    model = line(2, types=TYPES, utility=lambda t, y: taste(t) * y.x)
    assert model.solve().objective == approx(2.5)
    assert model.first_best().solve().objective == approx(3.25)


@pytest.mark.parametrize(
    "weight",
    [
        lambda t: math.exp(t.a),
        lambda t: math.e if t.a < 2 else math.e**2,
        lambda t: np.exp(t.a) / np.sum(np.exp(t.a)),
    ],
)
def test_a_function_of_the_type_alone_may_be_any_python(weight):
    assert line([1, 2], weights=weight).solve().table.weight[0] == approx(1 / (1 + math.e))


FUNCTIONS = [
    *(
        lambda t, y, f=f: f(t.a * y.x * y.z)
        for f in (
            np.exp,
            np.expm1,
            np.exp2,
            np.log,
            np.log1p,
            np.log2,
            np.log10,
            np.sqrt,
            np.square,
            np.reciprocal,
            np.sin,
            np.cos,
            np.tan,
            np.arctan,
            np.sinh,
            np.cosh,
            np.tanh,
        )
    ),
    lambda t, y: y.x**y.z - 2**y.x + y.z**t.a,
    lambda t, y: t.a / y.x - y.z / t.a + (+y.x) / (-y.z),
    lambda t, y: np.hypot(y.x, y.z) + np.logaddexp(y.x, t.a * y.z),
    lambda t, y: np.where(t.a > 0.7, y.x**3, 1) * y.z,
    lambda t, y: abs(y.x**2 - y.z) + np.clip(y.x * y.z, 0.2, 0.4) + np.minimum(1, y.x),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_both_kinds_of_derivative_match_finite_differences(function):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.uniform(0.5, 1, 8)})
    y = rng.uniform(0.3, 0.9, (8, 2))
    scope = Scope(table, ["x", "z"])
    term = scope.trace(function, "f", (TYPE, CHOICE)).term

    def jet(at):
        seeds = {name: Jet(at[:, k], np.eye(2)[k][:, None], None) for k, name in enumerate("xz")}
        return scope.evaluate(term, seeds)

    def plain(at):
        return np.asarray(function(table, pd.DataFrame(at, columns=["x", "z"])))

    steps = 1e-6 * np.eye(2)
    slopes = np.array([plain(y + step) - plain(y - step) for step in steps]) / 2e-6
    bends = np.array([jet(y + step).gradient - jet(y - step).gradient for step in steps]) / 2e-6
    batch = Translator(scope).formula(term, "f").at(np.arange(8))
    assert jet(y).value == approx(plain(y))
    assert batch.value(y) == approx(plain(y))
    assert jet(y).gradient == approx(slopes, abs=1e-6)
    assert approx(slopes, abs=1e-6) == batch.gradient(y).T
    assert jet(y).hessian + 0 * bends == approx(bends, abs=1e-5)
