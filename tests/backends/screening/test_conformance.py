"""Every backend, on every model that it accepts, gives the same answer and the same multipliers."""

import functools

import numpy as np
import pytest
from pytest import approx

import checking
import screenlang as sl
from screening_cases import CONVEX, KINKED, NONCONVEX, line, with_constraints
from screenlang_backends.registry import BACKENDS

NAMES = [backend.name for backend in BACKENDS["screening"]]


solved = functools.partial(
    checking.solved, may_refuse=tuple(name for name in NAMES if name != "interior")
)


@functools.cache
def reference(case):
    """The textbook formulation in the user's units, solved by cvxpy alone."""
    return CONVEX[case](4).to_cvxpy().solve(solver="CLARABEL")


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("case", CONVEX)
def test_convex_models_reach_the_same_optimum(case, backend):
    solution = solved(CONVEX[case](4), backend)
    assert (solution.status, solution.backend) == ("optimal", backend)
    assert solution.objective == approx(reference(case), rel=3e-6, abs=1e-7)
    assert solution.certificate.bound >= reference(case) - 2e-7
    assert (solution.binding.multiplier > 0).all()


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("case", [*NONCONVEX, *KINKED])
def test_other_models_are_only_stationary(case, backend):
    solution = solved((NONCONVEX | KINKED)[case](4), backend)
    assert (solution.status, solution.certificate.gap) == ("stationary", None)


# Types 2 and 3 with cost x²/2 have virtual values 1 and 3. Each entry has a constraint, and its
# multipliers worked out from the first-order conditions.
LIMITS = {
    "capacity": (sl.Average(lambda t, y: y.x) <= 1.5, 0.5),
    "quota": (sl.Average(lambda t, y: y.x) >= 2.5, 0.5),
    "slack": (sl.Average(lambda t, y: y.x) <= 9, 0.0),
    "low target": (sl.Average(lambda t, y: y.x) == 1.5, 0.5),
    "high target": (sl.Average(lambda t, y: y.x) == 2.5, -0.5),
    "cap": (sl.Each(lambda t, y: 2 * y.x <= 4), [0, 0.25]),
    "floor": (sl.Each(lambda t, y: y.x >= 1.5), [0.25, 0]),
    "pinned": (sl.Each(lambda t, y: y.x == 0.5 * t.a + 0.5), [-0.25, 0.5]),
    "curved cap": (sl.Each(lambda t, y: y.x**2 <= 4), [0, 0.125]),
    "joint cap": (sl.Each(lambda t, y: y.x + y.z <= 2), [0, 0.5]),
    "joint floor": (sl.Each(lambda t, y: y.x - y.z >= 1.5), [0.25, 0]),
    "joint target": (sl.Each(lambda t, y: y.x + y.w == t.a), [-0.25, 0]),
}


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("name", LIMITS)
def test_a_multiplier_is_the_gain_from_relaxing_its_constraint(name, backend):
    limit, expected = LIMITS[name]
    model = line(
        [2.0, 3.0],
        allocation={"x": sl.Real(0), "z": sl.Real(0), "w": sl.Real()},
        cost=lambda t, y: (y.x**2 + y.w**2) / 2 + y.z,
        constraints=with_constraints(limit),
    )
    solution = solved(model, backend)
    assert np.asarray(solution.multipliers[2]) == approx(expected, abs=1e-4)
    assert solution.multipliers[1].tolist() == approx([1, 0], abs=1e-4)
    assert solution.binding.to_numpy() == approx(np.array([[1, 0, 0.5]]), abs=1e-4)
