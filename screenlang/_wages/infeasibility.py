"""The proof that no wage implements an action, or meets the outside option.

A linear program over lotteries on a ladder of wages proposes multipliers for the deviations. It can
resolve only so wide a ladder, so they count only if they also hold on one that spans every wage.
"""

from __future__ import annotations

import numpy as np

from screenlang_backends.moral_hazard import dantzig_wolfe
from screenlang_backends.records import Array, Control
from screenlang_backends.wages.problem import rule

from .._constraints import IC, Each
from .._errors import InfeasibleError
from .._moral_hazard.check import restore
from .._moral_hazard.model import MoralHazard
from .compile import Compiled

_ROUNDING = 1e-10


def refuse_if_infeasible(compiled: Compiled, seconds: float) -> None:
    statement, actions = compiled.statement, _actions(compiled)
    utility = _utility_of_every_wage(compiled, actions)
    if statement.target is None:
        best = utility.max()
    else:
        own = int(np.searchsorted(actions, statement.target))
        chances, multipliers, refuted = _propose(compiled, actions, own, seconds)
        if refuted and _ceiling(chances, utility, own, 0.0, multipliers) < 0:
            raise InfeasibleError(
                f"The action {statement.target:g} cannot be implemented: whatever the wage, "
                "the agent prefers another. Choose another target_action, or lower any minimum."
            )
        best = min(utility[own].max(), _ceiling(chances, utility, own, 1.0, multipliers))
    if statement.outside is not None and best < statement.outside:
        raise InfeasibleError(
            f"No contract gives the agent the outside option {statement.outside:g}: "
            f"the highest reachable is at most {best:.6g}. Lower it."
        )


def _actions(compiled: Compiled) -> Array:
    """Return the target and the deviations from it that count, or else a grid, in rising order."""
    statement, target = compiled.statement, compiled.statement.target
    if target is None:
        return np.linspace(*statement.actions, 401)
    near = np.clip(target + compiled.problem.span * np.array([-1e-2, 1e-2]), *statement.actions)
    others = {"global": [*np.linspace(*statement.actions, 41), *near], "first order": [near[0]]}
    return np.unique([target, *others.get(statement.incentives, [])])


def _utility_of_every_wage(compiled: Compiled, actions: Array) -> Array:
    """Return utility, actions by wages, as far as floating point reaches."""
    typical, lowest = compiled.problem.typical_wage, compiled.lowest
    steps = np.r_[np.geomspace(1e-3, 1e3, 300), np.geomspace(1e3, 1e280, 300)]
    steps *= compiled.problem.wage_unit
    over_lowest = lowest + (typical - lowest) * np.geomspace(1e-280, 1, 300)
    wages = np.r_[lowest, over_lowest, typical - steps, typical + steps]
    utility = compiled.statement.agent.table(wages[wages >= lowest], actions[:, None])
    sizes = np.abs(utility).max(axis=0)
    return utility[:, (sizes < 1e290) & (sizes > 1e-250)]


def _ceiling(
    chances: Array, utility: Array, own: int, emphasis: float, multipliers: Array
) -> float:
    """Maximise ``emphasis`` times the agent's utility, less each priced temptation."""
    weights = -multipliers
    weights[own] = emphasis + multipliers.sum()
    weighted = chances.T * weights
    # Without the allowance, terms that cancel would leave their rounding times a vast utility.
    values = weighted @ utility - _ROUNDING * np.abs(weighted) @ np.abs(utility)
    return float(values.max(axis=1).sum())


def _propose(
    compiled: Compiled, actions: Array, own: int, seconds: float
) -> tuple[Array, Array, bool]:
    """Return the outputs' chances, the multipliers, and whether they claim to refute the action."""
    statement = compiled.statement
    nodes, weights = rule(np.array(statement.outputs), statement.panels)
    kindest = MoralHazard(
        actions=actions,
        outputs=nodes,
        consumption=_ladder(compiled, actions),
        probability=statement.density.table(nodes, actions[:, None]) * weights,
        normalize=True,
        agent=lambda c, a: statement.agent(c, a),
        agent_weight=1,
        constraints=[IC(), Each(lambda c, q, a: a == actions[own])],
    )
    answer = next(dantzig_wolfe.solve(kindest._problem, Control(1e-6, max(seconds, 0))))
    found = restore(kindest._statement, answer, 1e-6)
    return kindest._statement.probability, found.multipliers[own], bool(found.refuted[own])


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
