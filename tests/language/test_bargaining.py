import pickle

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from checking import assert_refuses, solved
from screenlang_backends.registry import BACKENDS


def split(pie=1.0, **changes):
    arguments = {
        "variables": {"wage": sl.Real(0), "profit": sl.Real(0)},
        "feasible": [lambda x: x.wage + x.profit <= pie],
        "players": {"union": lambda x: np.sqrt(x.wage), "firm": lambda x: x.profit},
    }
    return sl.Bargaining(**arguments | changes)


LINEAR = {"union": lambda x: x.wage, "firm": lambda x: x.profit}
FREE = {"wage": sl.Real(), "profit": sl.Real()}

# Each has a model and the closed form of its wage.
CASES = {
    "union": (split, 1 / 3),
    "power": (lambda: split(power={"union": 4}), 2 / 3),
    "split the difference": (
        lambda: split(players=LINEAR, disagreement={"union": 0.3, "firm": -0.1}),
        0.7,
    ),
    "free variables": (lambda: split(players=LINEAR, variables=FREE, disagreement=[-5, 2]), -3),
    "disc": (lambda: split(players=LINEAR, feasible=[lambda x: x.wage**2 + x.profit**2 <= 2]), 1),
    "equality": (lambda: split(feasible=[lambda x: x.wage + 2 * x.profit == 3]), 1),
    "corner": (lambda: split(variables={"wage": sl.Real(0, 0.2), "profit": sl.Real(0)}), 0.2),
    "kink": (
        lambda: split(players=LINEAR | {"union": lambda x: np.minimum(x.wage, 0.3 + x.wage / 100)}),
        0.3 / 0.99,
    ),
    "one variable": (
        lambda: split(
            variables={"wage": sl.Real(0, 1)},
            feasible=[],
            players={1: lambda x: x.wage, 2: lambda x: 1 - x.wage, 3: lambda x: 1 - x.wage},
        ),
        1 / 3,
    ),
    "thin": (lambda: split(players=LINEAR, disagreement=[0.5, 0.499]), 0.5005),
}


@pytest.mark.parametrize("backend", [backend.name for backend in BACKENDS["bargaining"]])
@pytest.mark.parametrize("case", CASES)
def test_every_backend_finds_the_closed_form(case, backend):
    build, wage = CASES[case]
    if backend.endswith("highs"):  # The objective has logarithms.
        assert_refuses(build(), backend, "HiGHS takes only")
        return
    solution = solved(build(), backend)
    assert solution.status == "optimal"
    assert solution.values["wage"] == approx(wage, abs=1e-7 if backend == "interior" else 3e-4)


@pytest.mark.parametrize("pie", [1e-4, 1, 1e4])
@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_the_agreement_ignores_units_and_affine_changes_of_utility(pie, size):
    players = {"union": lambda x: size * (np.sqrt(x.wage) + 7), "firm": lambda x: x.profit / size}
    solution = split(pie, players=players, disagreement={"union": 7 * size}).solve()
    assert solution.values["wage"] / pie == approx(1 / 3, abs=1e-6)
    assert solution.objective == approx(np.log((pie / 3) ** 0.5 * 2 * pie / 3), abs=1e-6)


def test_variables_may_have_their_own_units_and_any_name():
    model = sl.Bargaining(
        variables={"price": sl.Real(0), "rent": sl.Real(0)},
        feasible=[lambda x: x.price / 1e4 + x.rent * 1e4 <= 1],
        players={"a": lambda x: x.price, "b": lambda x: x.rent},
    )
    assert model.solve().values.to_dict() == approx({"price": 5e3, "rent": 5e-5})


