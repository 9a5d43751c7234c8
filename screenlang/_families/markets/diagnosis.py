"""Whether every player can beat their disagreement utility, and if not, who cannot."""

from __future__ import annotations

import numpy as np

from screenlang._core.errors import InfeasibleError, together
from screenlang_backends.families.markets.problem import MarketProblem
from screenlang_backends.runtime.records import Array, Control

from .check import Valuation, value_at
from .statement import Statement

_ROUNDING = 1e-12  # A gain under this share of the utilities that cancel in it is taken as none.
_FACT = "No allocation gives every player more than their disagreement utility."


def _beats(utility: Array, disagreement: Array) -> Array:
    return utility - disagreement > _ROUNDING * utility


def refuse_the_hopeless(statement: Statement) -> None:
    """Raise if some player could not gain even with the market to themselves."""
    hopeless = np.flatnonzero(~_beats(statement.ceiling, statement.disagreement))
    if len(hopeless):
        first = hopeless[0]
        raise InfeasibleError(
            f"{_FACT} It is out of reach for {statement.players(hopeless)}: "
            f"{statement.player(first)} has {statement.disagreement[first]:g} already, and can get "
            f"at most {statement.ceiling[first]:g}. Lower it, or leave them out of the market."
        )


def proves_no_gain(problem: MarketProblem, valuation: Valuation) -> bool:
    """Say whether the weighted gains add up to no more than rounding, under any allocation."""
    cancelled = np.vdot(valuation.weights, np.abs(problem.offsets))
    return bool(valuation.worth < _ROUNDING * cancelled)


def refuse_if_infeasible(statement: Statement) -> None:
    """Raise if multipliers prove that some group cannot all gain."""
    if _beats(statement.fair_share, statement.disagreement).all():
        return
    from screenlang_backends.families.markets.max_min import max_min

    problem = statement.problem
    found = max_min(problem, Control(1e-9))
    if found is None or found.least > 1e-6:
        return
    answer = found.columns.answer(found.x, found.y, "", 0)
    valuation = value_at(problem, answer.weights, answer.prices)
    if not proves_no_gain(problem, valuation):
        return
    stake = valuation.weights.sum(axis=1) * problem.span
    group = np.flatnonzero(stake > 1e-9 * stake.max())
    wanted = [
        goods.names(at)
        for goods, prices in zip(statement.goods, problem.by_kind(valuation.prices), strict=True)
        if len(at := np.flatnonzero(prices > 1e-9 * valuation.prices.max()))
    ]
    scarce = f", because there is too little of {' and '.join(wanted)}" if wanted else ""
    remedy = ", or raise a capacity" if wanted else ""
    raise InfeasibleError(
        f"{_FACT} It cannot be done for {statement.players(group)}{together(len(group))}{scarce}. "
        f"Lower their disagreement utilities{remedy}."
    )
