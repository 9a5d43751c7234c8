"""A market on a working set of columns.

A column is one segment of one agent's share of one bundle, with the key (agent · bundles + bundle)
· segments + segment. Under Leontief utility it is instead one unit of an agent's utility, and its
key is the agent.

With x the columns' levels, the constraints are x ≤ ``upper`` and
``matrix @ x + (0, gain) ≤ limit``. The rows are the agents' unit demands, then the goods, then each
player's pieces of utility, in units of that player's span. The multipliers y are laid out likewise.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from screenlang_backends.runtime.records import Array, Index

from .problem import MarketAnswer, MarketProblem, Needs, Pieces, Segments, entries


class Rows:
    """The layout of the rows. Without unit demand, the agents' rows are there but empty."""

    def __init__(self, problem: MarketProblem) -> None:
        self.problem, agents = problem, problem.agents
        self.resources = agents + len(problem.capacity)
        self.entry = slice(agents)
        self.goods = slice(agents, self.resources)
        self.pieces = slice(self.resources, None)
        self.power = problem.power / problem.power.mean()
        capacity = np.where(problem.capacity > 0, problem.capacity, 1.0)  # Nobody gains from those.
        if problem.unit_demand:
            capacity = np.minimum(capacity, 2.0 * agents)
        offsets = problem.offsets / problem.span[:, None]
        self.limit = np.concatenate([np.ones(agents), capacity, offsets.ravel()])
        # What a resource's multiplier is likely to be, to an order of magnitude.
        self.usual = np.ones(self.resources)
        if not problem.unit_demand:
            self.usual /= self.limit[: self.resources]

    def per_player(self, values: Array) -> Array:
        """View the pieces' part of a vector over rows, with a row per player."""
        return values[self.pieces].reshape(len(self.power), -1)

    def weights(self, y: Array) -> Array:
        return self.per_player(y) / self.problem.span[:, None]


class Columns:
    def __init__(self, rows: Rows, keys: Index) -> None:
        self.rows, self.keys, self._problem = rows, keys, rows.problem
        problem, utility = rows.problem, rows.problem.utility
        self.upper = np.full(len(keys), np.inf)
        if isinstance(utility, Needs):
            self.agent, amounts = keys, utility.amounts[keys]
            demand = sp.diags_array(amounts.sum(axis=1) * problem.unit_demand)
            gain = sp.diags_array(~utility.unmet(problem.capacity) / problem.span)
            self.matrix = sp.hstack([demand, amounts, -gain], "csr").T
            return
        edge, segment = np.divmod(keys, problem.segments)
        self.agent, self.bundle = agent, bundle = np.divmod(edge, problem.bundles)
        player = agent[:, None]
        if isinstance(utility, Pieces):
            rates = utility.slopes[agent, bundle]
        elif isinstance(utility, Segments):
            rates = utility.rates[agent, bundle, segment, None]
            self.upper = utility.lengths[agent, bundle, segment]
        else:
            rates = np.column_stack([entries(table, agent, bundle) for table in utility.tables])
            player = np.column_stack([agent, problem.agents + bundle][: len(utility.tables)])
        piece = rows.resources + player * problem.pieces + np.arange(problem.pieces)
        where = np.column_stack([agent, problem.agents + problem.goods_in(bundle).T, piece])
        uses = np.ones((len(keys), 1)) * [problem.unit_demand, *[1.0] * problem.kinds]
        values = np.hstack([uses, -(rates / problem.span[player])])
        starts = np.arange(len(keys) + 1) * where.shape[1]
        shape = (len(rows.limit), len(keys))
        self.matrix = sp.csc_array((values.ravel(), where.ravel(), starts), shape)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.matrix.T

    def fullest(self, load: Array) -> Array:
        """Return, for each column, the largest of ``load`` times its use of that resource."""
        scale = np.concatenate([load, np.zeros(len(self.rows.limit) - len(load))])
        uses = self.matrix.data * scale[self.matrix.indices]
        return np.maximum.reduceat(uses, self.matrix.indptr[:-1])

    @cached_property
    def reach(self) -> Array:
        """The highest level that each column could have."""
        return np.minimum(self.upper, 1 / self.fullest(1 / self.rows.limit[: self.rows.resources]))

    def changed(self, kept: Any, new: Index) -> tuple[Columns, Index]:
        """Return another working set, and each of its columns' positions here, or -1."""
        keys = np.concatenate([self.keys[kept], new])
        source = np.concatenate([np.arange(len(self))[kept], np.full(len(new), -1)])
        order = np.argsort(keys, kind="stable")
        return Columns(self.rows, keys[order]), source[order]

    def answer(self, x: Array, y: Array, status: str, iterations: int) -> MarketAnswer:
        rows, problem = self.rows, self._problem
        if isinstance(problem.utility, Needs):
            shares = (sp.diags_array(x) @ problem.utility.amounts).tocoo()
            agent, bundle = shares.coords
            x = shares.data
        else:
            agent, bundle = self.agent, self.bundle
        y = y * problem.power.mean()
        return MarketAnswer(
            native_status=status,
            iterations=iterations,
            agent=agent,
            bundle=bundle,
            share=x.copy(),
            weights=rows.weights(y),
            prices=y[rows.goods],
        )