def test_the_table_and_the_exports_speak_of_the_users_names(example):
    model = pickle.loads(pickle.dumps(example("union_and_firm")))
    assert model.solve().table.utility.to_dict() == approx({"union": 3**-0.5, "firm": 2 / 3})
    problem = model.to_cvxpy()
    assert problem.solve(solver="CLARABEL") == approx(np.log(2 / 3**1.5), abs=1e-6)
    assert problem.var_dict["wage"].value == approx(1 / 3, abs=1e-3)
    assert (0, "wage") in model.to_pyomo().allocation
    assert r"\sqrt{\mathrm{wage}}" in model._repr_latex_()
    assert "certified" in model.explain()


def test_a_set_that_is_not_convex_gives_only_a_stationary_point():
    model = split(players=LINEAR, feasible=[lambda x: np.sqrt(x.wage) + np.sqrt(x.profit) <= 1])
    assert (model.solve().status, model.solve().certificate.bound) == ("stationary", None)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"disagreement": {"union": 0.9, "firm": 0.5}},
            sl.InfeasibleError,
            "'union' and 'firm' together",
        ),
        (
            {"disagreement": {"union": 0.5, "firm": 0.75}},
            sl.InfeasibleError,
            "more than their disagreement",
        ),
        ({"pie": -1}, sl.InfeasibleError, "feasible set is empty"),
        ({"feasible": [lambda x: x.wage <= -1]}, sl.InfeasibleError, "feasible set is empty"),
        ({"feasible": [lambda x: x.wage <= 1]}, sl.UnboundedError, "'firm' can grow"),
        ({"feasible": [lambda x: x.wage - x.profit <= 1]}, sl.UnboundedError, "can grow"),
        (
            {"feasible": [lambda x: x.wages <= 1]},
            sl.ModelError,
            r"feasible\[0\].*Did you mean 'wage'",
        ),
        ({"feasible": [lambda x: x.wage]}, sl.ModelError, "not one comparison"),
        ({"feasible": lambda x: x.wage <= 1}, sl.ModelError, "not a list"),
        ({"disagreement": {"unoin": 0}}, sl.ModelError, "Did you mean 'union'"),
        ({"disagreement": {"firm": np.nan}}, sl.ModelError, "'firm' is NaN"),
        ({"power": [1, 0]}, sl.ModelError, "0 for 'firm'"),
        ({"players": {"a": lambda x: np.floor(x.wage)}}, sl.ModelError, "utility of 'a'"),
    ],
)
def test_mistakes_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        split(**changes).solve()


def test_the_plot_traces_the_frontier_through_the_solution():
    ax = split(disagreement={"union": 0.2}).solve().plot().axes[0]
    edge, _, threat, agreed = (line.get_xydata() for line in ax.lines)
    assert edge[:, 0] ** 2 + edge[:, 1] == approx(1, abs=1e-4)
    assert np.ptp(edge[:, 0]) > 0.7
    assert threat.tolist() == [[0.2, 0]]
    assert agreed[0] in edge
    assert CASES["one variable"][0]().solve().plot().axes[0].get_xlabel() == "player"


@pytest.mark.parametrize(("top", "value"), [(1e10, 1), (1e6, 1e-3), (None, 1e-9)])
def test_loose_bounds_do_not_hide_gains(top, value):
    model = sl.Bargaining(
        variables={"price": sl.Real(0, top)},
        players={"seller": lambda x: x.price, "buyer": lambda x: value - x.price},
    )
    assert model.solve().values["price"] / value == approx(0.5)


def test_a_utility_that_is_huge_at_a_far_bound_is_solved():
    model = sl.Bargaining(
        variables={"output": sl.Real(0, 100)},
        players={"mill": lambda x: x.output, "town": lambda x: 2 * np.e - np.exp(x.output)},
    )
    assert model.solve().values["output"] == approx(1)


def test_utilities_with_no_common_domain_are_refused_in_the_users_words():
    players = {"union": lambda x: np.log(x.wage - 0.7), "firm": lambda x: np.log(0.3 - x.wage)}
    with pytest.raises(sl.ModelError, match=r"undefined everywhere within the bounds\. Change"):
        split(players=players).solve()
