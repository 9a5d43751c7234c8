"""Projections that tests and benchmarks share, and the textbook program for them."""

import cvxpy as cp
import numpy as np

import screenlang as sl

CURVED = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))


def square(n, low=0):
    return sl.grid(x=np.linspace(low, low + 1, n), y=np.linspace(low, low + 1, n))


def wells(p):
    return -p.x * (1 - p.x) * (2 * p.x - 1) ** 2 * p.y * (1 - p.y) * (2 * p.y - 1) ** 2


def saddle(p):
    return -p.x * (1 - p.x) * (p.y - 0.5)


def regression(size, width, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (size, width))
    noisy = (points**2).sum(axis=1) + 0.2 * rng.normal(size=size)
    return sl.Projection(points=points, target=noisy, gradient_weight=0)


def random_arguments(seed):
    """Return a small model's arguments. Some have twins, bounds, zero weights or a curved b."""
    rng = np.random.default_rng(seed)
    size, width = rng.integers(3, 25), rng.integers(1, 4)
    points = rng.uniform(0, 1, (size, width))
    points = points.round(1) if seed % 3 == 0 else points
    bowl = 3 * (points**2).sum(axis=1)
    return {
        "points": points,
        "target": bowl + rng.normal(size=size),
        "gradient": rng.normal(size=points.shape),
        "value_weight": rng.uniform(0.2, 2, size),
        "gradient_weight": rng.uniform(0.2, 2, size) * rng.choice([0, 0.05, 1]),
        "b": CURVED if rng.random() < 0.5 else None,
        "lower": np.where(rng.random(size) < rng.choice([0, 0.3]), bowl - 0.3, -np.inf),
        "upper": np.where(rng.random(size) < rng.choice([0, 0.3]), bowl + 0.3, np.inf),
        "slope_lower": rng.choice([-np.inf, -np.inf, 0]),
        "slope_upper": rng.choice([np.inf, np.inf, 6.5]),
    }


def all_pairs(
    points,
    target,
    gradient,
    value_weight=1,
    gradient_weight=1,
    b=None,
    lower=-np.inf,
    upper=np.inf,
    slope_lower=-np.inf,
    slope_upper=np.inf,
    **settings,
):
    """Return the least objective from cvxpy and Clarabel. A b is taken to be ``CURVED``."""
    x, size = np.asarray(points), len(points)
    u = cp.Variable(size)
    q = cp.Variable(x.shape)
    level = cp.Variable(size)
    i, j = np.nonzero(~np.eye(size, dtype=bool))
    gain = cp.sum(cp.multiply(x[i] - x[j], q[j]), axis=1)
    rows = []
    if b:
        f = np.sqrt(1 + (x**2).sum(axis=1))
        tilt = x / f[:, None]
        gain += cp.multiply(f[i] - f[j] - (tilt[j] * (x[i] - x[j])).sum(axis=1), level[j])
        y = [q[:, k] - cp.multiply(tilt[:, k], level) for k in range(x.shape[1])]
        rows.append(cp.norm(cp.vstack([np.ones(size), *y]), axis=0) <= level)
    for side, end in [
        (u, lower),
        (-u, -upper),
        (cp.vec(q, "C"), slope_lower),
        (-cp.vec(q, "C"), -slope_upper),
    ]:
        end = end + np.zeros(side.shape)
        rows += [side[end > -np.inf] >= end[end > -np.inf]] if (end > -np.inf).any() else []
    misses = cp.multiply(value_weight, (u - target) ** 2) + cp.multiply(
        gradient_weight, cp.sum((q - gradient) ** 2, axis=1)
    )
    program = cp.Problem(cp.Minimize(cp.sum(misses) / 2), [u[i] - u[j] >= gain, *rows])
    return program.solve(solver="CLARABEL", canon_backend="SCIPY", **settings) / size
