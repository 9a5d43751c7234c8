"""Random lotteries. The oracle sees utilities near 1, and the model has units and origins."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.linalg

import screenlang as sl
from wild.harness import Truth

TASTES = [np.sqrt, np.log1p, lambda c: c, lambda c: -np.exp(-3 * c), lambda c: -1 / (c + 0.01)]


def case(seed):
    model = _draw(np.random.default_rng(seed))
    return lambda: _build(model), lambda: _oracle(model)


def _probability(rng, effort, outputs):
    """Return bells or arbitrary odds, with some that are zero or tiny, and some twin actions."""
    shape = len(effort), len(outputs)
    if rng.random() < 0.5:
        p = np.exp(-(((outputs - 2 * effort[:, None]) / rng.choice([0.4, 1, 3])) ** 2) / 2)
    else:
        p = rng.dirichlet(np.ones(shape[1]), shape[0])
    p *= np.where(rng.random(shape) < rng.choice([0, 0.3]), rng.choice([0, 1e-4, 1e-9]), 1)
    p[:, 0] += p.sum(axis=1) == 0
    if rng.random() < 0.15:
        p[-1] = p[0]
    return p / p.sum(axis=1, keepdims=True)


def _draw(rng):
    m = SimpleNamespace(shape=tuple(rng.integers(1, [10, 7, 14])))
    actions, outputs, levels = m.shape
    effort, q = np.linspace(0, 1, actions), np.linspace(0, 2, outputs)
    c = np.linspace(0, 2, levels)
    if rng.random() < 0.3:
        c[-1] *= rng.choice([10, 1e2, 1e4])
    m.p = _probability(rng, effort, q)
    taste = TASTES[rng.integers(len(TASTES))]
    cost = rng.choice([0, 1e-4, 0.1, 0.5, 2]) * effort[:, None] ** 2
    m.agent = [taste(c) - cost, taste(c) * (1 + cost), taste(c / (1 + cost))][rng.integers(3)]
    m.principal = q[:, None] - c if rng.random() < 0.7 else np.arcsinh(q[:, None] - c)
    m.weight = rng.choice([0, 0, 0, 1e-8, 0.5, 1])
    m.lottery = bool(rng.random() < 0.75)
    m.allowed = rng.random(m.shape) >= rng.choice([0, 0, 0.2])
    m.allowed[..., rng.integers(levels)] = True
    m.pairs = rng.random((actions, actions)) < rng.choice([1, 1, 1, 0.5, 0])

    usual = m.agent[:, c <= 2]
    m.outside = None
    if rng.random() < 0.8:
        m.outside = np.median(usual) + rng.choice([-1e4, 0, 1, 1, 1]) * rng.uniform(-0.3, 1)
    tables = [c - q[:, None], effort[:, None, None], rng.random(m.shape), c**2 / (1 + c)]
    m.averages = []
    for k in rng.permutation(4)[: rng.choice([0, 0, 1, 1, 2])]:
        sense = rng.choice(["<=", "<=", ">=", "=="])
        limit = rng.uniform(-0.1, 1) if sense != "<=" or rng.random() < 0.8 else 1e4
        m.averages.append((tables[k] + np.zeros(m.shape), sense, limit, 10 ** rng.uniform(-3, 6)))
    m.units = 10 ** rng.uniform(-3, 6, 2)
    m.origins = rng.choice([0, 0, 10, -1e3], 2)
    return m


def _look_up(table):
    return lambda *at: table[tuple(np.asarray(k, int) for k in at[::-1])]


def _build(m):
    constraints = [sl.IC(pairs=_look_up(m.pairs.T)), sl.Each(_look_up(m.allowed))]
    if m.outside is not None:
        constraints.append(sl.IR((m.outside + m.origins[0]) * m.units[0]))
    for table, sense, limit, unit in m.averages:
        mean, level = sl.Average(_look_up(table * unit)), limit * unit
        constraints.append({"<=": mean <= level, ">=": mean >= level, "==": mean == level}[sense])
    return sl.MoralHazard(
        actions=range(m.shape[0]),
        outputs=range(m.shape[1]),
        consumption=range(m.shape[2]),
        probability=m.p,
        agent=_look_up((m.agent + m.origins[0]) * m.units[0]),
        principal=_look_up((m.principal + m.origins[1]) * m.units[1]),
        agent_weight=m.weight,
        constraints=constraints,
        action_lottery=m.lottery,
    )


def _oracle(m):
    everything = np.arange(m.shape[0])
    truths = [_best(m, told) for told in ([everything] if m.lottery else everything[:, None])]
    if any(truth.verdict == "unknown" for truth in truths):
        return Truth("unknown")
    feasible = [truth for truth in truths if truth.verdict == "optimal"]
    if not feasible:
        return Truth("infeasible")
    high = max(truth.objective + truth.error for truth in feasible)
    low = max(truth.objective - truth.error for truth in feasible)
    return Truth("optimal", (high + low) / 2, (high - low) / 2)


def _best(m, told):
    """Solve for z = π(a) π(c | q, a), over the actions that the agent may be ``told``."""

    def mean(table):
        return (m.p[..., None] * np.broadcast_to(table, m.shape))[told].ravel()

    reached = (m.p[:, :, None] * m.agent[:, None]).reshape(len(m.p), -1)
    gains = [(reached - reached[a]) * m.pairs[a, :, None] for a in told]
    at_most = [scipy.linalg.block_diag(*gains)]
    masses = np.kron(np.diff(np.eye(m.shape[1]), axis=0), np.ones(m.shape[2]))
    zero = [np.kron(np.eye(len(told)), masses)]
    if m.outside is not None:
        at_most.append(mean(m.outside - m.agent[:, None]))
    for table, sense, limit, _ in m.averages:
        row = mean(table - limit) * (-1 if sense == ">=" else 1)
        (zero if sense == "==" else at_most).append(row)
    z = cp.Variable(len(mean(1)), bounds=[0, 2.0 * m.allowed[told].ravel()])
    rows = [np.vstack(at_most) @ z <= 0, np.vstack([*zero, 0 * mean(1)]) @ z == 0, mean(1) @ z == 1]
    weights = np.array([m.weight, 1 - m.weight]) * m.units
    unit = weights.sum()
    payoff = mean(weights[0] * m.agent[:, None] + weights[1] * m.principal) / unit
    problem = cp.Problem(cp.Maximize(payoff @ z), rows)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve("HIGHS", small_matrix_value=1e-12, presolve="off", **tight)
        except (cp.SolverError, ValueError):
            return Truth("unknown")
    if problem.status != "optimal":
        return Truth("infeasible" if problem.status == "infeasible" else "unknown")
    error = 1e-9 * (1 + sum(np.abs(row.dual_value).sum() for row in rows))
    return Truth("optimal", unit * problem.value + weights @ m.origins, unit * error)
