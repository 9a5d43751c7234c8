"""The screening language, and what a solution reports."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import screenlang as sl
from screening_cases import (
    CONVEX,
    NONCONVEX,
    line,
    monopolist,
    scattered,
    square,
    tax,
    with_constraints,
)


def test_two_types_have_the_textbook_solution(example):
    solution = example("two_types").solve()
    assert list(solution.table) == ["taste", "weight", "quality", "rent", "price"]
    assert solution.table.to_numpy() == approx(np.array([[2, 0.5, 1, 0, 2], [3, 0.5, 3, 1, 8]]))
    assert solution.binding.to_numpy() == approx(np.array([[1, 0, 0.5]]))
    assert solution.multipliers[1].tolist() == approx([1, 0], abs=1e-9)
    assert solution.menu.to_numpy() == approx(np.array([[1, 2, 0.5], [3, 8, 0.5]]))


def test_labels_survive_and_weights_align_to_them():
    types = pd.DataFrame({"a": [3.0, 2.0], "note": ["x", None]}, index=["keen", "cool"])
    solution = line(2, types=types, weights=pd.Series({"cool": 3, "keen": 1})).solve()
    assert solution.table.weight.to_dict() == {"keen": 0.25, "cool": 0.75}
    assert solution.binding[["type", "mimics"]].to_numpy().tolist() == [["keen", "cool"]]


@pytest.mark.parametrize("weights", ["weight", lambda t: t.weight, [2, 6]])
def test_weights_may_be_a_column_a_function_or_a_list(weights):
    model = line(2, types=pd.DataFrame({"a": [2, 3], "weight": [1, 3]}), weights=weights)
    assert model.solve().table.weight.tolist() == [0.25, 0.75]


def test_the_first_best_extracts_everything_and_says_who_would_lie():
    solution = line([2.0, 3.0]).first_best().solve()
    assert solution.objective == approx((4 + 9) / 4)
    assert solution.binding.empty
    assert "do not hold: type 1 (a=3) would gain 2 by mimicking type 0 (a=2)" in str(solution)


@pytest.mark.parametrize("pairs", ["local", lambda i, j: i.a > j.a, lambda i, j: ~(i.a < j.a)])
def test_single_crossing_makes_a_relaxed_model_exact(pairs):
    solution = line(30, constraints=[sl.IC(pairs=pairs), sl.IR()]).solve()
    assert solution.objective == approx(np.mean(np.linspace(0, 2, 30) ** 2) / 2)
    assert "The dropped incentive constraints hold." in str(solution)


def test_local_pairs_are_one_step_apart_on_a_grid():
    model = monopolist(6, constraints=[sl.IC(pairs="local"), sl.IR()])
    assert "120 incentive constraints" in model.explain()
    assert "do not hold" in str(model.solve())


def test_only_the_stated_direction_counts():
    upward = line([2.0, 3.0], constraints=[sl.IC(pairs=lambda i, j: i.a < j.a), sl.IR()])
    assert upward.solve().objective == approx((4 + 9) / 4)


def test_observable_groups_are_separate_markets():
    same_group = sl.IC(pairs=lambda i, j: i.town == j.town)
    types = pd.DataFrame({"a": [2, 3, 4, 6], "town": ["Ely", "Ely", "Rye", "Rye"]})
    assert line(2, types=types, constraints=[same_group, sl.IR()]).solve().objective == approx(
        (2.5 + 10) / 2
    )


def test_mimicking_stated_directly_needs_no_utility():
    model = sl.Screening(
        types=sl.grid(a=[2, 3]),
        allocation={"x": sl.Real()},
        surplus=lambda t, y: t.a * y.x - y.x**2 / 2,
        constraints=[sl.IC(mimicking=lambda i, j, y: (i.a - j.a) * y.x), sl.IR()],
    )
    solution = model.solve()
    assert solution.objective == approx(2.5)
    assert "price" not in solution.table
    assert list(solution.menu) == ["x", "share"]
    assert "do not hold" in str(model.first_best().solve())


def test_a_high_outside_option_reverses_who_is_tempted():
    solution = line([2.0, 3.0], constraints=[sl.IC(), sl.IR(lambda t: 5 * (t.a - 2))]).solve()
    assert solution.table.x.tolist() == approx([2, 4])
    assert solution.binding[["type", "mimics"]].to_numpy().tolist() == [[0, 1]]


def test_a_utilitarian_gets_the_first_best_with_the_least_rents():
    solution = line([2.0, 3.0], rent_weight=0, constraints=[sl.IC()]).solve()
    assert solution.table[["x", "rent"]].to_numpy() == approx(np.array([[2, 0], [3, 2]]), abs=1e-6)


def test_a_numpy_limit_may_stand_on_the_left():
    limit = np.float64(1.5) >= sl.Average(lambda t, y: y.x)
    table = line([2.0, 3.0], constraints=with_constraints(limit)).solve().table
    assert table.x.tolist() == approx([0.5, 2.5])


def test_a_model_does_not_change_with_what_it_was_built_from():
    types, weights = sl.grid(a=[2.0, 3.0]), np.ones(2)
    models, k = [], 1
    for _ in range(2):
        models.append(line(2, types=types, weights=weights, cost=lambda t, y: k * y.x**2 / 2))  # noqa: B023
        k += 1
    shown = models[0].types
    types["a"], weights[0], shown["a"] = 0, 9, 0
    assert [model.solve().objective for model in models] == approx([2.5, 1.25])
    assert models[0].replace(rent_weight=1).solve().objective == approx(2.5)
    with pytest.raises(AttributeError, match="replace"):
        models[0].rent_weight = 2


@pytest.mark.parametrize(
    "case", ["tax", "downward", "quota", "costly lies", "bounds by type", "kinked cost"]
)
def test_models_and_solutions_pickle(case):
    solution = CONVEX[case](3).solve()
    assert pickle.loads(pickle.dumps(CONVEX[case](3))).solve().objective == approx(
        solution.objective
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(solution)).menu, solution.menu)


def test_errors_pickle_with_what_they_carry():
    with pytest.raises(sl.NotConverged) as caught:
        line(5).solve(max_iterations=1)
    assert pickle.loads(pickle.dumps(caught.value)).solution.iterations == 1


def test_explain_names_the_change_of_variable_or_the_obstacle():
    assert "linear in exp(s)" in tax(3).explain()
    assert "not known to be convex: the surplus" in NONCONVEX["waves"](3).explain()


def test_exports_are_ordinary_models_in_the_users_units():
    problem, model = monopolist(5).to_cvxpy(), monopolist(5).to_pyomo()
    assert problem.solve(solver="CLARABEL") == approx(1.62214888, abs=1e-7)
    assert problem.var_dict["x"].value[-1] == approx(2, abs=1e-5)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == approx(1.62214888, abs=1e-6)
    assert (len(model.incentive), model.allocation[24, "z"].value) == (600, approx(2, abs=1e-4))


def test_a_label_stays_text_in_notebooks():
    label = "<script>$\\end{x}_%"
    model = line(
        2,
        types=pd.DataFrame({label: [2, 3]}, index=["<b>", "c"]),
        utility=lambda t, y: t[label] * y.x,
    )
    html = model.first_best().solve()._repr_html_()
    latex = model._repr_latex_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html
    assert r"\end{x}" not in latex
    assert "<" not in latex
    assert r"\$" in latex


@pytest.mark.parametrize("case", [*CONVEX, *NONCONVEX])
def test_every_model_shows_balanced_mathematics(case):
    latex = (CONVEX | NONCONVEX)[case](2)._repr_latex_()
    assert r"\max" in latex
    assert latex.count("{") == latex.count("}")


class TestImplement:
    def test_rents_add_up_along_a_line(self):
        rents = line([1.0, 2.0, 4.0]).implement([1, 2, 3])
        assert rents.tolist() == approx([0, 1, 5])

    @pytest.mark.parametrize("seed", range(5))
    def test_rents_solve_the_linear_program(self, seed):
        types = scattered(30, seed=seed)
        rng = np.random.default_rng(seed)
        offers = rng.normal(size=(12, 2))
        outside = rng.uniform(0, 0.3, 30)
        y = offers[np.argmax(types.to_numpy() @ offers.T - (offers**2).sum(1) * 0.7, axis=1)]
        i, j = np.array(list(itertools.permutations(range(30), 2))).T
        gains = ((types.to_numpy()[i] - types.to_numpy()[j]) * y[j]).sum(axis=1)
        best = linprog(
            np.ones(30), np.eye(30)[j] - np.eye(30)[i], -gains, bounds=[(o, None) for o in outside]
        )
        model = monopolist(types.assign(o=outside), constraints=[sl.IC(), sl.IR(lambda t: t.o)])
        assert model.implement(y) == approx(best.x, abs=1e-8)

    @pytest.mark.parametrize("build", [monopolist, tax])
    def test_an_optimum_is_implemented_by_its_own_rents(self, build):
        model = build(20)
        table = model.solve().table
        assert model.implement(table.iloc[::-1]) == approx(table.rent.to_numpy(), abs=1e-6)

    def test_a_rotation_has_a_profitable_cycle_though_no_pair_would_swap(self):
        types = square(5).set_axis([f"t{k}" for k in range(25)])
        y = pd.DataFrame({"x": -types.b, "z": types.a})
        with pytest.raises(sl.InfeasibleError, match="No prices implement") as caught:
            monopolist(types).implement(y)
        cycle = caught.value.cycle
        swapped = y.loc[cycle[1:] + cycle[:1]].to_numpy() - y.loc[cycle].to_numpy()
        assert len(cycle) > 2
        assert (types.loc[cycle].to_numpy() * swapped).sum() > 1e-3

    @pytest.mark.parametrize(
        ("allocation", "message"),
        [
            ([1, 2], "shape"),
            ({"X": [1, 2, 3]}, "no column 'x'"),
            ([1, np.nan, 2], "NaN for type 1"),
        ],
    )
    def test_a_bad_allocation_is_refused(self, allocation, message):
        with pytest.raises(sl.ModelError, match=message):
            line(3).implement(allocation)
