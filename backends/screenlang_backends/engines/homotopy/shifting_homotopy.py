"""A KKT point of min f(θ) with g(θ) ≤ 0 and h(θ) = 0, from a start that need not be feasible.

The constraint-shifting homotopy of Zhu, Yao and Postolache (2019) is

    (1 − μ)(∇f + ∇g y) + ∇h z + μ(θ − θ⁰) + μ(1 − μ) ξ = 0,
    y ∘ (g − μ τ) + μ η = 0,          h − μ h(θ⁰) = 0.

The shift τ makes θ⁰ strictly feasible at μ = 1. A constraint that θ⁰ meets is not shifted, so the
path never leaves bounds outside which f may be undefined.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from screenlang_backends.linalg.central_path import longest_step
from screenlang_backends.runtime.records import Array

from .path_tracker import track

_END_GAME_FROM = 1e-4
_MOST_STEPS = 600
_ETA, _XI = 0.1, 1e-3


class Evaluation(NamedTuple):
    """Rows are f, then g, then h. ``hessian`` gives that of their weighted sum."""

    values: Array
    jacobian: Array
    hessian: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Program:
    """``repulsion`` weighs each inequality's barrier, and so how far the path keeps from it."""

    evaluate: Callable[[Array], Evaluation]
    inequalities: int
    equalities: int
    repulsion: Array | float = 1.0


@dataclass(eq=False)
class Outcome:
    """``multipliers`` are those of g and then h. ``path`` has (θ, μ) for each point passed."""

    point: Array
    multipliers: Array
    error: float = np.inf
    path: list[Array] = field(default_factory=list)


def solve(
    program: Program,
    start: Array,
    rng: np.random.Generator,
    accuracy: float,
    go_on: Callable[[float], bool],
) -> Outcome:
    """Track the path, and then play the end game. ``go_on`` is given the error at every step."""
    homotopy = _Homotopy(program, start, rng)
    point, path = homotopy.first, [np.r_[start, 1.0]]
    for point in track(homotopy, homotopy.first):
        path.append(np.r_[point[: len(start)], point[-1]])
        if not go_on(point[-1]) or point[-1] < _END_GAME_FROM or len(path) > _MOST_STEPS:
            break
    outcome = Outcome(point[: len(start)], point[len(start) : -1], path=path)
    if point[-1] < 100 * _END_GAME_FROM:
        _end_game(program, outcome, homotopy.slacks(point), point[-1] * _ETA, accuracy, go_on)
    return outcome


def finish(
    program: Program, near: Array, accuracy: float, go_on: Callable[[float], bool]
) -> Outcome:
    """Play the end game alone, from a point near a solution."""
    values, jacobian, _ = program.evaluate(near)
    m = program.inequalities
    barrier = 1e-6
    if not np.isfinite(jacobian).all():
        return Outcome(near, 0 * values[1:])
    slack = np.maximum(np.abs(values[1 : 1 + m]), barrier)
    matrix = np.vstack([jacobian[1:].T, np.eye(m, len(values) - 1) * np.sqrt(slack)[:, None]])
    multipliers = np.linalg.lstsq(matrix, np.r_[-jacobian[0], np.zeros(m)])[0]
    least = np.minimum(barrier * program.repulsion / slack, 1e-3)
    multipliers[:m] = np.maximum(multipliers[:m], least)
    outcome = Outcome(near, multipliers)
    _end_game(program, outcome, slack, barrier, accuracy, go_on)
    return outcome


class _Homotopy:
    def __init__(self, program: Program, start: Array, rng: np.random.Generator) -> None:
        self._program = program
        self._start = start
        self._xi = _XI * rng.standard_normal(len(start))
        self.eta = _ETA * program.repulsion
        g, self._h = np.split(program.evaluate(start).values[1:], [program.inequalities])
        self._tau = np.where(g < 0, 0.0, 2 * g + 0.1)
        self.first = np.r_[start, self.eta / (self._tau - g), 0 * self._h, 1.0]

    def slacks(self, point: Array) -> Array:
        values = self._program.evaluate(point[: len(self._start)]).values
        return point[-1] * self._tau - values[1 : 1 + len(self._tau)]

    def __call__(self, point: Array) -> tuple[Array, Array] | None:
        n, m = len(self._start), len(self._tau)
        theta, y, z = np.split(point[:-1], [n, n + m])
        mu = point[-1]
        if not (y > 0).all():
            return None
        values, jacobian, hessian = self._program.evaluate(theta)
        shifted = values[1 : 1 + m] - mu * self._tau
        dg = jacobian[1 : 1 + m]
        dh = jacobian[1 + m :]
        if not ((shifted < 0).all() and np.isfinite(jacobian).all()):
            return None
        pull = jacobian[0] + y @ dg
        away = theta - self._start
        residual = np.r_[
            (1 - mu) * (pull + mu * self._xi) + z @ dh + mu * away,
            y * shifted + mu * self.eta,
            values[1 + m :] - mu * self._h,
        ]
        matrix = np.zeros((len(residual), len(point)))
        matrix[:n, :n] = hessian(np.r_[1 - mu, (1 - mu) * y, z]) + mu * np.eye(n)
        matrix[:n, n:-1] = np.vstack([(1 - mu) * dg, dh]).T
        matrix[n:, :n] = np.vstack([y[:, None] * dg, dh])
        matrix[n : n + m, n : n + m] = np.diag(shifted)
        in_mu = away - pull + (1 - 2 * mu) * self._xi
        matrix[:, -1] = np.r_[in_mu, self.eta - y * self._tau, -self._h]
        return residual, matrix


