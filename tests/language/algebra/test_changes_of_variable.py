"""A rising convex cost stays convex when a concave utility becomes the variable."""

import numpy as np
import pandas as pd
import pytest
import sympy

import screenlang as sl
from screenlang._algebra.monotone import change_of

UTILITIES = {
    "root and log1p": (lambda x: x**0.25, np.log1p),
    "exponential and shifted log": (lambda x: -np.exp(-0.37 * x) / 0.37, lambda z: np.log(5 + z)),
    "log and irrational root": (np.log, lambda z: z ** (1 / np.pi)),
    "reciprocal and exponential": (lambda x: -1 / (1 + x), lambda z: 1 - np.exp(-z)),
}
COSTS = {
    "hypot": lambda t, y: 0.3 * y.x + np.hypot(y.x, y.z),
    "weighted norm": lambda t, y: (t.a * abs(y.x) ** 3 + (t.b * y.z) ** 3 + 1) ** (1 / 3),
    "each type's own norm": lambda t, y: (y.x ** (1 + t.a) + y.z ** (1 + t.a)) ** (1 / (1 + t.a)),
    "power of a norm": lambda t, y: np.hypot(t.a * y.x, y.x + y.z) ** 3,
    "powers": lambda t, y: (t.a * y.x + y.z / t.b) ** 2 + (t.b * y.x) ** 1.5,
    "cube of a sum": lambda t, y: (t.a * y.x + y.z) ** 3,
    "log-sum-exp": lambda t, y: np.log(1 + t.b * np.exp(t.a * y.x) + np.exp(y.x + 2 * y.z)),
    "quadratic": lambda t, y: y.x**2 + t.b * y.x * y.z + y.z**2,
    "kinks": lambda t, y: np.maximum(y.x, y.z) ** 2 + np.maximum(y.x - 1, 0),
}


def model(utilities, cost, least=0.0):
    first, second = UTILITIES[utilities]
    return sl.Screening(
        types=pd.DataFrame({"a": [0.3, 2, 0.6], "b": [0.2, 0.3, 0.8]}),
        allocation={"x": sl.Real(0, 1.5), "z": sl.Real(least)},
        utility=lambda t, y: t.a * first(y.x) + t.b * second(y.z),
        cost=cost,
    )


def convex(model):
    return "The model is convex" in str(model.explain())


@pytest.mark.parametrize("utilities", UTILITIES)
@pytest.mark.parametrize("cost", COSTS)
def test_a_rising_convex_cost_is_proved_convex(utilities, cost):
    assert convex(model(utilities, COSTS[cost]))


def test_a_norm_is_proved_convex_away_from_zero():
    assert convex(model("root and log1p", COSTS["hypot"], least=0.2))


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, y: np.hypot(y.x - 1, y.z),
        lambda t, y: abs(y.x - 1) + y.z,
        lambda t, y: y.x**2 - y.x * y.z + y.z**2,
    ],
)
def test_a_convex_cost_that_falls_somewhere_is_not(cost):
    assert not convex(model("root and log1p", cost))


x = sympy.Symbol("x", real=True)


@pytest.mark.parametrize("forward", [x / (2 + x), (1 - x) / (3 + 2 * x), -1 / (1 + x)], ids=str)
def test_the_inverse_of_a_ratio_names_its_variable_once(forward):
    change = change_of(forward, x, np.zeros(1), np.full(1, np.inf))
    assert change.inverse.count(change.new) == 1
    assert change.undo(float(forward.subs(x, 40))) == pytest.approx(40)


def test_a_function_is_not_monotone_across_a_pole():
    assert change_of(1 / x + 9 * sympy.exp(-x), x, np.array([-1.0]), np.array([1.0])) is None
    assert change_of(1 / x, x, np.array([-1.0]), np.array([1.0])) is None


@pytest.mark.parametrize("kink", [sympy.Max, sympy.Min])
@pytest.mark.parametrize(("corner", "settled"), [(-1, True), (3, False), (9, True)])
def test_a_kink_is_dropped_only_beyond_every_type_s_bounds(kink, corner, settled):
    change = change_of(sympy.sqrt(x), x, np.array([0.0, 4.0]), np.array([1.0, 9.0]))
    rewritten = change.rewrite(kink(x, corner, evaluate=False))
    assert rewritten.has(kink) != settled
    assert [rewritten.subs(change.new, u) for u in range(4)] == [
        kink(u * u, corner) for u in range(4)
    ]
