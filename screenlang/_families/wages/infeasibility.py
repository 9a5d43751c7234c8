"""The proof that no wage implements an action, or meets the outside option.

The proof is a set of multipliers on deviations: one deviation alone, or those of a linear program
over lotteries. That can resolve only so wide a ladder of wages, so its multipliers count only if
they also hold on a ladder that spans every wage.
"""

from __future__ import annotations

import functools

import numpy as np

from screenlang._core.constraints import IC, Each
from screenlang._core.errors import InfeasibleError
from screenlang._shared.lotteries.check import restore
from screenlang._shared.lotteries.statement import Statement as Lotteries
from screenlang_backends.engines.lotteries import dantzig_wolfe
from screenlang_backends.families.wages.problem import rule
from screenlang_backends.runtime.records import Array, Control

from .compile import Compiled

_ROUNDING = 1e-12


def refuse_if_infeasible(compiled: Compiled, seconds: float) -> None:
    statement, actions = compiled.statement, _actions(compiled)
    utility = _utility_of_every_wage(compiled, actions)
    if statement.target is None:
        # The agent's favourite action may lie between two of the grid's.
        heights = utility.max(axis=1)
        peak = int(heights.argmax())
        best = heights[peak] + np.ptp(heights[max(peak - 1, 0) : peak + 2])
    else:
        best = _highest_at_target(compiled, actions, utility, seconds)
    if best == -np.inf:
        raise InfeasibleError(
            f"The action {statement.target:g} cannot be implemented: whatever the wage, "
            "the agent prefers another. Choose another target_action, or lower any minimum."
        )
    if statement.outside is not None and best < statement.outside:
        raise InfeasibleError(
            f"No contract gives the agent the outside option {statement.outside:g}: "
            f"the highest reachable is at most {best:.6g}. Lower it."
        )


def _highest_at_target(compiled: Compiled, actions: Array, utility: Array, seconds: float) -> float:
    """Bound the utility of an agent who keeps to the target, by −∞ if none would."""
    statement = compiled.statement
    own = int(np.flatnonzero(actions == statement.target)[0])
    nodes, weights = rule(np.array(statement.outputs), statement.panels)
    chances = statement.density.table(nodes, actions[:, None]) * weights
    chances /= chances.sum(axis=1, keepdims=True)
    ceiling = functools.partial(_ceiling, chances, utility, own)
    usual = statement.agent.table(compiled.problem.typical_wage, actions)

    def refutes(multipliers: Array) -> bool:
        # A deviation that merely ties would pass on the allowance for rounding alone.
        tempts = multipliers @ (usual - usual[own] - 1e-9 * compiled.utility_unit) > 0
        return bool(tempts) and ceiling(0.0, multipliers) < 0

    if any(map(refutes, np.eye(len(actions)))):
        return -np.inf
    if statement.incentives != "global":
        return float(utility[own].max())
    multipliers = _propose(compiled, actions, chances, own, seconds)
    if refutes(multipliers):
        return -np.inf
    return min(utility[own].max(), ceiling(1.0, multipliers))


def _actions(compiled: Compiled) -> Array:
    """Return the target and the deviations from it that count, or else a grid, in rising order."""
    statement, target = compiled.statement, compiled.statement.target
    if target is None:
        return np.linspace(*statement.actions, 401)
    # For the first-order condition, a step so short that it stands for the derivative.
    steps = {"global": [-1e-2, 1e-2], "first order": [-1e-6], "none": []}[statement.incentives]
    near = np.clip(target + compiled.problem.span * np.array(steps), *statement.actions)
    far = np.linspace(*statement.actions, 41 if statement.incentives == "global" else 0)
    return np.unique(np.r_[target, near, far])


def _utility_of_every_wage(compiled: Compiled, actions: Array) -> Array:
    """Return utility, actions by wages, as far as floating point reaches."""
    typical, lowest = compiled.problem.typical_wage, compiled.lowest
    steps = np.r_[np.geomspace(1e-3, 1e3, 300), np.geomspace(1e3, 1e280, 300)]
    steps *= compiled.problem.wage_unit
    over_lowest = lowest + (typical - lowest) * np.geomspace(1e-280, 1, 300)
    wages = np.r_[lowest, over_lowest, typical - steps, typical + steps]
    wages = wages[wages >= lowest]
    utility = compiled.statement.agent.table(wages, actions[:, None])
    sizes = np.abs(utility).max(axis=0)
    underflows = (sizes < 1e-250) & (wages > typical + steps[0])
    return utility[:, (sizes < 1e290) & ~underflows]


def _ceiling(
    chances: Array, utility: Array, own: int, emphasis: float, multipliers: Array
) -> float:
    """Maximise ``emphasis`` times the agent's utility, less each priced temptation."""
    weights = -multipliers
    weights[own] = emphasis + multipliers.sum()
    used = weights != 0
    weighted, utility = chances[used].T * weights[used], utility[used]
    # Without the allowance, terms that cancel would leave their rounding times a vast utility.
    values = weighted @ utility - _ROUNDING * np.abs(weighted) @ np.abs(utility)
    return float(values.max(axis=1).sum())


def _propose(compiled: Compiled, actions: Array, chances: Array, own: int, seconds: float) -> Array:
    """Return the deviations' multipliers in the lottery that does most for the agent."""
    kindest = Lotteries(
        actions=actions,
        outputs=range(chances.shape[1]),
        consumption=_ladder(compiled, actions),
        probability=chances,
        agent=lambda c, a: compiled.statement.agent(c, a),
        agent_weight=1,
        principal=None,
        normalize=False,
        action_lottery=True,
        constraints=[IC(), Each(lambda c, q, a: a == actions[own])],
    )
    answer = next(dantzig_wolfe.solve(kindest.problem(scaled=True), Control(1e-6, max(seconds, 0))))
    return restore(kindest, answer, 1e-6).multipliers[own]


def _ladder(compiled: Compiled, actions: Array) -> Array:
    """Return wages over as wide a range of utility as a linear program can resolve."""
    problem, agent = compiled.problem, compiled.statement.agent
    typical = problem.typical_wage
    steps = problem.wage_unit * np.geomspace(1e-3, 1e5, 60)
    wages = np.unique(np.r_[problem.floor, typical, typical - steps, typical + steps])
    utility, usual = (agent.table(wage, actions[:, None]) for wage in (wages, typical))
    resolved = (np.abs(utility - usual) < 1e7 * compiled.utility_unit).all(axis=0)
    # An agent so rich that effort costs nothing would seem willing to take any action.
    sated = (np.ptp(utility, axis=0) < 1e-5 * np.ptp(usual)) & (wages > typical)
    return wages[(wages >= problem.floor) & resolved & ~sated]