def _end_game(
    program: Program,
    outcome: Outcome,
    slack: Array,
    barrier: float,
    accuracy: float,
    go_on: Callable[[float], bool],
) -> None:
    """Drive the barrier to zero by regularised Newton steps, keeping the best point in ``outcome``.

    Where the solution is not isolated, as when two pieces of a spline coincide, the plain Newton
    system at μ = 0 is singular. The regularisation grows when steps fail and fades when they work.
    """
    theta = outcome.point
    multipliers = outcome.multipliers.copy()
    m = len(slack)
    damping = barrier
    now = program.evaluate(theta)
    for _ in range(300):
        gradient = np.r_[1.0, multipliers] @ now.jacobian
        y = multipliers[:m]
        breach = now.values[1:] + np.r_[slack, np.zeros(program.equalities)]
        lag = max(np.abs(gradient).max(), np.abs(breach).max(initial=0.0))
        if (error := max(lag, float(y @ slack))) < outcome.error:
            outcome.point, outcome.multipliers, outcome.error = theta, multipliers, error
        if not go_on(error) or error <= accuracy or not damping < 1e8:
            return
        if lag < 30 * barrier:
            barrier = max(barrier / 10, accuracy / (10 * m + 1))
        trial = _newton(program, now, theta, slack, multipliers, barrier, damping)
        if trial is None:
            damping = max(10 * damping, 1e-9)
            continue
        theta, slack, multipliers, now = trial
        damping = max(damping / 4, 1e-13)
        outcome.path.append(np.r_[theta, barrier])


def _newton(
    program: Program,
    now: Evaluation,
    theta: Array,
    slack: Array,
    multipliers: Array,
    barrier: float,
    damping: float,
) -> tuple[Array, Array, Array, Evaluation] | None:
    """Take one primal-dual step. Return None on negative curvature or no progress."""
    n = len(theta)
    m = len(slack)
    rows = now.jacobian[1:]
    y = multipliers[: len(slack)]
    padding = np.zeros(program.equalities)
    targets = barrier * program.repulsion
    give = np.r_[slack / y, padding] + 1e-13
    # Rows far from binding are scaled down, or their huge diagonal would drown the small pivots.
    scale = np.r_[np.ones(n), 1 / np.sqrt(1 + give)]
    hessian = now.hessian(np.r_[1.0, multipliers]) + damping * np.eye(n)
    matrix = np.block([[hessian, rows.T], [rows, -np.diag(give)]]) * scale * scale[:, None]
    if not np.isfinite(matrix).all() or (np.linalg.eigvalsh(matrix) < -1e-14).sum() > len(rows):
        return None

    def solved(top: Array, bottom: Array) -> Array:
        return scale * np.linalg.solve(matrix, -scale * np.r_[top, bottom])

    def breach(values: Array, s: Array) -> Array:
        return values[1:] + np.r_[s, padding]

    def merit(values: Array, s: Array) -> float:
        return values[0] - np.sum(targets * np.log(s)) + penalty @ np.abs(breach(values, s))

    step = solved(np.r_[1.0, multipliers] @ now.jacobian, breach(now.values, targets / y))
    change = step[n:]
    loosen = targets / y - slack - slack / y * change[:m]
    primal = min(1.0, 0.99 * longest_step(slack, loosen))
    dual = min(1.0, 0.99 * longest_step(y, change[:m]))
    penalty = 1.5 * np.abs(multipliers + change)
    allowed = merit(now.values, slack) + barrier + 1e-14 * (1 + abs(now.values[0]))
    for length in primal * np.array([1, 0.3]):
        point = theta + length * step[:n]
        s = slack + length * loosen
        for _ in range(3):  # Bend the step back onto the curved constraints.
            there = program.evaluate(point)
            usable = (s > 0).all() and np.isfinite(there.jacobian).all()
            if usable and merit(there.values, s) <= allowed:
                return point, s, multipliers + min(dual, length / primal) * change, there
            curved = breach(there.values, s) - (1 - length) * breach(now.values, slack)
            if not np.isfinite(curved).all():
                break
            back = solved(np.zeros(n), curved)
            point = point + back[:n]
            s = s - slack / y * back[n : n + m]
    return None
