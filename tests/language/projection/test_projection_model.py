"""Errors, the check's power to refuse, and what a solution offers."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import screenlang as sl
from checking import status
from projection_cases import CURVED, regression, saddle, square
from screenlang_backends.families.projection import interior
from screenlang_backends.runtime.records import Control


def model(**changes):
    return sl.Projection(**{"points": square(4), "target": saddle} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": sl.Perturbed(lambda x: -(x @ x) / 9, CURVED.g)}, "f is not convex"),
        ({"b": sl.Perturbed(CURVED.f, lambda y: 2 + np.sin(y[0]) / 9)}, "g is not convex"),
        ({"b": sl.Perturbed(CURVED.f, lambda y: CURVED.g(y) - 2)}, "g is negative"),
        ({"b": sl.Perturbed(CURVED.f, lambda y: np.sqrt(y[0]))}, "g is undefined"),
        ({"b": sl.Perturbed(CURVED.f, lambda y: abs(y[0]) / 9)}, "g has a kink"),
        ({"b": sl.Perturbed(CURVED.f, lambda y: y @ y / 1000)}, "above -1"),
        ({"b": sl.Perturbed(lambda x: x @ x, CURVED.g)}, "above -1"),
        ({"b": sl.Perturbed(lambda x: x, CURVED.g)}, "Return one number"),
        ({"b": "convex"}, "sl.Perturbed"),
        (
            {"lower": 1, "upper": lambda p: 2 * p.x},
            r"point 0 \(x=0, y=0\).* at least 1 and at most 0",
        ),
        ({"slope_lower": [0, 2], "slope_upper": 1}, "slope in 'y'"),
        ({"slope_lower": {"z": 0}}, "column 'z'"),
        ({"fixed": True, "lower": 5}, "fixed value"),
        ({"fixed": 2}, "not a mask"),
        ({"lower": np.nan}, "at least nan"),
        ({"value_weight": -1}, "at least 0"),
        ({"value_weight": 0, "gradient_weight": 0}, "both zero"),
        ({"target": [1, 2]}, "16 points"),
        ({"target": lambda p: np.log(p.x)}, "target is infinite"),
        ({"target": lambda p: np.sqrt(p.x)}, "Pass gradient="),
        ({"target": lambda p: p.z}, "'z'"),
        ({"gradient": np.ones((2, 16))}, "shape"),
        ({"points": {"x": ["a", "b"]}}, "Column 'x'"),
        ({"points": {"x": [0, np.nan]}}, "NaN"),
        ({"points": {"value": [0, 1]}}, "rename"),
        ({"points": np.zeros(100_001)}, "limit is 100,000"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(sl.ModelError, match=message):
        model(**changes)


def test_dykstra_needs_both_weights():
    with pytest.raises(sl.BackendError, match=r"gradient_weight has a zero.*'interior'"):
        model(gradient_weight=0).solve("dykstra")


@pytest.mark.parametrize(
    "changes", [{"fixed": True}, {"lower": [-9, 1, -9], "upper": [0, np.inf, 0]}]
)
def test_bounds_that_no_convex_function_meets(changes):
    with pytest.raises(sl.InfeasibleError, match=r"point 1 \(x=1\)"):
        sl.Projection(points=[0, 1, 2], target=[0, 1, 0], **changes).solve()


@pytest.mark.parametrize(
    "built",
    [model(), model(b=CURVED), model(b=CURVED, gradient_weight=0), sl.envelope(square(4), saddle)],
)
def test_the_check_refuses_spoiled_answers(built):
    with np.errstate(all="ignore"):
        good = list(itertools.islice(interior.solve(built._problem, Control(1e-6)), 2))[-1]
        spoiled = [
            replace(good, values=good.values - 1e-3),
            replace(good, slopes=good.slopes + 1e-2),
            replace(good, flow=0 * good.flow),
            replace(good, values=built._statement.problem.target, slopes=built._problem.gradient),
        ]
        statuses = [status(built, answer) for answer in [good, *spoiled]]
    assert statuses == ["optimal"] + ["inaccurate"] * 4


def test_labels_are_matched_and_new_points_are_read_by_name():
    points = pd.DataFrame({"x": [0, 1, 2.0], "y": [0, 0, 1.0]}, index=list("abc"))
    solution = sl.Projection(
        points=points, target=pd.Series({"c": 5, "a": 1, "b": 2}), gradient_weight=0
    ).solve()
    assert list(solution.table) == ["x", "y", "value", "d_x", "d_y"]
    assert solution.table.value.to_dict() == approx({"a": 1, "b": 2, "c": 5}, abs=1e-5)
    assert solution(points[["y", "x"]]) == approx([1, 2, 5], abs=1e-5)
    for bad in ({"x": [1]}, [[1, 2, 3]], [np.nan, 1]):
        with pytest.raises(sl.ModelError, match="new points"):
            solution(bad)


def test_a_model_and_its_solution_can_be_stored():
    built = model(b=CURVED)
    solution = built.solve()
    assert pickle.loads(pickle.dumps(built)).solve().objective == solution.objective
    assert pickle.loads(pickle.dumps(solution))([0.2, 0.4]) == solution([0.2, 0.4])
    assert "240 constraints" in built.explain()
    assert "D_f" in built._repr_latex_()


@pytest.mark.parametrize(("width", "label"), [(1, "x1"), (2, "x1"), (3, "target")])
def test_a_plot_suits_the_number_of_dimensions(width, label):
    solution = regression(20, width).solve()
    assert solution.plot().axes[0].get_xlabel() == label
    assert solution.plot("target").axes[0].get_xlabel() == "x1"
    assert solution.plot("slopes").axes[0].lines[0].get_ydata() == approx(
        solution._slopes[:, min(width - 1, 1)]
    )


def test_a_series_by_axis_is_read_by_its_labels():
    plane = sl.Projection(
        points=sl.grid(a=[0, 1], b=[0, 1]), target=lambda p: p.a + 5 * p.b, gradient_weight=0
    )
    held = plane.replace(slope_upper=pd.Series({"b": 9, "a": 0})).solve()
    assert held.table.value.tolist() == approx([0.5, 5.5, 0.5, 5.5], abs=1e-4)
    assert held(pd.Series({"b": 1, "a": 0})) == approx([5.5], abs=1e-4)
    assert held({"a": [0, 1], "b": 1}) == approx([5.5, 5.5], abs=1e-4)
    with pytest.raises(sl.ModelError, match="one for each"):
        plane.replace(gradient=lambda p: p.a)


@pytest.mark.parametrize("points", [range(3), pd.Series([0, 1, 2]), pd.Index([0, 1, 2])])
def test_a_line_takes_any_sequence_of_points(points):
    fit = sl.Projection(points=points, target=[0, 1, 4], gradient=lambda p: 2 * p.x).solve()
    assert fit.table.d_x.tolist() == approx([0, 2, 4], abs=1e-3)


@pytest.mark.parametrize("huge", [1e9, 1e12, 1e30])
def test_a_huge_value_does_not_blur_an_envelope(huge):
    points = sl.grid(a=np.linspace(0, 1, 10), b=np.linspace(0, 1, 10))
    values = np.sin(7 * points.a * points.b).mask(points.index.isin([3, 23, 45, 67]), huge)
    found, expected = (
        sl.envelope(points, v).solve(time_limit=20).table.value.to_numpy()
        for v in (values, np.minimum(values, 3))
    )
    assert found == approx(expected, abs=1e-6)


def test_a_huge_value_at_the_edge_stays():
    found = sl.envelope(range(5), [0, 1e4, 1, 2, 1e4]).solve(time_limit=20)
    assert found.table.value.tolist() == approx([0, 0.5, 1, 2, 1e4], abs=1e-2)


def test_changing_an_argument_afterwards_changes_no_copy():
    slopes = pd.DataFrame({"x": [0.0, 2, 4]})
    shift = [0.0]
    built = sl.Projection(points=range(3), target=lambda p: p.x**2 + shift[0], gradient=slopes)
    slopes["x"], shift[0] = 9.0, 5.0
    table = built.replace(value_weight=2).solve().table
    assert table.value.tolist() == approx([0, 1, 4], abs=1e-3)
    assert table.d_x.tolist() == approx([0, 2, 4], abs=1e-3)


def test_a_fit_says_when_its_slopes_are_pulled_to_zero():
    data = sl.Projection(points=range(3), target=[0, 1, 4])
    assert "gradient_weight=0" in str(data.solve())
    for changes in ({"gradient_weight": 0}, {"gradient": 0}, {"target": lambda p: p.x**2}):
        assert "gradient_weight" not in str(data.replace(**changes).solve())
