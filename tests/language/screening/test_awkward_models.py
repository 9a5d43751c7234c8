"""Valid models at the edges of the convexity proofs, the survey and the bound."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import linprog

import screenlang as sl
from screening_cases import line
from screenlang._shared.pairwise.check import check


def test_a_cube_is_not_inverted_across_zero():
    solution = line(
        [-0.3, 1],
        allocation={"x": sl.Real(-0.3, 3)},
        utility=lambda t, y: t.a * y.x**3,
        cost=lambda t, y: y.x**4,
    ).solve()
    assert solution.table.x.to_numpy() == approx([-0.225, 0.75], abs=1e-4)


def test_a_supremum_at_infinity_is_approached_by_a_finite_menu():
    solution = line([2, 3], utility=lambda t, y: t.a * (1 - np.exp(-y.x)), cost=None).solve()
    assert solution.objective == approx(2)
    assert np.isfinite(solution.table.x).all()


def test_a_light_type_can_meet_an_average_alone():
    constraints = [
        sl.IC(),
        sl.IR(),
        sl.Each(lambda t, y: y.x * (t.a < 2) <= 1),
        sl.Average(lambda t, y: y.x) >= 1.1,
    ]
    model = line([1, 2], weights=[1, 1e-8], constraints=constraints)
    assert model.solve("interior", strict=False, max_iterations=5).status == "inaccurate"


def test_a_light_type_with_endless_surplus_leaves_no_bound():
    model = line([1, 1.2, 2], weights=[1, 1, 1e-12], cost=lambda t, y: 1.5 * y.x)
    assert model.solve("cvxpy:clarabel", strict=False).certificate.bound is None


def test_an_average_bounds_a_light_type():
    constraints = [sl.IC(), sl.IR(), sl.Average(lambda t, y: y.x) <= 1]
    model = line([1, 2], weights=[1, 1e-12], cost=None, constraints=constraints)
    assert model.solve("interior", strict=False, max_iterations=3).status == "inaccurate"
    assert model.solve().objective == approx(2, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_first_best_at_the_bounds_keeps_its_units(seed):
    tastes = np.random.default_rng(seed).uniform(1, 1.4, 5)
    solution = line(
        tastes,
        allocation={"x": sl.Real(lambda t: t.a * 0.7, 50)},
        cost=lambda t, y: y.x**2 / 4 + abs(y.x - 0.5),
        constraints=[sl.IR()],
    ).solve("interior")
    x = 0.7 * tastes
    assert solution.objective == approx(np.mean(tastes * x - x**2 / 4 - (x - 0.5)))


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-4, 1e4, 1e4)])
@pytest.mark.parametrize("seed", range(3))
def test_substitutes_under_a_kinked_cost_are_certified(seed, units):
    values = np.random.default_rng(seed).uniform(0, 2, (12, 3))
    goods = list(zip("abc", "xyz", units, strict=True))

    def cost(t, y):
        total = sum(y[good] / unit for _, good, unit in goods)
        return np.maximum(total / 2, 3 * total - 2)

    solution = sl.Screening(
        types=dict(zip("abc", values.T, strict=True)),
        allocation={good: sl.Real(0, unit) for _, good, unit in goods},
        utility=lambda t, y: sum(t[taste] * y[good] / unit for taste, good, unit in goods),
        cost=cost,
        rent_weight=0,
    ).solve("interior")
    rows = [[0.5, 0.5, 0.5, -1], [3, 3, 3, -1]]
    bounds = [(0, 1)] * 3 + [(None, None)]
    best = [-linprog(np.r_[-own, 1], rows, [0, 2], bounds=bounds).fun for own in values]
    assert solution.objective == approx(np.mean(best))
    assert solution.certificate.bound >= np.mean(best) - 1e-9


@pytest.mark.parametrize(
    ("size", "median", "spread", "power"),
    [
        (300, 30, 0.7, 4),
        (1000, 30, 0.7, 5),
        (50, 30, 1, 3),
        (300, 30, 1, 2),
        (20, 5e4, 0.5, 5),
        (9, 1e-6, 0.5, 5),
        (3, 500, 0.5, 11),
    ],
)
def test_lognormal_skills_earn_the_closed_form_and_do_not_bunch(size, median, spread, power):
    skills = stats.lognorm(spread, scale=median).ppf((np.arange(size) + 0.5) / size)
    solution = line(
        skills, utility=lambda t, y: -((y.x / t.a) ** power) / power, cost=lambda t, y: -y.x
    ).solve("interior")
    effort = skills**-power / power
    virtual = effort - np.arange(size)[::-1] * np.diff(effort, append=0)
    income = (power * virtual) ** (-1 / (power - 1))
    assert solution.objective == approx(np.mean(income - virtual * income**power))
    assert solution.table.x.to_numpy() == approx(income, rel=1e-4)
    assert len(solution.menu) == size


@pytest.mark.parametrize("size", [5, 20, 50])
def test_everyone_can_sit_on_a_kink_that_leaves_nothing_at_stake(size):
    places = np.linspace(1, 2, size)
    solution = line(
        places, allocation={"x": sl.Real()}, utility=lambda t, y: 3 - abs(t.a - y.x), cost=None
    ).solve("interior")
    assert solution.objective == approx(3)
    assert solution.table.x.to_numpy() == approx(places)


@pytest.mark.parametrize(("origin", "tol"), [(0, 1e-12), (1e3, 1e-9), (1e6, 1e-6)])
def test_rounding_at_a_kink_hides_no_slope_along_its_ridge(origin, tol):
    def model(cost):
        return line(
            [2, 3],
            allocation=dict.fromkeys("xz", sl.Real(origin, origin + 10)),
            utility=lambda t, y: t.a * np.minimum(y.x - origin, y.z - origin),
            cost=lambda t, y: cost * ((y.x - origin) ** 2 + (y.z - origin) ** 2) / 2,
        )

    dearer = model(1.3).solve("interior", strict=False)._answer
    with np.errstate(all="ignore"):
        assert check(model(1)._compiled, dearer, tol).certificate.residual > 1e-2


def test_a_rough_solve_still_shows_who_is_excluded():
    # The virtual value is 2a − 4, so the nine types up to 2 buy nothing.
    model = line(np.linspace(1, 4, 25), cost=lambda t, y: y.x**1.5)
    assert model.solve("pdhg", tol=1e-3).menu.share.tolist() == approx([9 / 25] + [1 / 25] * 16)


@pytest.mark.parametrize(("size", "power"), [(150, 2), (500, 3)])
def test_a_grid_of_skills_may_reach_far_into_the_tails(size, power):
    scores = np.linspace(-6.6, 6.6, size)
    skills, weights = np.exp(0.7 * scores), stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    solution = line(
        skills,
        weights=weights,
        utility=lambda t, y: -((y.x / t.a) ** power) / power,
        cost=lambda t, y: -y.x,
    ).solve("interior")
    effort, above = skills**-power / power, weights[::-1].cumsum()[::-1] - weights
    virtual = effort - above / weights * np.diff(effort, append=0)
    income = (power * virtual) ** (-1 / (power - 1))
    assert solution.objective == approx(weights @ (income - virtual * income**power))
