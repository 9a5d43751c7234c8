"""Why a wage contract has no optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from screenlang_backends.records import Array, Control
from screenlang_backends.wages import dual_newton
from screenlang_backends.wages.problem import WageAnswer, rule
from screenlang_backends.wages.schedule import Pointwise, Schedule

from .._constraints import IC, Constraint, Each
from .._errors import InfeasibleError, UnboundedError
from .._moral_hazard.model import MoralHazard
from .compile import RIDGE, Compiled
from .contract import Contract


def refuse_if_unbounded(compiled: Compiled) -> None:
    if compiled.statement.outside is None and np.isinf(compiled.lowest):
        raise UnboundedError(
            "The model has no optimum: nothing stops the principal from cutting the wage without "
            "limit. Add sl.IR(outside), or give the wage a minimum."
        )


def _free_form(compiled: Compiled, seconds: float, ridge: float = 1.0) -> Contract | None:
    problem = replace(compiled.problem, ridge=compiled.problem.ridge * ridge)
    answer = next(dual_newton.solve(problem, Control(1e-4, seconds)))
    return Contract(compiled, answer) if isinstance(answer, WageAnswer) else None


def refuse_if_ever_larger_bonus(compiled: Compiled, seconds: float) -> None:
    """Raise if, with everyone neutral to risk, the wage's variance grows as its penalty shrinks."""
    if not compiled.problem.ridge or np.isinf(compiled.lowest):
        return
    found = [_free_form(compiled, seconds, ridge / RIDGE) for ridge in (1e-3, 1e-5)]
    sizes = [c.chances @ (c.wage - compiled.lowest) ** 2 for c in found if c is not None]
    if len(sizes) == 2 and sizes[1] > 1.2 * sizes[0] > 0:
        raise UnboundedError(
            "The model has no optimum: with everyone neutral to risk and a minimum wage, a larger "
            "bonus on fewer outputs always does better. Use sl.Spline, or a risk-averse agent."
        )


def _penalised(compiled: Compiled, contract: Contract) -> Array:
    """Return the outputs at which no floor would be low enough: utility has no positive price."""
    schedule, floor = contract.answer.wage, compiled.problem.floor
    assert isinstance(schedule, Schedule)
    low = contract.nodes[contract.wage <= floor]
    point = Pointwise(compiled.problem, schedule.action, schedule.deviations, low)
    return low[schedule.multipliers @ point.rows(np.full(len(low), floor), ["c"])[0] <= 0]


def refuse_if_ever_harsher_penalty(compiled: Compiled, seconds: float) -> None:
    """Raise if the best free-form wage goes as low as it is let, however low that is (Mirrlees)."""
    if compiled.bottomless and compiled.problem.spline is None:
        contract = _free_form(compiled, seconds)
        if contract is not None and (low := _penalised(compiled, contract)).size:
            raise UnboundedError(
                "The model has no optimum: a harsher penalty on rarer outputs, "
                f"near {low[0]:.4g}, always does better. "
                "Give the wage a minimum at which the agent's utility is finite."
            )


def refuse_if_infeasible(compiled: Compiled, seconds: float) -> None:
    """Raise if not even lotteries over a wide ladder of wages would do."""
    statement, wages = compiled.statement, _ladder(compiled)
    best = _highest_utility(compiled, wages, seconds)
    if best == -np.inf:
        raise InfeasibleError(
            f"The action {statement.target:g} cannot be implemented: under every wage from "
            f"{wages[0]:.3g} to {wages[-1]:.3g}, the agent prefers another. "
            "Choose another target_action, or lower the wage's minimum."
        )
    if statement.outside is None or not best < statement.outside:
        return
    # If harsher penalties are allowed than the ladder has, its own lowest must be of no use.
    if compiled.bottomless or wages[0] > compiled.problem.floor:
        milder = _highest_utility(compiled, wages[1:], seconds)
        if not best - milder < 1e-6 * compiled.utility_unit:
            return
    raise InfeasibleError(
        f"No contract gives the agent the outside option {statement.outside:g}: "
        f"the highest reachable is {best:.6g}, with wages up to {wages[-1]:.3g}. Lower it."
    )


def _ladder(compiled: Compiled) -> Array:
    """Return rising wages, over as wide a range of utility as a linear program can resolve."""
    problem, agent = compiled.problem, compiled.statement.agent
    steps = problem.wage_unit * np.geomspace(1e-3, 1e5, 60)
    wages = np.unique(
        np.r_[problem.floor, problem.typical_wage - steps, problem.typical_wage + steps]
    )
    actions = np.linspace(*problem.actions, 41)[:, None]
    utility, typical = agent.table(wages, actions), agent.table(problem.typical_wage, actions)
    resolved = (np.abs(utility - typical) < 1e7 * compiled.utility_unit).all(axis=0)
    # An agent so rich that effort costs nothing would seem willing to take any action.
    minds_effort = np.ptp(utility, axis=0) >= 1e-5 * np.ptp(typical)
    sated = ~minds_effort & (wages > problem.typical_wage)
    return wages[(wages >= problem.floor) & resolved & ~sated]


def _highest_utility(compiled: Compiled, wages: Array, seconds: float) -> float:
    """Bound the agent's utility: −∞ if the action cannot be had, and NaN if nothing is proved."""
    model = _kindest_lottery(compiled, wages)
    try:
        found = model.solve("dantzig-wolfe", 1e-6, max(seconds, 0), strict=False, progress=False)
    except InfeasibleError:
        return -np.inf
    return np.nan if found.certificate.bound is None else found.certificate.bound


def _kindest_lottery(compiled: Compiled, wages: Array) -> MoralHazard:
    """Return the model, on grids, that does most for the agent and keeps to the target action."""
    statement, problem, target = compiled.statement, compiled.problem, compiled.statement.target
    actions = np.linspace(*statement.actions, 41)
    constraints: list[Constraint] = []
    if target is not None:
        near = np.clip(target + problem.span * np.array([-1e-2, 1e-2]), *statement.actions)
        others = np.r_[actions, near] if statement.incentives == "global" else near[:1]
        actions = np.unique(np.r_[target, others])
        constraints.append(Each(lambda c, q, a: a == target))
        if statement.incentives != "none":
            constraints.append(IC())
    column = actions[:, None]
    nodes, weights = rule(np.array(statement.outputs), statement.panels)
    return MoralHazard(
        actions=actions,
        outputs=nodes,
        consumption=wages,
        probability=statement.density.table(nodes, column) * weights,
        normalize=True,
        agent=lambda c, a: statement.agent(c, a),
        agent_weight=1,
        constraints=constraints,
    )
