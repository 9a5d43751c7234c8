"""Shifting weight around cycles of a bipartite graph. Small graphs run as plain Python."""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.records import Array, Index


def cancel_cycles(
    ends: Index, start: Index, incident: Index, x: Array, top: float, luck: Array
) -> None:
    """Change ``x``, keeping each node's sum, until the edges inside (0, top) form a forest.

    Edge e joins nodes ``ends[e]``, and node v has the edges ``incident[start[v]:start[v + 1]]``.
    Each shift goes one way or the other by the next of ``luck``, uniform on [0, 1), with odds that
    keep every edge's expected value.
    """
    nodes = len(start) - 1
    turn = 0
    live = (x > 1e-13) & (x < top - 1e-13)
    cursor = start[:-1].copy()
    depth_of = np.full(nodes, -1, np.int64)
    path, via = np.empty(nodes + 1, np.int64), np.empty(nodes + 1, np.int64)
    for root in range(nodes):
        depth, path[0], via[0], depth_of[root] = 0, root, -1, 0
        while depth >= 0:
            node = path[depth]
            while cursor[node] < start[node + 1] and not live[incident[cursor[node]]]:
                cursor[node] += 1
            p = cursor[node]
            while p < start[node + 1] and (incident[p] == via[depth] or not live[incident[p]]):
                p += 1
            if p == start[node + 1]:  # A leaf: the edge that led here is on no cycle.
                if depth > 0:
                    live[via[depth]] = False
                depth_of[node], depth = -1, depth - 1
                continue
            edge = incident[p]
            other = ends[edge, 0] + ends[edge, 1] - node
            path[depth + 1], via[depth + 1] = other, edge
            if depth_of[other] < 0:
                depth += 1
                depth_of[other] = depth
                continue
            first, forward, backward = depth_of[other] + 1, np.inf, np.inf
            for k in range(first, depth + 2):
                down, up = x[via[k]], top - x[via[k]]
                forward = min(forward, down if k % 2 else up)
                backward = min(backward, up if k % 2 else down)
            shift = forward if luck[turn] * (forward + backward) < backward else -backward
            turn, resume = turn + 1, depth
            for k in range(depth + 1, first - 1, -1):
                x[via[k]] += -shift if k % 2 else shift
                if not 1e-13 < x[via[k]] < top - 1e-13:
                    live[via[k]], resume = False, k - 1
            while depth > resume:
                depth_of[path[depth]], depth = -1, depth - 1
