"""Pictures of a market's solution."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.plotting import label_ticks
from screenlang_backends.runtime.records import Array

from .statement import Statement
from .values import Shares

_CELLS_UP_TO = 60


def allocation(statement: Statement, shares: Shares, ax: Any) -> None:
    """Show each agent's share of each good. Several kinds of goods stand side by side."""
    agents, width, kinds = statement.shape[0], len(statement.capacity), len(statement.goods)
    good = statement.problem.goods_in(shares.bundle).ravel()
    agent, share = np.tile(shares.agent, kinds), np.tile(shares.share, kinds)
    limits = {"vmin": 0, "vmax": 1 if statement.unit_demand else None}
    if max(agents, width) <= _CELLS_UP_TO:
        cells = np.zeros((agents, width))
        np.add.at(cells, (agent, good), share)
        shown = _cells(ax, cells, limits)
        label_ticks(ax.yaxis, statement.agents.labels)
        ax.set_ylabel("agent")
    else:  # In the given order, a large allocation looks like noise.
        main = np.zeros(agents, np.int64)
        by_share = np.argsort(shares.share)
        main[shares.agent[by_share]] = shares.bundle[by_share]
        row = np.argsort(np.argsort(main, kind="stable"))[agent]
        size = np.clip(3000 / min(agents, width) ** 1.5, 1, 30)
        look = {"s": size, "marker": "s", "linewidths": 0, "cmap": "viridis_r"}
        order = np.argsort(share)
        shown = ax.scatter(good[order], row[order], c=share[order], **look, **limits)
        ax.set(xlim=(-0.5, width - 0.5), ylim=(agents - 0.5, -0.5))
        ax.set_ylabel("agents, in the order of their main goods")
    for edge in np.cumsum(statement.shape[1:-1]):
        ax.axvline(edge - 0.5, color="black")
    label_ticks(ax.xaxis, [label for kind in statement.goods for label in kind.labels])
    ax.set(xlabel="good" if kinds == 1 else "good, kind by kind", title="Allocation")
    ax.figure.colorbar(shown, ax=ax, label="share")


def _cells(ax: Any, cells: Array, limits: dict[str, Any]) -> Any:
    """Shade a table, and write its numbers in if there is room."""
    shown = ax.imshow(cells, aspect="auto", cmap="Blues", **limits)
    if max(cells.shape) <= 12:
        for i, j in np.argwhere(cells > 0.005):
            ink = "white" if shown.norm(cells[i, j]) > 0.6 else "black"
            ax.text(j, i, f"{cells[i, j]:.2f}", ha="center", va="center", fontsize=8, color=ink)
    return shown


def utilities(table: pd.DataFrame, ax: Any) -> None:
    """Show each player's utility above their proven floor and their disagreement point."""
    table = table.sort_values("utility", kind="stable")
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
