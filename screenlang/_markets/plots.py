"""Pictures of a market's solution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._plotting import label_ticks

if TYPE_CHECKING:
    from .solution import MarketSolution

_CELLS_UP_TO = 60


def allocation(solution: MarketSolution, ax: Any) -> None:
    """Show each agent's share of each good. Several kinds of goods stand side by side."""
    statement, shares = solution._statement, solution._shares
    agents, kinds = statement.shape[0], len(statement.goods)
    good = statement.problem.goods_in(shares.bundle).ravel()
    width = len(statement.capacity)
    agent, share = np.tile(shares.agent, kinds), np.tile(shares.share, kinds)
    colours = {"cmap": "Blues", "vmin": 0, "vmax": 1 if statement.unit_demand else None}
    if max(agents, width) <= _CELLS_UP_TO:
        cells = np.zeros((agents, width))
        np.add.at(cells, (agent, good), share)
        shown = ax.imshow(cells, aspect="auto", **colours)
        for i, j in np.argwhere(cells > 0.005) if max(agents, width) <= 12 else ():
            ink = "white" if shown.norm(cells[i, j]) > 0.6 else "black"
            ax.text(j, i, f"{cells[i, j]:.2f}", ha="center", va="center", fontsize=8, color=ink)
    else:
        size = np.clip(3000 / max(agents, width), 1, 30)
        colours["cmap"] = "viridis_r"
        shown = ax.scatter(good, agent, c=share, s=size, marker="s", linewidths=0, **colours)
        ax.set(xlim=(-0.5, width - 0.5), ylim=(agents - 0.5, -0.5))
    for edge in np.cumsum(statement.shape[1:-1]):
        ax.axvline(edge - 0.5, color="black")
    label_ticks(ax.xaxis, [label for kind in statement.goods for label in kind.labels])
    label_ticks(ax.yaxis, statement.agents.labels)
    ax.set(
        xlabel="good" if kinds == 1 else "good, kind by kind", ylabel="agent", title="Allocation"
    )
    ax.figure.colorbar(shown, ax=ax, label="share")


def utilities(solution: MarketSolution, ax: Any) -> None:
    """Show each player's utility above their proven floor and their disagreement point."""
    table = solution.table.sort_values("utility", kind="stable")
    at = np.arange(len(table))
    size = float(np.clip(60 / len(table) ** 0.5, 1.5, 7))
    ax.plot(at, table.utility, "o", markersize=size, label="utility")
    ax.plot(at, table.floor, "^", markersize=size, label="proven floor")
    if table.disagreement.any():
        ax.plot(at, table.disagreement, "x", markersize=size, color="0.4", label="disagreement")
    if table.floor.min() > 0 and table.utility.max() > 100 * table.floor.min():
        ax.set_yscale("log")
    if len(table) <= 30:
        label_ticks(ax.xaxis, table.index)
    ax.set(
        xlabel="players, from least to most utility", ylabel="utility", title="Utilities and floors"
    )
    ax.legend(markerscale=7 / size)
