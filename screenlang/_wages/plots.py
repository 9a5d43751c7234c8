"""Pictures of a wage contract."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .solution import WageSolution


def wage(solution: WageSolution, ax: Any) -> None:
    """Show the wage and its knots, over the outputs that have all but a millionth of the mass."""
    contract, statement = solution._contract, solution._compiled.statement
    ends = np.interp([1e-6, 1 - 1e-6], np.cumsum(contract.chances), contract.nodes)
    outputs = np.linspace(ends[0], ends[1], 400)
    knots = solution.knots
    knots = knots[(knots > ends[0]) & (knots < ends[1])]
    ax.plot(outputs, solution.wage(outputs), label="wage")
    if len(knots):
        ax.plot(knots, solution.wage(knots), "o", label="knots")
    density = statement.density.table(outputs, solution.action)
    height = 0.25 * density / density.max()
    on_axes = ax.get_xaxis_transform()
    ax.fill_between(outputs, height, transform=on_axes, color="0.85", zorder=0, label="density")
    ax.set(xlabel="output", ylabel="wage", title=f"The wage for action {solution.action:.4g}")
    ax.legend()


def utility(solution: WageSolution, ax: Any) -> None:
    """Show what each action would give the agent under the wage."""
    contract, statement = solution._contract, solution._compiled.statement
    actions = np.linspace(*statement.actions, 300)
    ax.plot(actions, contract.utility(actions))
    marks = [(solution.action, "o", "asked for"), (solution.best_response, "x", "best response")]
    for action, marker, label in marks:
        ax.plot(action, contract.utility(np.array(action)), marker, markersize=9, label=label)
    ax.set(xlabel="action", ylabel="agent's expected utility", title="Would the agent deviate?")
    ax.legend()


def path(solution: WageSolution, ax: Any) -> None:
    """Show the profit, and the action if it is free, from the random start to the solution."""
    mu, action, profit = solution._answer.path.T
    ax.plot(mu, profit * solution._compiled.scale, ".-", label="principal's utility")
    if np.ptp(action) > 0:
        ax.plot(mu, action, ".-", label="action")
    ax.set(xscale="log", xlabel="homotopy parameter μ", ylabel="value", title="Homotopy path")
    ax.invert_xaxis()
    ax.legend()
