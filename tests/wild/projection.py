"""Random projections. The oracle sees the unit cube, and the model has units and origins."""

import contextlib
import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import screenlang as sl
from wild.harness import Truth


def case(seed):
    model = _draw(np.random.default_rng(seed))
    return lambda: _build(model), lambda: _oracle(model)


def _points(rng, size, width):
    """Return scattered points, or ones that repeat, lie on a line, or share a coordinate."""
    x, layout = rng.random((size, width)), rng.integers(6)
    if layout == 0:
        x = (3 * x).round() / 3
    elif layout == 1:
        x = x[:, :1] * rng.random(width)
    elif layout == 2 and width > 1:
        x[:, -1] = rng.choice([0, 0.5])
    return x


def _weights(rng, size, none):
    weights = rng.lognormal(0, rng.choice([0, 1]), size) * (rng.random() >= none)
    odd = rng.random(size) < rng.choice([0, 0.3, 0.7])
    return weights * np.where(odd, rng.choice([0, 0, 1e-4, 1e-10]), 1)


def _box(rng, middle):
    """Return bounds on none, some or all of the entries, from crossed over to far too wide."""
    share, room = rng.choice([0, 0, 0.3, 0.6, 1]), rng.choice([0, 0, 0.1, 1, 1e4])
    middle = middle + rng.choice([0, 0.05, 0.5, 2]) * rng.normal(size=middle.shape)
    return [
        np.where(rng.random(middle.shape) < share, middle + side * room, side * np.inf)
        for side in (-1, 1)
    ]


def _draw(rng):
    size, width = rng.choice([1, 2, 3, 5, 8, 12, 18, 25]), rng.integers(1, 4)
    m = SimpleNamespace(x=_points(rng, size, width), curved=rng.random() < 0.25)
    bowl, rise = 2 * (m.x**2).sum(axis=1), 4 * m.x
    noise = rng.choice([0, 0.01, 1, 1])
    m.target = rng.choice([1, 1, 0, -1]) * bowl + noise * rng.normal(size=size)
    m.gradient = rng.choice([1, 0]) * rise + noise * rng.normal(size=m.x.shape)
    m.alpha, m.beta = _weights(rng, size, 0.4), _weights(rng, size, 0.15)
    m.beta[0] += not (m.alpha.any() or m.beta.any())
    m.lower, m.upper = _box(rng, bowl)
    m.slope_lower, m.slope_upper = _box(rng, rise)
    if rng.random() < 0.15:
        m.slope_lower, m.slope_upper = 0 * rise, rng.choice([1, 1e4, np.inf]) + 0 * rise
    if rng.random() < 0.15:  # An envelope.
        m.alpha, m.beta, m.upper, m.lower = 0 * m.alpha, 1 + 0 * m.beta, m.target, bowl - np.inf
    m.height, m.length, m.emphasis = 10 ** rng.uniform(-3, 6, 3)
    # Slopes share one weight, so their axes can differ freely in unit only where they have none.
    m.stretch = 10 ** (rng.uniform(-1, 1, width) * (rng.choice([0, 1]) if m.alpha.any() else 3))
    m.origin, m.level = rng.choice([0, 0, 100]) * (not m.curved), rng.choice([0, 0, -1e3])
    return m


def _build(m):
    lengths = m.length * m.stretch
    slope = m.height / lengths
    b = sl.Perturbed(
        f=lambda x: np.sqrt(1 + (x / lengths) @ (x / lengths)),
        g=lambda y: m.height * np.sqrt(1 + (y / slope) @ (y / slope)),
    )
    return sl.Projection(
        points=(m.x + m.origin) * lengths,
        target=(m.target + m.level) * m.height,
        gradient=m.gradient * slope,
        value_weight=m.beta * m.emphasis,
        gradient_weight=m.alpha * m.emphasis * m.length**2,
        b=b if m.curved else None,
        lower=(m.lower + m.level) * m.height,
        upper=(m.upper + m.level) * m.height,
        slope_lower=m.slope_lower * slope,
        slope_upper=m.slope_upper * slope,
    )


def _oracle(m):
    size, width = m.x.shape
    u, q, level = cp.Variable(size), cp.Variable((size, width)), cp.Variable(size)
    i, j = np.nonzero(np.ones((size, size)))
    steps, rows = m.x[i] - m.x[j], []
    gain = cp.sum(cp.multiply(steps, q[j]), axis=1)
    if m.curved:
        f = np.sqrt(1 + (m.x**2).sum(axis=1))
        tilt = m.x / f[:, None]
        gain += cp.multiply(f[i] - f[j] - (tilt[j] * steps).sum(axis=1), level[j])
        y = [q[:, k] - cp.multiply(tilt[:, k], level) for k in range(width)]
        rows.append(cp.SOC(level, cp.vstack([np.ones(size), *y])))
    if size > 1:
        rows.append((u[i] - u[j] - gain)[i != j] >= 0)
    flat = cp.vec(q, "C")
    sides = [(u, m.lower), (-u, -m.upper), (flat, m.slope_lower), (-flat, -m.slope_upper)]
    for side, end in sides:
        end = end.ravel()
        if len(at := np.flatnonzero(np.isfinite(end))):
            rows.append((side[at] - end[at]) / (1 + np.abs(end[at])) >= 0)
    alpha = m.alpha[:, None] / m.stretch**2
    heaviest = max(alpha.max(), m.beta.max())
    misses = cp.sum_squares(cp.multiply(np.sqrt(m.beta / heaviest), u - m.target))
    misses += cp.sum_squares(cp.multiply(np.sqrt(alpha / heaviest), q - m.gradient))
    unit = heaviest * m.emphasis * m.height**2 / (2 * size)
    # Free slopes can drift. A box round them changes nothing as long as they stay inside it.
    for tol, box in ((1e-10, []), (1e-8, []), (1e-8, [cp.abs(q) / 1e3 <= 1])):
        problem = cp.Problem(cp.Minimize(misses), rows + box)
        status = _status(problem, "CLARABEL", tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)
        if status == "infeasible" and not box:
            return Truth("infeasible", sense=-1)
        # With slopes of 1e7, Clarabel is using the rounding of collinear points to part them.
        if status == "optimal" and np.abs(q.value).max() < (900 if box else 1e7):
            # The value may be off by breaches and slack at their prices, and by tol on each slope.
            linear = (row for row in rows if not isinstance(row, cp.SOC))
            error = sum(np.abs(row.dual_value * row.expr.value).sum() for row in linear)
            error += tol * (100 * (1 + problem.value) + min(np.abs(q.value).sum(), 1e3))
            return Truth("optimal", unit * problem.value, unit * error, sense=-1)
    if not m.curved and _status(cp.Problem(cp.Minimize(0), rows), "HIGHS") == "infeasible":
        return Truth("infeasible", sense=-1)
    return Truth("unknown", sense=-1)


def _status(problem, solver, **settings):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        problem.solve(solver, **settings)
    return problem.status
