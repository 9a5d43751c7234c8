"""The check of a contract against every deviation, and of the multipliers' bound.

Price the couplings and one action's deviations. The best that action can then do is to pick the
best consumption at each output, with no constraint left. The best action's value bounds the
optimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from screenlang._core.solution import Certificate
from screenlang_backends.engines.lotteries.problem import LotteryAnswer, of_action
from screenlang_backends.runtime.records import Answer, Array
from screenlang_backends.runtime.stopping import or_infinite

from .statement import Statement

_ROUNDING = 4 * float(np.finfo(float).eps)  # Of the terms of a sum.


def restore(statement: Statement, answer: Answer, tol: float) -> LotteryAnswer:
    """Return the answer in the user's units, with valid signs and without a solver's dust."""
    count, limits = statement.grids.shape[0], statement.limits
    if not isinstance(answer, LotteryAnswer):
        nothing = np.zeros((count, count + len(limits)))
        return LotteryAnswer(
            native_status="",
            lottery=np.zeros(count),
            pay={},
            prices=nothing[:, count:],
            multipliers=nothing[:, :count],
            refuted=np.zeros(count, bool),
        )
    pay = {}
    for action, schedule in answer.pay.items():
        schedule = np.where(schedule > 1e-3 * tol, schedule, 0.0)
        schedule = schedule / schedule.sum(axis=1, keepdims=True)
        # An interior-point solver recommends every action a little, with pay that means nothing.
        rare = answer.lottery[action] < tol
        deters = temptations(statement, action, schedule).max() <= tol * statement.agent_unit
        if answer.lottery[action] > 1e-3 * tol and (deters or not rare):
            pay[action] = _least_random(statement, action, schedule)
    lottery = np.where(np.isin(np.arange(count), list(pay)), answer.lottery, 0.0)
    prices = np.nan_to_num(answer.prices) * statement.scale / [limit.unit for limit in limits]
    multipliers = np.maximum(np.nan_to_num(answer.multipliers), 0) * statement.deviations
    return replace(
        answer,
        lottery=lottery / (lottery.sum() or 1.0),
        pay=dict(sorted(pay.items())),
        prices=np.where([limit.equality for limit in limits], prices, np.maximum(prices, 0)),
        multipliers=multipliers * statement.scale / statement.agent_unit,
    )


def _least_random(statement: Statement, action: int, pay: Array) -> Array:
    """Replace each lottery that nobody minds by the consumptions next to its mean.

    Where everyone is neutral to risk, a solver's vertex may gamble between the grid's two ends.
    """
    order = np.argsort(statement.grids.consumption)
    levels, pay = statement.grids.consumption[order], pay.copy()
    own = [statement.principal, *(limit.excess for limit in statement.limits)]
    tables = [np.broadcast_to(of_action(table, action), pay.shape) for table in own]
    allowed = np.broadcast_to(of_action(statement.allowed, action), pay.shape)
    for output in np.flatnonzero(pay.max(axis=1) < 1):
        if np.ptp(np.flatnonzero(pay[output, order])) <= 1:
            continue
        place = np.interp(pay[output] @ statement.grids.consumption, levels, np.arange(len(levels)))
        calm = np.zeros(len(levels))
        calm[order] = np.maximum(1 - np.abs(np.arange(len(levels)) - place.round(12)), 0.0)
        values = np.vstack([statement.agent[:, 0], *(table[output] for table in tables)])
        same = np.abs(values @ (calm - pay[output])) <= 1e-11 * (np.abs(values) @ pay[output])
        if same.all() and allowed[output, calm > 0].all():
            pay[output] = calm
    return pay


def mean(statement: Statement, answer: LotteryAnswer, table: Array) -> float:
    """Return a table's mean under the contract."""
    p = statement.probability
    means = (
        answer.lottery[a] * p[a] @ (pay * of_action(table, a)).sum(axis=1)
        for a, pay in answer.pay.items()
    )
    return float(sum(means)) if answer.pay else np.nan


def yardstick(statement: Statement, answer: LotteryAnswer, table: Array, unit: float) -> float:
    """Return the table's typical range or, if that is smaller, its size where the contract pays."""
    sizes = (answer.lottery[a] * _size(statement, a, pay, table) for a, pay in answer.pay.items())
    return min(sum(sizes), unit) or unit


def _size(statement: Statement, action: int, pay: Array, table: Array) -> float:
    """Return the mean under one action's pay of a table's size, plus its step to the next pay."""
    values = of_action(table, action) + np.zeros(pay.shape)
    steps = np.abs(np.gradient(values, axis=1)) if pay.shape[1] > 1 else 0.0
    return float(statement.probability[action] @ (pay * (np.abs(values) + steps)).sum(axis=1))


def all_temptations(statement: Statement, action: int, pay: Array) -> Array:
    """Return what an agent told to take ``action`` would gain by each other one."""
    reached = np.sum((statement.probability @ pay) * statement.agent[:, 0], axis=1)
    return reached - reached[action]


