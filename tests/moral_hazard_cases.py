"""Lottery models that tests and benchmarks share, and the paper's single program in plain SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import screenlang as sl


def effort(actions, outputs, consumptions, separable=True, outside=1.0):
    """Effort shifts a bell of outputs. Without separability it also dulls the taste for income."""
    return {
        "actions": np.linspace(0, 1, actions),
        "outputs": np.linspace(0, 4, outputs),
        "consumption": np.linspace(0, 4, consumptions),
        "probability": lambda q, a: np.exp(-(((q - 1 - 2 * a) / 0.7) ** 2) / 2),
        "normalize": True,
        "agent": lambda c, a: 2 * c ** (0.5 if separable else 0.5 - 0.2 * a) - a**2,
        "principal": lambda c, q: q - c,
        "constraints": [sl.IC(), sl.IR(outside)],
    }


def random_model(seed):
    """Return arguments, and the same model as the keywords of ``single_program``."""
    rng = np.random.default_rng(seed)
    shape = na, nq, nc = rng.integers([2, 2, 3], [9, 6, 12])
    p = (
        rng.dirichlet(np.ones(nq), na) * (rng.random((na, nq)) > 0.3 * (seed % 3 == 0))
        + np.eye(nq)[0] * 0.1
    )
    p /= p.sum(axis=1, keepdims=True)
    u = np.sqrt(np.arange(nc)) - rng.random((na, 1)) + (seed % 2) * 0.4 * rng.random((na, nc))
    w = np.arange(nq)[:, None] * 3.0 - np.arange(nc)
    g = rng.random(shape)
    allowed = rng.random(shape) > 0.2 * (seed % 4 == 1)
    pairs = rng.random((na, na)) > 0.3 * (seed % 5 == 2)
    allowed[..., 0] = True
    weight = rng.choice([0, 0, 0.5, 1])
    outside = rng.uniform(0, 1)

    def look_up(table):
        return lambda *at: table[tuple(np.asarray(k, int) for k in at[::-1])]

    averages = [(g, "==" if seed % 6 == 3 else "<=", 0.48)] * (seed % 3 != 1)
    average = sl.Average(look_up(g))
    arguments = {
        "actions": range(na),
        "outputs": range(nq),
        "consumption": range(nc),
        "probability": p,
        "agent": look_up(u),
        "principal": look_up(w),
        "agent_weight": weight,
        "constraints": [sl.IC(pairs=look_up(pairs.T)), sl.IR(outside), sl.Each(look_up(allowed))]
        + [average == limit if sense == "==" else average <= limit for _, sense, limit in averages],
    }
    averages.append((-u[:, None], "<=", -outside))
    return arguments, {
        "p": p,
        "u": u,
        "payoff": weight * u[:, None] + (1 - weight) * w,
        "averages": averages,
        "allowed": allowed,
        "pairs": pairs,
    }


def single_program(p, u, payoff, averages=(), allowed=True, pairs=True, only=None):
    """Return the optimum over z = π(a) π(c | q, a), or None. ``only`` fixes the action."""
    na, nq = p.shape
    nc = u.shape[1]
    shape = (na, nq, nc)
    pairs = np.broadcast_to(pairs, (na, na)) & ~np.eye(na, dtype=bool)
    actions = range(na) if only is None else [only]

    def mean(table):
        return (p[..., None] * np.broadcast_to(table, shape))[actions].ravel()

    blocks = [
        sp.csr_array(
            (p[pairs[a], :, None] * u[pairs[a], None] - p[a, :, None] * u[a]).reshape(-1, nq * nc)
        )
        for a in actions
    ]
    same_mass = sp.kron(
        sp.eye_array(len(actions)), sp.kron(np.diff(np.eye(nq), axis=0), np.ones((1, nc)))
    )
    rows = {"<=": [sp.block_diag(blocks)], "==": [sp.csr_array(mean(1)[None]), same_mass]}
    for table, sense, limit in averages:
        rows[sense].append(sp.csr_array(mean(table - limit)[None]))
    upper, equal = (sp.vstack(rows[sense]) for sense in rows)
    bounds = np.column_stack(
        [mean(0), np.where(np.broadcast_to(allowed, shape)[actions].ravel(), np.inf, 0)]
    )
    found = linprog(
        -mean(payoff), upper, np.zeros(upper.shape[0]), equal, np.eye(1, equal.shape[0])[0], bounds
    )
    return -found.fun if found.status == 0 else None


def simple(**changes):
    arguments = {
        "actions": [0, 1],
        "outputs": [0, 10],
        "consumption": [0, 1, 4, 9],
        "probability": [[0.75, 0.25], [0.25, 0.75]],
        "agent": lambda c, a: np.sqrt(c) - a,
        "principal": lambda c, q: q - c,
    }
    return sl.MoralHazard(**arguments | changes)
