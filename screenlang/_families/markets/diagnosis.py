"""Whether every player can beat their disagreement utility, and if not, who cannot."""

from __future__ import annotations

import numpy as np

from screenlang._core.errors import InfeasibleError, together
from screenlang_backends.runtime.records import Array, Control

from .check import value_at
from .statement import Statement

# Gains under this share of a player's best utility cannot be told from none.
_NO_GAIN = 1e-9
_FACT = "No allocation gives every player more than their disagreement utility."


def _beats(utility: Array, disagreement: Array) -> Array:
    return utility - disagreement > _NO_GAIN * utility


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


def refuse_if_infeasible(statement: Statement, seconds: float) -> None:
    """Raise if multipliers prove that some group cannot all gain."""
    if _beats(statement.fair_share, statement.disagreement).all():
        return
    from screenlang_backends.families.markets.max_min import max_min

    problem = statement.problem
    found = max_min(problem, Control(_NO_GAIN, seconds))
    if found is None or found.least > _NO_GAIN:
        return
    answer = found.columns.answer(found.x, found.y, "", 0)
    valuation = value_at(problem, answer.weights, answer.prices)
    stake = valuation.weights.sum(axis=1) * problem.span
    if valuation.worth > _NO_GAIN * stake.sum():
        return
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