def temptations(statement: Statement, action: int, pay: Array) -> Array:
    return np.where(statement.deviations[action], all_temptations(statement, action, pay), 0.0)


def check(statement: Statement, answer: LotteryAnswer) -> tuple[float, Certificate]:
    agent = mean(statement, answer, statement.agent)
    principal = mean(statement, answer, statement.principal)
    objective = statement.weight * agent + (1 - statement.weight) * principal
    utility = yardstick(statement, answer, statement.agent, statement.agent_unit)
    profit = yardstick(statement, answer, statement.principal, statement.principal_unit)
    scale = statement.weight * utility + (1 - statement.weight) * profit
    violation = or_infinite(np.max([0.0, *_breaches(statement, answer, utility)]))
    bound = upper_bound(statement, answer)
    if not np.isfinite(bound):
        return objective, Certificate(violation, None, None, scale=scale)
    gap = abs(bound - objective) / scale if np.isfinite(objective) else None
    return objective, Certificate(violation, bound, gap, scale=scale)


def _breaches(statement: Statement, answer: LotteryAnswer, utility: float) -> Iterator[float]:
    """Yield every constraint's relative breach. ``utility`` is the agent's yardstick."""
    yield abs(answer.lottery.sum() - 1)
    if not statement.action_lottery:
        yield 1 - answer.lottery.max()
    for action, pay in answer.pay.items():
        yield _temptation_breach(statement, action, pay, utility)
        yield -pay.min()
        yield np.abs(pay.sum(axis=1) - 1).max()
        yield np.max(pay * ~of_action(statement.allowed, action))
    for limit in statement.limits:
        unit = limit.unit
        if limit.participation:
            unit = max(unit, min(statement.effort_at_least_pay, abs(limit.level)))
        size = yardstick(statement, answer, limit.excess, unit) + abs(limit.level)
        excess = mean(statement, answer, limit.excess) / min(size, unit)
        yield abs(excess) if limit.equality else excess


def _temptation_breach(statement: Statement, action: int, pay: Array, utility: float) -> float:
    """Measure the best deviation against what utility and effort amount to under this very pay.

    Another action's harsher pay must not set the yardstick.
    """
    under_this_pay = statement.agent[:, 0] @ (statement.probability[action] @ pay)
    efforts = np.abs(under_this_pay - under_this_pay[action])[statement.deviations[action]]
    cap = max(utility, np.median(efforts)) if len(efforts) else utility
    size = min(_size(statement, action, pay, statement.agent), cap) or cap
    return temptations(statement, action, pay).max() / size


def upper_bound(statement: Statement, answer: LotteryAnswer) -> float:
    """Return a bound on the objective. Minus infinity proves that no contract is feasible."""
    actions = np.flatnonzero(statement.available).tolist()

    def refuted(action: int, prices: Array) -> bool:
        return answer.refuted[action] and _impossible(statement, answer, action, prices)

    if statement.action_lottery:
        # A lottery meets the couplings only on average, so its actions all face the same prices.
        free = np.zeros(len(statement.limits))
        shared = next((answer.prices[a] for a in actions if answer.prices[a].any()), free)
        prices = {a: shared for a in actions if not refuted(a, free)}
        if all(refuted(a, shared) for a in prices):
            return -np.inf
    else:
        prices = {a: answer.prices[a] for a in actions if not refuted(a, answer.prices[a])}
    bounds = [_most(statement, a, 1.0, own, answer.multipliers[a]) for a, own in prices.items()]
    return float(np.max(bounds, initial=-np.inf))


def _impossible(statement: Statement, answer: LotteryAnswer, action: int, prices: Array) -> bool:
    multipliers = answer.multipliers[action]
    units = [limit.unit for limit in statement.limits]
    size = multipliers.sum() * statement.agent_unit + np.abs(prices) @ units
    return bool(_most(statement, action, 0.0, prices, multipliers) < -1e-12 * size)


def _most(
    statement: Statement, action: int, emphasis: float, prices: Array, multipliers: Array
) -> float:
    """Maximise ``emphasis`` times the objective, less priced constraints, over an action's pay.

    Each priced term is rounded up, so that huge multipliers cannot drown the objective.
    """
    p, utility = statement.probability, statement.agent[:, 0]
    principal = of_action(statement.principal, action)
    payoff = statement.weight * statement.agent[action] + (1 - statement.weight) * principal
    payoff = emphasis * payoff + _rounded_up(multipliers.sum() * utility[action])
    for price, limit in zip(prices, statement.limits, strict=True):
        payoff = payoff + _rounded_up(-price * of_action(limit.excess, action))
    others = np.flatnonzero(multipliers)
    tempting = p[others].T @ -_rounded_up(-multipliers[others, None] * utility[others])
    values = p[action][:, None] * payoff - tempting
    allowed = of_action(statement.allowed, action)
    return float(np.max(values, axis=1, where=allowed, initial=-np.inf).sum())


def _rounded_up(terms: Array) -> Array:
    return terms + _ROUNDING * np.abs(terms)
