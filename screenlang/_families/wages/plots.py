"""Pictures of a wage contract."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from screenlang_backends.runtime.records import Array

from .contract import Contract
from .statement import Statement


def wage(
    statement: Statement, contract: Contract, pay: Callable[[Array], Array], knots: Array, ax: Any
) -> None:
    """Show the wage and its knots, over the outputs that have all but a millionth of the mass."""
    ends = np.interp([1e-6, 1 - 1e-6], np.cumsum(contract.chances), contract.nodes)
    outputs = np.linspace(ends[0], ends[1], 400)
    action = contract.answer.action
    knots = knots[(knots > ends[0]) & (knots < ends[1])]
    ax.plot(outputs, pay(outputs), label="wage")
    if len(knots):
        ax.plot(knots, pay(knots), "o", label="knots")
    density = statement.density.table(outputs, action)
    height = 0.25 * density / density.max()
    on_axes = ax.get_xaxis_transform()
    ax.fill_between(outputs, height, transform=on_axes, color="0.85", zorder=0, label="density")
    ax.set(xlabel="output", ylabel="wage", title=f"The wage for action {action:.4g}")
    ax.legend()


def utility(statement: Statement, contract: Contract, best_response: float, ax: Any) -> None:
    """Show what each action would give the agent under the wage."""
    actions = np.linspace(*statement.actions, 300)
    ax.plot(actions, contract.utility(actions))
    marks = [(contract.answer.action, "o", "asked for"), (best_response, "x", "best response")]
    for action, marker, label in marks:
        ax.plot(action, contract.utility(np.array(action)), marker, markersize=9, label=label)
    ax.set(xlabel="action", ylabel="agent's expected utility", title="Would the agent deviate?")
    ax.legend()


def path(points: Array, scale: float, ax: Any) -> None:
    """Show the profit, and the action if it is free, from the random start to the solution."""
    mu, action, profit = points.T
    ax.plot(mu, profit * scale, ".-", label="principal's utility")
    if np.ptp(action) > 0:
        ax.plot(mu, action, ".-", label="action")
    ax.set(xscale="log", xlabel="homotopy parameter μ", ylabel="value", title="Homotopy path")
    ax.invert_xaxis()
    ax.legend()
