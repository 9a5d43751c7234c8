"""The actions that tempt the agent under a given wage."""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.records import Array

from .problem import WageProblem, values

_GRID = 81


def tempting(
    problem: WageProblem, action: float, nodes: Array, weights: Array, wage: Array, least: float
) -> Array:
    """Return the peaks of the agent's utility that beat ``action`` by more than ``least``."""
    if problem.incentives != "global":
        return np.empty(0)

    def utility(actions: Array) -> Array:
        (gain,) = values(problem.gain, [""], c=wage, a=actions[:, None])
        (density,) = values(problem.density, [""], q=nodes, a=actions[:, None])
        (base,) = values(problem.base, [""], a=actions)
        return base + np.broadcast_to(gain * density, (len(actions), len(nodes))) @ weights

    grid = np.linspace(*problem.actions, _GRID)
    *heights, own = utility(np.r_[grid, action])
    rises = np.diff(heights, prepend=-np.inf, append=-np.inf)
    near = np.array(heights) - own > -np.minimum(np.maximum(rises[:-1], -rises[1:]), 1.0)
    peaks = grid[(rises[:-1] > 0) & (rises[1:] <= 0) & near][:8]
    for width in problem.span / (_GRID - 1) / 8.0 ** np.arange(3):  # Fit parabolas, ever closer.
        middle = np.clip(peaks, grid[0] + width, grid[-1] - width)
        low, mid, high = utility(np.r_[middle - width, middle, middle + width]).reshape(3, -1)
        shift = np.clip((high - low) / (2 * np.maximum(2 * mid - low - high, 1e-300)), -2, 2)
        peaks = np.clip(middle + width * shift, grid[0], grid[-1])
    return peaks[utility(peaks) - own > least]
