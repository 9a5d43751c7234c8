"""Pictures of an agreement."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.plotting import label_ticks, plain

from .programs import Frame, frontier
from .statement import Statement


def feasible_set(statement: Statement, frame: Frame, table: pd.DataFrame, ax: Any) -> None:
    """Show the utilities that two players can reach or fall short of, and the Nash solution."""
    agreed, threat, power = (
        table[name].to_numpy() for name in ("utility", "disagreement", "power")
    )
    gain = agreed - threat
    frame = replace(frame, gain=gain)
    edge = np.vstack([frontier(statement, frame, 0.3), agreed])
    edge = edge[np.lexsort((-edge[:, 1], edge[:, 0]))]
    corner = threat - 0.3 * gain
    outline = np.vstack([corner, [corner[0], edge[0, 1]], edge, [edge[-1, 0], corner[1]]])
    ax.fill(*outline.T, alpha=0.2, label="attainable, or less")
    ax.plot(*edge.T, label="Pareto frontier")
    top = edge.max(axis=0) + 0.15 * (edge.max(axis=0) - corner)
    stretch = np.geomspace(0.05, 20, 300)
    level = threat + gain * np.column_stack([stretch, stretch ** -min(power[0] / power[1], 100)])
    ax.plot(*level.T, ":", color="0.4", label="equal Nash product")
    ax.plot(*threat, "kx", markersize=9, label="disagreement")
    ax.plot(*agreed, "o", color="tab:red", markersize=8, label="solution")
    first, second = (f"utility of {plain(name)}" for name in table.index)
    ax.set(xlim=(corner[0], top[0]), ylim=(corner[1], top[1]))
    ax.set(xlabel=first, ylabel=second, title="Nash bargaining")
    ax.legend(loc="upper right")


def utilities(table: pd.DataFrame, ax: Any) -> None:
    """Show each player's gain, as a bar from disagreement up to their utility."""
    ax.bar(range(len(table)), table.utility - table.disagreement, bottom=table.disagreement)
    label_ticks(ax.xaxis, table.index)
    ax.set(xlabel="player", ylabel="utility", title="Gains over disagreement")
