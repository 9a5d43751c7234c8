"""Why a wage contract has no optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from screenlang._core.errors import UnboundedError
from screenlang_backends.families.wages import dual_newton
from screenlang_backends.families.wages.problem import WageAnswer
from screenlang_backends.families.wages.schedule import Pointwise, Schedule
from screenlang_backends.runtime.records import Array, Control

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
