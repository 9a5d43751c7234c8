"""The ``interior`` backend for markets: a path-following method that prices columns as it runs.

Optimality asks that each player's gain times the sum of their multipliers equal their power. That
has the form of complementarity with a fixed target, and is treated as one (Ye 2008).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..records import Array, Control, Index
from .columns import Columns, Rows
from .normal_equations import NormalEquations
from .pricing import Pricer
from .problem import MarketAnswer, MarketProblem

_MOST_SHARED_ROWS = 12_000
_PATIENCE = 25


def shared_rows(problem: MarketProblem) -> int:
    """Return the size of the dense system that each step factorises."""
    return len(problem.capacity) * (1 + problem.two_sided)


def refusal(problem: MarketProblem) -> str | None:
    if shared_rows(problem) > _MOST_SHARED_ROWS:
        return (
            f"it would factorise a dense system of {shared_rows(problem):,} rows for the goods, "
            f"and its limit is {_MOST_SHARED_ROWS:,}"
        )
    return None


def solve(
    problem: MarketProblem, control: Control, *, max_iterations: int = 300
) -> Iterator[MarketAnswer]:
    rows = Rows(problem)
    pricer, most = Pricer(rows), max(2, (problem.pieces + problem.segments) // 2)
    point = Iterate(pricer.first_columns()[0])
    goal, best, lowest, idle = max(1e-5 * control.tol, 1e-12), None, np.inf, 0
    for iteration in range(max_iterations + 1):
        new, missed = pricer(point.y, point.columns.keys, most, max(goal, 1e-10))
        error = max(point.error(), (missed if len(new) else 0.0) / len(rows.power))
        control.record(iteration, error, columns=len(point.columns))
        idle = 0 if error < 0.8 * lowest else idle + 1
        if best is None or error < lowest:
            best, lowest = (point.columns, point.x, point.y), error
        reasons = {
            "diverged": not point.y.max() < 1e14 * rows.usual.max(),
            "time limit": control.expired,
            "iteration limit": iteration == max_iterations,
            "stalled": idle >= _PATIENCE or point.mu < 1e-25,
        }
        status = next((reason for reason, holds in reasons.items() if holds), "")
        if status or lowest <= goal or (idle == 3 and lowest < control.tol):
            yield best[0].answer(*best[1:], status or "converged", iteration)
            goal = min(goal, lowest) / 100
        if status:
            return
        if len(new):
            point.admit(new)
            idle = idle * (lowest < control.tol)
        if not point.advance():
            yield best[0].answer(*best[1:], "numerical error", iteration)
            return


def _longest(values: Array, steps: Array) -> float:
    return 1 / max(-np.min(steps / values), 1e-9)


class Iterate:
    """Levels x, slacks s and gains t, with multipliers z and q on x's bounds and y on the rows."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self._rows = columns, columns.rows
        rows, resources = columns.rows, slice(columns.rows.resources)
        self._system = NormalEquations(rows)
        load = (columns.matrix @ columns.reach)[resources] / rows.limit[resources] ** 2
        self.x = columns.reach / (1 + columns.reach * columns.fullest(load))
        slack = rows.limit - columns.matrix @ self.x
        pieces = rows.per_player(slack)
        self.t = np.maximum(np.abs(pieces).max(axis=1), 1e-3) / 2
        pieces[:] = np.maximum(pieces - self.t[:, None], self.t[:, None])
        self.s = np.maximum(slack, 0.1 * np.abs(rows.limit))
        mu = 1 / rows.problem.pieces
        self.y = mu / self.s
        rows.per_player(self.y)[:] *= np.maximum(rows.power, 1)[:, None]
        self.z, self.q = mu / self.x, mu / (columns.upper - self.x)

    def _pairs(self) -> tuple[Array, Array]:
        """Return the primal and the dual side of every product, the players' last."""
        bounded = np.isfinite(self.columns.upper)
        room, level = (
            (self.columns.upper - self.x)[bounded],
            self._rows.per_player(self.y).sum(axis=1),
        )
        return np.r_[self.x, room, self.s, self.t], np.r_[self.z, self.q[bounded], self.y, level]

    @property
    def mu(self) -> float:
        return float(np.multiply(*self._pairs())[: -len(self.t)].mean())

    def _residuals(self) -> tuple[Array, Array]:
        primal = self._rows.limit - self.columns.matrix @ self.x - self.s
        self._rows.per_player(primal)[:] -= self.t[:, None]
        return primal, self.columns.transposed @ self.y - self.z + self.q

    def error(self) -> float:
        products, (primal, dual) = np.multiply(*self._pairs()), self._residuals()
        products[-len(self.t) :] -= self._rows.power
        weights = self.y + np.r_[self._rows.usual, np.zeros(len(self.y) - self._rows.resources)]
        total = np.abs(products).sum() + np.abs(primal) @ weights + np.abs(dual) @ self.x
        return float(np.nan_to_num(total / len(self.t), nan=np.inf))

    def admit(self, new: Index) -> None:
        """Add profitable columns without a restart. Each joins on the central path, infeasible."""
        mu = self.mu
        self.columns, source = self.columns.changed(slice(None), new)
        self.x, self.z, self.q, fresh = self.x[source], self.z[source], self.q[source], source < 0
        reach, profit = self.columns.reach[fresh], -(self.columns.transposed @ self.y)[fresh]
        self.z[fresh] = np.maximum(profit, max(0.3 * np.sqrt(mu), 2 * mu) / reach)
        self.x[fresh] = mu / self.z[fresh]
        self.q[fresh] = mu / (self.columns.upper[fresh] - self.x[fresh])

    def _factor(self) -> bool:
        matrix, rows = self.columns.matrix, self._rows
        self._room = self.columns.upper - self.x
        self._spread = 1 / (self.z / self.x + self.q / self._room + 1e-12 / self.columns.reach**2)
        self._level, pieces = rows.per_player(self.y).sum(axis=1), rows.problem.pieces
        gains = sp.kron(sp.diags_array(self.t / self._level), np.ones((pieces, pieces)))
        own = sp.block_diag([sp.csr_array((rows.resources,) * 2), gains]) + sp.diags_array(
            self.s / self.y
        )
        self._primal, self._dual = self._residuals()
        return self._system.factor(
            sp.csr_array(matrix @ sp.diags_array(self._spread) @ matrix.T + own)
        )

    def _direction(self, change: Array) -> tuple[Array, Array]:
        """Return the Newton step that clears the residuals and adds ``change`` to the products."""
        rows, columns, bounded = self._rows, self.columns, np.isfinite(self._room)
        on_x, on_room, on_s, on_t = np.split(
            change, np.cumsum([len(self.x), bounded.sum(), len(self.s)])
        )
        pull = on_x / self.x - self._dual
        pull[bounded] -= on_room / self._room[bounded]
        dy, dx = np.zeros(len(self.y)), self._spread * pull
        ds, dt = on_s / self.y, on_t / self._level
        for _ in range(2):  # The second pass wins back digits lost near the optimum.
            excess = columns.matrix @ dx + ds - self._primal
            rows.per_player(excess)[:] += dt[:, None]
            more = self._system.solve(excess)
            dy, dx = dy + more, dx - self._spread * (columns.transposed @ more)
            ds, dt = (
                ds - self.s * more / self.y,
                dt - self.t * rows.per_player(more).sum(axis=1) / self._level,
            )
        dz, dq = (
            (on_x - self.z * dx) / self.x,
            (on_room + (self.q * dx)[bounded]) / self._room[bounded],
        )
        return np.r_[dx, -dx[bounded], ds, dt], np.r_[dz, dq, dy, rows.per_player(dy).sum(axis=1)]

    def advance(self) -> bool:
        """Take a step of Mehrotra's method with Gondzio's correctors, or return False."""
        if not self._factor():
            return False
        (primal, dual), mu, players = self._pairs(), self.mu, slice(-len(self.t), None)
        fixed = np.zeros(len(primal))
        fixed[players] = self._rows.power

        def lengths(step: tuple[Array, Array]) -> list[float]:
            return [
                min(1.0, 0.99 * _longest(*side)) for side in zip((primal, dual), step, strict=True)
            ]

        affine = self._direction(fixed - primal * dual)
        a, b = lengths(affine)
        reached = ((primal + a * affine[0]) * (dual + b * affine[1]))[: players.start].mean()
        goal = fixed + mu * float(np.clip((reached / mu) ** 3, 0.01, 1.0))
        wanted = goal - primal * dual - min(a, b) ** 0.5 * affine[0] * affine[1]
        step = self._direction(wanted)
        for _ in range(2):
            if (length := min(lengths(step))) > 0.9:
                break
            further = min(1.0, 1.5 * length + 0.15)
            ahead = (primal + further * step[0]) * (dual + further * step[1])
            more = np.maximum(np.clip(ahead, 0.1 * goal, 10 * goal) - ahead, -10 * goal)
            if min(lengths(trial := self._direction(wanted + more))) < 1.02 * length:
                break
            step, wanted = trial, wanted + more

        # A player's product must not collapse, as one on its way to zero may.
        a, b = lengths(step)
        a = min(a, 0.7 * _longest(primal[players], step[0][players]))
        b = min(b, 0.7 * _longest(dual[players], step[1][players]))
        bounded = np.isfinite(self._room)
        cuts = np.cumsum([len(self.x), bounded.sum(), len(self.s)])
        self.x, _, self.s, self.t = np.split(primal + a * step[0], cuts)
        self.z, self.q[bounded], self.y, _ = np.split(dual + b * step[1], cuts)
        return True
