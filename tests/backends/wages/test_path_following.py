"""The path tracker and the homotopy, on small problems with known solutions."""

import itertools

import numpy as np
import pytest
import sympy
from pytest import approx

from screenlang_backends.engines.homotopy.path_tracker import track
from screenlang_backends.engines.homotopy.shifting_homotopy import Evaluation, Program, solve

x, y = sympy.symbols("x y")


def program(objective, below, equal):
    rows = sympy.Matrix([objective, *below, *equal])
    parts = sympy.lambdify(
        [(x, y)], [rows, rows.jacobian([x, y]), [sympy.hessian(r, (x, y)) for r in rows]]
    )

    def evaluate(point):
        values, jacobian, hessians = (np.array(part, float) for part in parts(point))
        return Evaluation(
            values.ravel(), jacobian, lambda weights: np.tensordot(weights, hessians, 1)
        )

    return Program(evaluate, len(below), len(equal))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("problem", "point", "multipliers"),
    [
        ((x + y, [x**2 + y**2 - 2], []), [-1, -1], [0.5]),
        (((x - 2) ** 2 + (y - 1) ** 2, [x**2 - y, x + y - 2], []), [1, 1], [2 / 3, 2 / 3]),
        ((x**2 + y**2, [1.5 - x], [x + y - 2]), [1.5, 0.5], [2, -1]),
        (((1 - x) ** 2 + 10 * (y - x**2) ** 2, [x - 5], []), [1, 1], [0]),
    ],
)
def test_a_kkt_point_is_found_from_anywhere(problem, point, multipliers, seed):
    rng = np.random.default_rng(seed)
    found = solve(program(*problem), rng.uniform(-4, 4, 2), rng, 1e-10, lambda error: True)
    assert found.point == approx(point, abs=1e-6)
    assert found.multipliers == approx(multipliers, abs=1e-6)


def test_an_empty_feasible_set_is_not_solved():
    empty = program(x, [x**2 + y**2 + 1], [])
    rng = np.random.default_rng(0)
    assert solve(empty, np.ones(2), rng, 1e-10, lambda error: True).error > 1e-3


def test_the_tracker_follows_a_curve_that_turns_back():
    def curve(point):
        w, mu = point
        return np.array([mu - 1 + w / 6 + np.sin(3 * w) / 5]), np.array(
            [[1 / 6 + 0.6 * np.cos(3 * w), 1]]
        )

    points = np.array(
        list(itertools.takewhile(lambda p: p[1] > 0.01, track(curve, np.array([0.0, 1.0]))))
    )
    assert max(abs(curve(point)[0][0]) for point in points) < 1e-3
    assert (np.diff(points[:, 0]) > 0).all()
    assert (np.diff(points[:, 1]) > 0).any()
    assert points[-1, 0] > 4
