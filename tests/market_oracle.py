"""Markets solved and valued with none of screenlang's code."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import screenlang as sl


def _dense(table):
    return np.asarray(table.toarray() if sp.issparse(table) else table, dtype=float)


def utilities(arguments, x):
    """Return every player's utility as a cvxpy expression of x, which is agents by bundles."""
    utility = arguments["utility"]
    if isinstance(utility, sl.Piecewise):
        rates = np.asarray(utility.rates)
        lengths = list(utility.lengths)
        drops = -np.diff(rates, axis=2, append=0)
        ends = np.cumsum(lengths + [1e3] * (rates.shape[2] - len(lengths)))
        return sum(
            cp.sum(cp.multiply(drops[..., k], cp.minimum(x, end)), axis=1)
            for k, end in enumerate(ends)
        )
    if isinstance(utility, sl.MinOf):
        return cp.hstack(
            [
                cp.min(x[i] @ a + b)
                for i, (a, b) in enumerate(zip(utility.slopes, utility.intercepts, strict=True))
            ]
        )
    if isinstance(utility, sl.Leontief):
        return cp.hstack(
            [cp.min(x[i][row > 0] / row[row > 0]) for i, row in enumerate(utility.needs)]
        )
    own = cp.sum(cp.multiply(_dense(utility).reshape(x.shape), x), axis=1)
    if "goods_utility" not in arguments:
        return own
    return cp.hstack([own, cp.sum(cp.multiply(_dense(arguments["goods_utility"]), x), axis=0)])


def _per_player(given, shape, players):
    if isinstance(given, tuple):
        return np.concatenate(
            [np.broadcast_to(part, size) for part, size in zip(given, shape, strict=True)]
        )
    return np.broadcast_to(given, players)


def capacities(arguments, shape):
    given = arguments.get("capacity", 1)
    parts = given if isinstance(given, list) else [given] * (len(shape) - 1)
    return [np.broadcast_to(part, size) for part, size in zip(parts, shape[1:], strict=True)]


def optimum(arguments, shape):
    """Return the objective and the utilities."""
    x = cp.Variable((shape[0], int(np.prod(shape[1:]))), nonneg=True)
    values = utilities(arguments, x)
    least = _per_player(arguments.get("disagreement", 0), shape, values.size)
    if "endowment" in arguments:
        least = utilities(arguments, cp.Constant(arguments["endowment"])).value
    power = _per_player(arguments.get("power", 1), shape, values.size)
    unit = utilities(arguments, cp.Constant(np.ones(x.shape))).value
    constraints = [cp.sum(x, axis=1) == 1] * arguments.get("unit_demand", True)
    for goods, capacity in zip(
        np.unravel_index(np.arange(x.shape[1]), shape[1:]),
        capacities(arguments, shape),
        strict=True,
    ):
        constraints.append(
            cp.sum(x, axis=0) @ np.eye(len(capacity))[goods] <= np.minimum(capacity, 1e3)
        )
    problem = cp.Problem(cp.Maximize(power @ cp.log((values - least) / unit)), constraints)
    return problem.solve(solver="CLARABEL") + power @ np.log(unit), values.value
