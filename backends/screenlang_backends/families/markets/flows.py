"""Whole assignments along given edges, by maximum flow."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from screenlang_backends.runtime.records import Index


def whole_flow(agent: Index, good: Index, demand: Index, seats: Index) -> Index | None:
    """Return whole amounts on the edges that meet every demand, or None if there are none."""
    agents = np.arange(len(demand))
    goods = len(demand) + np.arange(len(seats))
    source = len(demand) + len(seats)
    sink = len(demand) + len(seats) + 1
    tails = np.r_[np.full(len(agents), source), agent, goods].astype(np.int32)
    heads = np.r_[agents, goods[good], np.full(len(goods), sink)].astype(np.int32)
    limits = np.r_[demand, demand[agent], seats].astype(np.int32)
    found = maximum_flow(sp.csr_array((limits, (tails, heads)), (sink + 1, sink + 1)), source, sink)
    if found.flow_value < demand.sum():
        return None
    return np.asarray(found.flow[agent, goods[good]]).ravel() if len(agent) else agent
