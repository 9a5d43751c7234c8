"""Why a moral-hazard model has no contract."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from screenlang._core.constraints import IR
from screenlang._core.errors import InfeasibleError, NotConverged, listing, together
from screenlang._core.model import Model
from screenlang._core.numbers import first_cell
from screenlang._shared.lotteries.check import restore, upper_bound
from screenlang._shared.lotteries.statement import Statement
from screenlang_backends.runtime.records import Control


def refuse_if_no_action(statement: Statement) -> None:
    if not statement.available.any():
        a, q = first_cell(~statement.permitted.any(axis=2) & (statement.probability > 0))
        where = statement.grids.point((a, q, 0), (*statement.grids.shape[:2], 0))
        raise InfeasibleError(
            "No action can be recommended: each has a possible output at which every consumption "
            f"is excluded, such as {where}. Loosen sl.Each, or widen the grid of consumption."
        )


def refuse_if_infeasible(model: Model[Any], statement: Statement) -> None:
    """Raise if multipliers prove that the constraints conflict."""
    from screenlang_backends.engines.lotteries import dantzig_wolfe

    indifferent = replace(model._problem, weights=(0.0, 0.0))
    control = Control(1e-6)
    answers = (restore(statement, x, 1e-6) for x in dantzig_wolfe.solve(indifferent, control))
    found = next((x for x in answers if upper_bound(statement, x) == -np.inf), None)
    if found is None:
        return
    _refuse_outside_option(model, statement)
    names = [limit.name for k, limit in enumerate(statement.limits) if found.prices[:, k].any()]
    if found.multipliers.any():
        names.append("the incentive constraints")
    contract = "contract" if statement.action_lottery else "contract with one action"
    raise InfeasibleError(
        f"No {contract} satisfies {listing(names)}{together(len(names))}. "
        "Loosen a constraint, or widen the grid of consumption."
    )


def _refuse_outside_option(model: Model[Any], statement: Statement) -> None:
    """Raise if the other constraints can hold, and so must leave the agent short of IR."""
    wanted = [limit.level for limit in statement.limits if limit.participation]
    if not wanted:
        return
    others = [c for c in model._arguments["constraints"] if not isinstance(c, IR)]
    kindest = model.replace(agent_weight=1, constraints=others)
    try:
        highest = kindest.solve(progress=False).objective
    except (InfeasibleError, NotConverged):
        return
    raise InfeasibleError(
        f"No contract gives the agent the outside option {max(wanted):.10g}: "
        f"the highest reachable is {highest:.10g}. Lower it, or widen the grid of consumption."
    )
