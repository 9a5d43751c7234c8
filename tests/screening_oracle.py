"""Screening solved and checked by plain SciPy, with none of screenlang's code."""

import numpy as np
from scipy.optimize import isotonic_regression, linprog, minimize


def mussa_rosen(tastes, weights):
    """Return the qualities and profit for sorted tastes, cost y²/2 and y ≥ 0, by ironing."""
    weights = np.asarray(weights) / np.sum(weights)
    above = np.cumsum(weights[::-1])[::-1] - weights
    virtual = tastes - np.append(np.diff(tastes), 0) * above / weights
    quality = np.maximum(isotonic_regression(virtual, weights=weights).x, 0)
    return quality, weights @ (virtual * quality - quality**2 / 2)


def bundling_revenue(values, weights):
    n, d = values.shape
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    rows = np.zeros((len(i), n, d + 1))
    rows[np.arange(len(i)), j] = np.column_stack([values[i] - values[j], np.ones(len(i))])
    rows[np.arange(len(i)), i, d] = -1
    gain = np.column_stack([values, -np.ones(n)]) * (weights / weights.sum())[:, None]
    bounds = ([(0, 1)] * d + [(0, None)]) * n
    return -linprog(-gain.ravel(), rows.reshape(len(i), -1), np.zeros(len(i)), bounds=bounds).fun


def temptations(utility, solution, names):
    """Return gains[i, j]: how much type i would gain by buying j's offer at its price."""
    table = solution.table

    class Types:
        def __getattr__(self, name):
            return table[name].to_numpy()[:, None]

    offers = type("Offers", (), {name: table[name].to_numpy() for name in names})
    net = utility(Types(), offers) - table.price.to_numpy()
    return net - np.diag(net)[:, None]


def local_optimum(tastes, utility, cost, start, bounds):
    """Return the profit that SLSQP reaches from ``start``, for one good and equal weights."""
    n = len(tastes)

    def slack(x):
        net = utility(tastes[:, None], x[:n]) - x[n:]
        return np.r_[(np.diag(net)[:, None] - net)[~np.eye(n, dtype=bool)], np.diag(net)]

    found = minimize(
        lambda x: np.mean(cost(x[:n]) - x[n:]),
        start,
        bounds=[bounds] * n + [(None, None)] * n,
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert slack(found.x).min() > -1e-8
    return -found.fun
