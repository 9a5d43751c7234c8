"""Prescott's examples, the frontier, awkward input, errors and plots."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import screenlang as sl
from moral_hazard_cases import effort, random_model, simple, single_program
from screenlang_backends.engines.lotteries import dantzig_wolfe


def test_example_1_splits_the_population(example):
    model = example("action_lottery")
    solution = model.solve()
    assert solution.objective == approx(1.89496830, abs=1e-8)
    assert solution.actions.to_numpy() == approx(
        np.array([[0.05, 0.0924], [1.075, 0.9076]]), abs=5e-5
    )
    pay = [
        [0.05, 0.5, 1.2, 1],
        [0.05, 1.5, 1.2, 1],
        [1.075, 0.5, 0.54, 0.5311],
        [1.075, 0.5, 0.55, 0.4689],
        [1.075, 1.5, 1.4, 1],
    ]
    assert solution.pay.to_numpy() == approx(np.array(pay), abs=5e-5)
    assert len(model.implementable()) == 9
    assert model.value_of_lotteries() > 1e-4
    assert model.first_best().solve().objective > 1.9


def test_example_1_with_a_debt_has_one_action(example):
    solution = example("action_lottery", transfer=-0.5).solve()
    assert solution.objective == approx(1.64455457, abs=1e-8)
    assert solution.actions.action.tolist() == [1.075]


def test_example_2_pays_most_for_middling_output(example):
    model = example("mean_and_variance")
    solution = model.solve()
    assert solution.objective == approx(0.76760258, abs=1e-8)
    assert solution.actions.to_numpy().tolist() == [[1.1, 0.3, 1]]
    pay = (solution.pay.consumption * solution.pay.probability).groupby(solution.pay.output).sum()
    assert pay.max() > max(pay.iloc[0], pay.iloc[-1]) + 0.1
    assert len(model.implementable()) == 18


def test_the_textbook_case_has_its_closed_form(example):
    table = example("two_actions").solve().table
    assert table.to_numpy().tolist() == [
        ["work", 0, approx(0.25), approx(0.25)],
        ["work", 20, approx(6.25), approx(0.75)],
    ]


def test_the_first_best_insures_and_says_the_agent_would_shirk():
    solution = simple().first_best().solve()
    assert solution.objective == approx(6.5)
    assert solution.table.consumption.tolist() == [1, 1]
    assert "do not hold: told to take action 1, the agent would gain 1 by action 0" in str(solution)


@pytest.mark.parametrize("seed", range(8))
def test_the_frontier_and_the_implementable_actions_match_the_single_program(seed):
    arguments, plain = random_model(seed)
    model = sl.MoralHazard(**arguments | {"constraints": arguments["constraints"][:3]})
    plain |= {
        "averages": [],
        "payoff": np.arange(plain["p"].shape[1])[:, None] * 3.0 - np.arange(plain["u"].shape[1]),
    }
    assert model.implementable().tolist() == [
        a for a in range(len(plain["p"])) if single_program(**plain, only=a) is not None
    ]
    agent, principal = model.frontier().to_numpy().T
    slopes = np.diff(principal) / np.diff(agent)
    assert (np.diff(agent) > 0).all()
    assert (np.diff(slopes, prepend=0) < 0).all()
    for level in np.linspace(agent[0] - 0.1, agent[-1] - 1e-7, 9):
        best = single_program(**plain | {"averages": [(-plain["u"][:, None], "<=", -level)]})
        assert np.interp(level, agent, principal) == approx(best, abs=1e-5)
    assert single_program(**plain | {"payoff": plain["u"][:, None]}) == approx(agent[-1], abs=1e-7)


def test_an_impossible_output_can_still_punish():
    solution = simple(
        probability=[[0.5, 0.5], [0, 1]], consumption=[0, 1, 4], constraints=[sl.IC(), sl.IR(1)]
    ).solve()
    assert solution.objective == approx(6)
    assert solution.table.to_numpy().tolist() == [[1, 10, 4, 1]]
    assert solution.pay.to_numpy().tolist() == [[1, 0, 0, 1], [1, 10, 4, 1]]


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-15])
def test_tiny_probabilities_act_like_none(tiny, backend):
    p = [[0.5 - tiny, 0.5, tiny], [tiny, 1 - 2 * tiny, tiny]]
    model = simple(outputs=[0, 10, 20], probability=p, constraints=[sl.IC(), sl.IR(1)])
    assert model.solve(backend).objective == approx(6, abs=1e-6)


def test_a_tiny_chance_of_a_vast_loss_counts():
    p = [[0.75, 0.25, 0], [0.25, 0.75 - 1e-15, 1e-15]]
    assert simple(outputs=[0, 10, -1e15], probability=p).solve().objective == approx(4.5 - 1)


@pytest.mark.parametrize("lowest", [1e-2, 1e-4, 1e-9])
def test_a_grid_full_of_ruinous_pay_gives_the_right_answer_or_none(lowest):
    # Utilities of pay of -2.5 and -0.5 are the cheapest that deter shirking and meet IR.
    grid = np.r_[np.geomspace(lowest, 0.1, 40), 2.5**-0.25, 0.5**-0.25, 2]
    model = simple(
        consumption=grid, agent=lambda c, a: -(c**-4) - a, constraints=[sl.IC(), sl.IR(-2)]
    )
    solution = model.solve(strict=lowest > 1e-4)
    best = 7.5 - grid[-3:-1] @ [0.25, 0.75]
    assert solution.status == "inaccurate" or solution.objective == approx(best)


@pytest.mark.parametrize("utility", [np.log, lambda c: -1 / c, lambda c: -(c**-4) / 4])
def test_minus_infinity_excludes_a_point(utility):
    grid = np.linspace(0, 4, 41)
    arguments = effort(6, 5, 2, outside=-0.5) | {"agent": lambda c, a: utility(c) - a**2 / 2}
    with_zero, without = (
        sl.MoralHazard(**arguments | {"consumption": c}).solve() for c in (grid, grid[1:])
    )
    assert with_zero.objective == approx(without.objective)
    assert with_zero.pay.consumption.min() > 0


@pytest.mark.parametrize("money", [1e-4, 1e4])
@pytest.mark.parametrize("utils", [1e-4, 1e4])
def test_units_and_order_change_nothing(money, utils):
    arguments = effort(12, 10, 30)
    changed = {name: arguments[name][::-1] for name in ("actions", "outputs", "consumption")} | {
        "agent": lambda c, a: utils * (2 * np.sqrt(c) - a**2 + 100),
        "principal": lambda c, q: money * (q - c),
        "constraints": [sl.IC(), sl.IR(utils * 101)],
    }
    plain, scaled = (sl.MoralHazard(**arguments | more).solve() for more in ({}, changed))
    assert scaled.objective / money == approx(plain.objective, rel=1e-7)


def test_functions_may_be_written_for_one_point():
    model = simple(
        agent=lambda c, a: math.sqrt(c) - a, principal=lambda c, q: q - c if q > 0 else -c
    )
    assert model.solve().objective == approx(4.5)


def test_a_labelled_table_of_probabilities_is_aligned():
    p = pd.DataFrame([[0.75, 0.25], [0.25, 0.75]], ["work", "shirk"], [10, 0])
    model = simple(
        actions=["shirk", "work"], probability=p, agent=lambda c, a: np.sqrt(c) - (a == "work")
    )
    assert model.solve().objective == approx(4.5)


def test_an_observed_input_limits_deviations_and_may_be_bought():
    model = simple(
        actions=sl.grid(capital=[0, 1], effort=[0, 1]),
        probability=lambda q, a: np.where(
            q > 0, high := 0.25 + a.effort * (0.25 + a.capital / 4), 1 - high
        ),
        agent=lambda c, a: np.sqrt(c) - a.effort,
        principal=lambda c, q, a: q - c - a.capital / 2,
        constraints=[sl.IC(pairs=lambda i, j: i.capital == j.capital), sl.IR()],
    )
    solution = model.solve()
    assert solution.objective == approx(4.5 - 0.5)
    assert solution.binding[["action", "deviation"]].to_numpy().tolist() == [[3, 2]]


def test_kinds_of_agent_share_one_resource_constraint():
    model = simple(
        actions=sl.grid(kind=["poor", "rich"], effort=[0]),
        probability=lambda q, a: (q > 0) == (a.kind == "rich"),
        agent=lambda c, a: np.sqrt(c),
        agent_weight=1,
        constraints=[
            sl.IC(pairs=lambda i, j: i.kind == j.kind),
            sl.Average(lambda c, q, a: a.kind == "rich") == 0.4,
            sl.Average(lambda c, q, a: c - q) <= 0,
        ],
    )
    assert model.solve().objective == approx(2)
    assert model.solve().actions.probability.tolist() == approx([0.6, 0.4])


def test_a_model_is_frozen_and_pickles():
    cost = 1
    model = simple(agent=lambda c, a: np.sqrt(c) - cost * a)
    cost = 100
    solution = pickle.loads(pickle.dumps(model.replace(normalize=True))).solve()
    assert pickle.loads(pickle.dumps(solution)).objective == approx(4.5)
    assert "(IC)" in model._repr_latex_()
    assert "dantzig-wolfe" in model.explain()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"probability": [[0.5, 0.5], [0.5, 0.6]]},
            sl.ModelError,
            "action 1 sum to 1.1.*normalize=True",
        ),
        ({"probability": [[1.5, -0.5], [0.5, 0.5]]}, sl.ModelError, "-0.5 at action 0, output 10"),
        ({"probability": [[1, 0], [0, 0]], "normalize": True}, sl.ModelError, "sum to 0"),
        ({"probability": [0.5, 0.5]}, sl.ModelError, "actions by outputs"),
        (
            {"agent": lambda c, a: np.sqrt(c - 1)},
            sl.ModelError,
            "agent is NaN at action ., consumption 0",
        ),
        (
            {"principal": lambda c, q: np.log(q - c)},
            sl.ModelError,
            "principal is NaN at output 0, consumption 1",
        ),
        ({"agent": lambda c, a: np.log(np.maximum(c - a, 0))}, sl.ModelError, "reach by deviating"),
        ({"agent": lambda c, a: math.log(c)}, sl.ModelError, "ValueError.*consumption 0"),
        ({"agent": lambda c: c}, sl.ModelError, r"\(c, a\)"),
        ({"consumption": []}, sl.ModelError, "consumption is empty"),
        ({"actions": []}, sl.ModelError, "actions is empty"),
        (
            {"actions": range(5000), "outputs": range(1000), "consumption": range(1000)},
            sl.ModelError,
            "limit is 100,000,000",
        ),
        (
            {"actions": sl.grid(mean=[0, 1]), "agent": lambda c, a: a.maen},
            sl.ModelError,
            "Did you mean 'mean'",
        ),
        ({"agent_weight": 2}, sl.ModelError, "from 0 to 1"),
        (
            {"constraints": [sl.IC(), sl.IR(3.5)]},
            sl.InfeasibleError,
            "outside option 3.5: the highest reachable is 3\\.",
        ),
        (
            {"constraints": [sl.IC(), sl.IR(), sl.Average(lambda c, q, a: q) >= 8]},
            sl.InfeasibleError,
            r"Average \(constraints\[2\]\)",
        ),
        (
            {"constraints": [sl.Each(lambda c, q, a: c < q)]},
            sl.InfeasibleError,
            "excluded, such as action 0, output 0",
        ),
        (
            {"constraints": [sl.IC(), sl.Each(lambda c, q, a: (a == 1) & (c < 2))]},
            sl.InfeasibleError,
            "the incentive constraints",
        ),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
def test_mistakes_are_named(changes, error, message, backend):
    with pytest.raises(error, match=message):
        simple(**changes).solve(backend)


def test_the_single_program_is_refused_with_its_size():
    with pytest.raises(sl.BackendError, match="entries would need about.*GB.*'dantzig-wolfe'"):
        sl.MoralHazard(**effort(500, 100, 200)).solve("cvxpy")


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda a: replace(a, pay={k: np.roll(pay, 1, axis=0) for k, pay in a.pay.items()}),
        lambda a: replace(a, pay={k: np.roll(pay, 1, axis=1) for k, pay in a.pay.items()}),
        lambda a: replace(a, multipliers=0 * a.multipliers, refuted=a.lottery == 0),
        lambda a: replace(a, prices=a.prices * 3),
    ],
)
def test_a_corrupt_answer_is_inaccurate_and_its_bound_still_true(monkeypatch, corrupt):
    model = sl.MoralHazard(**effort(12, 10, 30, outside=2))
    honest = dantzig_wolfe.solve
    best = model.to_cvxpy().solve(solver="HIGHS")
    monkeypatch.setattr(
        dantzig_wolfe, "solve", lambda problem, control: map(corrupt, honest(problem, control))
    )
    solution = model.solve("dantzig-wolfe", strict=False)
    assert solution.status == "inaccurate"
    assert solution.certificate.bound >= best - 1e-8


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"max_iterations": 1}])
def test_an_early_stop_has_a_true_bound(example, options):
    solution = example("action_lottery").solve(strict=False, **options)
    assert str(solution).startswith("Inaccurate")
    assert solution.certificate.bound >= 1.8949683


@pytest.mark.parametrize("kind", ["pay", "frontier", "convergence"])
@pytest.mark.parametrize("name", ["two_actions", "action_lottery"])
def test_every_view_draws_with_labelled_axes(example, name, kind):
    figure = example(name).solve().plot(kind)
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel()
    assert figure.axes[0].lines


@pytest.mark.parametrize("top", [20, 100, 400])
@pytest.mark.parametrize("constraints", [[sl.IC(), sl.IR(-np.exp(-1))], [sl.IC()]])
def test_pay_that_nobody_uses_does_not_blur_exponential_utility(top, constraints):
    def model(top):
        return simple(
            consumption=np.arange(top + 1.0),
            agent=lambda c, a: -np.exp(a / 2 - c),
            constraints=constraints,
        )

    narrow = model(6).to_cvxpy().solve(solver="HIGHS")
    assert model(top).solve("dantzig-wolfe").objective == approx(narrow)


@pytest.mark.parametrize(("points", "pay"), [(101, [0, 2]), (4, [0, 0, 10 / 3])])
def test_pay_is_no_more_random_than_the_grid_requires(points, pay):
    # Work raises the chance of success by a half and costs 1, so the bonus is 2.
    model = simple(consumption=np.linspace(0, 10, points), agent=lambda c, a: c - a)
    solution = model.solve()
    assert solution.objective == approx(0.75 * (10 - 2))
    assert solution.table.consumption.tolist() == approx(pay)


def test_an_action_can_be_required_with_each():
    required = [sl.IC(), sl.IR(), sl.Each(lambda c, q, a: a == 0)]
    assert simple(constraints=required).solve().objective == approx(2.5)


def averse(lowest, *limits, **changes):
    """No pay implements action 1: e^1.5 · (.3, .7) exceeds e^0.375 · (.5, .5) at each output."""
    return simple(
        actions=[0, 0.5, 1],
        consumption=np.linspace(lowest, 10, 41),
        probability=[[0.8, 0.2], [0.5, 0.5], [0.3, 0.7]],
        agent=lambda c, a: -np.exp(-3 * (c - a**2 / 2)),
        constraints=[sl.IC(), *limits],
        **changes,
    )


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("lowest", [-3, 0])
def test_one_actions_harsh_pay_does_not_hide_anothers_temptation(lowest, backend):
    solution = averse(lowest, sl.Average(lambda c, q, a: c) >= 3).solve(backend, strict=False)
    assert solution.status == "inaccurate" or solution.objective <= 5 - 3 + 1e-5
    assert solution.status == "optimal" or backend != "auto"


@pytest.mark.parametrize(("lowest", "worth"), [(0, 3), (-3, 1)])
def test_exponential_utility_is_solved_for_one_sure_action(lowest, worth):
    solution = averse(lowest, sl.IR(-np.exp(-3 * worth)), action_lottery=False).solve()
    assert 2 - worth <= solution.objective <= 5 - worth - 0.5**2 / 2


def test_a_tiny_chance_of_a_bonus_keeps_its_digits():
    solution = simple(
        actions=[0, 0.5, 1],
        outputs=[0, 3, 6],
        consumption=np.linspace(-3, 30, 41),
        probability=[[0.64, 0.32, 0.04], [0.16, 0.48, 0.36], [0.01, 0.18, 0.81]],
        agent=lambda c, a: -np.exp(-5 * c) - a**2 / 100,
        constraints=[sl.IC()],
        action_lottery=False,
    ).solve()
    assert solution.objective == approx(3 * 0.18 + 6 * 0.81 + 3)
