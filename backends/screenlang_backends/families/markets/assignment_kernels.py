"""The transportation problem, by shortest augmenting paths. Small ones run as plain Python."""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.records import Array


def augment(
    values: Array, supply: Array, room: Array, prices: Array, flow: Array, begin: int, end: int
) -> None:
    """Place the supply of agents ``begin:end``, keeping everyone placed on their best goods.

    "Best" is by ``values[i, j] - prices[j]``, and ``flow[j, i]`` is what agent i has of good j.
    Any prices will do to start with, and the last problem's leave little to do.
    """
    agents, goods = values.shape
    distance, settled = np.empty(goods), np.empty(goods, np.bool_)
    mover, origin = np.empty(goods, np.int64), np.empty(goods, np.int64)
    seen = np.empty(agents, np.bool_)
    for source in range(begin, end):
        while supply[source] > 1e-13:
            seen[:] = False
            seen[source] = True
            for j in range(goods):
                distance[j] = prices[j] - values[source, j]
                settled[j] = False
                mover[j], origin[j] = source, -1
            while True:
                near, least = -1, np.inf
                for j in range(goods):
                    tied = distance[j] == least and room[j] > 1e-13
                    if not settled[j] and (distance[j] < least or tied):
                        near, least = j, distance[j]
                if near < 0 or room[near] > 1e-13:
                    break
                settled[near] = True
                for i in range(agents):
                    if flow[near, i] > 0 and not seen[i]:
                        seen[i] = True
                        base = least + values[i, near] - prices[near]
                        for j in range(goods):
                            through = base + prices[j] - values[i, j]
                            if through < distance[j] and not settled[j]:
                                distance[j], mover[j], origin[j] = through, i, near
            if near < 0:  # Only rounding is left to place.
                break
            for j in range(goods):
                if settled[j]:
                    prices[j] += least - distance[j]
            amount = min(supply[source], room[near])
            j = near
            while origin[j] >= 0:
                amount = min(amount, flow[origin[j], mover[j]])
                j = origin[j]
            supply[source] = supply[source] - amount
            room[near] = room[near] - amount
            j = near
            while j >= 0:
                flow[j, mover[j]] += amount
                if origin[j] >= 0:
                    flow[origin[j], mover[j]] -= amount
                j = origin[j]
