"""Whole assignments that average to a fractional allocation (Birkhoff and von Neumann)."""

from __future__ import annotations

import numpy as np

from screenlang_backends.families.markets.flows import whole_flow
from screenlang_backends.runtime.records import Array, Index

from .repair import cycle_free
from .values import Shares


def _with_idler(shares: Shares, agents: int, capacity: Array) -> tuple[Shares, Index]:
    """Add an agent who holds the spare units, so that every margin is a whole number of seats."""
    used = np.bincount(shares.bundle, shares.share, len(capacity))
    seats = np.minimum(np.ceil(used - 1e-9), capacity)
    spare = np.flatnonzero(seats - used > 1e-12)
    idler = Shares(np.full(len(spare), agents), spare, (seats - used)[spare])
    return shares.plus(idler), seats.astype(np.int64)


def draw(shares: Shares, agents: int, capacity: Array, rng: np.random.Generator) -> Index:
    """Return one assignment, in which agent i has good j with probability x[i, j].

    Rounding goes cycle by cycle, so the lottery is never listed.
    """
    edges, _ = _with_idler(shares, agents, capacity)
    luck = rng.random(len(edges.share))
    x = cycle_free(edges.agent, edges.bundle, np.minimum(edges.share, 1.0), 1.0, luck)
    won = (x > 0.5) & (edges.agent < agents)
    assignment = np.full(agents, -1)
    assignment[edges.agent[won]] = edges.bundle[won]
    return assignment


def decompose(shares: Shares, agents: int, capacity: Array) -> list[tuple[float, Index]]:
    """Return probabilities and assignments. Each step empties an edge, which bounds their number.

    Rounding can leave a remainder that holds no assignment. It is then of the size of the errors in
    the margins, and is shared out.
    """
    edges, seats = _with_idler(shares, agents, capacity)
    # Agents with a whole good are the same in every assignment.
    whole = (edges.share > 1 - 1e-12) & (edges.agent < agents)
    base = np.full(agents + 1, -1)
    base[edges.agent[whole]] = edges.bundle[whole]
    seats = seats - np.bincount(edges.bundle[whole], minlength=len(seats))
    demand = np.r_[base[:-1] < 0, 0]
    demand[-1] = seats.sum() - demand.sum()
    edges = edges.where(base[edges.agent] < 0)

    outcomes: list[tuple[float, Index]] = []
    left = 1.0
    while left > 1e-12:
        if (used := whole_flow(edges.agent, edges.bundle, demand, seats)) is None:
            break
        probability = min(left, np.min(edges.share[used > 0] / used[used > 0], initial=left))
        assignment = base.copy()
        assignment[edges.agent[used > 0]] = edges.bundle[used > 0]
        outcomes.append((probability, assignment[:-1]))
        edges = edges._replace(share=edges.share - probability * used)
        left = left - probability
        edges = edges.where(edges.share > 1e-14)
    outcomes.sort(key=lambda outcome: -outcome[0])
    return [(float(probability / (1 - left)), assignment) for probability, assignment in outcomes]
