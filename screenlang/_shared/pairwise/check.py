"""The check of a menu against the user's own functions, over every pair of types."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from screenlang._core.solution import Certificate
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer, tiles
from screenlang_backends.runtime.deadline import overdue
from screenlang_backends.runtime.records import Array
from screenlang_backends.runtime.stopping import or_infinite

from .bound import Bound, upper_bound
from .compile import Compiled
from .lagrangian import Lagrangian, participation_prices
from .perturbed import tangents_bound
from .statement import Condition, Statement
from .survey import varying_part


@dataclass(frozen=True)
class Temptation:
    """The most that any type gains by mimicking another, whether or not it is allowed to."""

    gain: float = 0.0
    mimicker: int = 0
    owner: int = 0


@dataclass(frozen=True, eq=False)
class Verdict:
    objective: float
    certificate: Certificate
    temptation: Temptation


def feasibility(compiled: Compiled, answer: PairwiseAnswer) -> Verdict:
    """Return the objective and the worst breach, and claim nothing about optimality."""
    statement, y, rents = compiled.statement, answer.allocation, answer.rents
    values = statement.per_type(statement.surplus, y) - statement.rent_weight * rents
    objective = float(statement.weights @ values)
    if not (np.isfinite(objective) and np.isfinite(y).all()):
        return Verdict(np.nan, Certificate(np.inf, None, None), Temptation())

    scale = money_scale(compiled, y, rents)
    stated, temptation = incentive_breaches(statement, y, rents)
    breaches = [stated / scale, np.max(compiled.natural.outside - rents) / scale]
    stray = np.maximum(statement.lower - y, y - statement.upper)
    breaches.append(np.max(stray / np.maximum(np.abs(y).max(axis=0), 1e-300)))
    breaches += [_breach(compiled, c, y, average=False) for c in statement.each]
    breaches += [_breach(compiled, c, y, average=True) for c in statement.average]
    violation = or_infinite(np.max([0.0, *breaches]))

    return Verdict(objective, Certificate(violation, None, None, scale=scale), temptation)


def check(compiled: Compiled, answer: PairwiseAnswer, tol: float) -> Verdict:
    verdict = feasibility(compiled, answer)
    objective, scale = verdict.objective, verdict.certificate.scale
    if np.isinf(verdict.certificate.violation):
        return verdict
    bound = gap = residual = None
    if not compiled.natural.convex:
        residual = _first_order_error(compiled, answer, scale, tol) / scale
    if compiled.natural.convex or (compiled.perturbed and residual is not None and residual <= tol):
        accuracy = 1e-3 * tol * scale
        found = upper_bound(compiled, answer, objective + 100 * accuracy, accuracy, tol)
        if np.isfinite(found.value) and (
            residual is None or _peaks(compiled, found, objective + tol * scale)
        ):
            bound, gap, residual = found.value, abs(found.value - objective) / scale, None
    certificate = replace(verdict.certificate, bound=bound, gap=gap, residual=residual)
    return replace(verdict, certificate=certificate)


def _peaks(compiled: Compiled, found: Bound, wanted: float) -> bool:
    """Say whether a program that is not convex lies under the tangents of a bound worth having."""
    answer = replace(found.answer, allocation=found.points)
    close = found.value <= wanted
    return close and tangents_bound(compiled.natural, answer, answer.each[compiled.kept])


def money_scale(compiled: Compiled, y: Array, rents: Array) -> float:
    """Return the mean size of the surplus and of the rent over the outside option.

    Terms that no allocation can change are left out. The floor serves where nobody trades, and the
    ceiling keeps a runaway answer from setting its own yardstick.
    """
    natural, stakes = compiled.natural, compiled.survey.stakes
    varying = natural.surplus.using(varying_part(natural.surplus)).at(np.arange(natural.size))
    sizes = np.abs(varying.value(compiled.forward(y))) + np.abs(rents - natural.outside)
    size = float(np.nan_to_num(natural.weights @ sizes))
    floor = compiled.survey.floor
    return min(size, 1e3 * stakes) if size > 1e-3 * floor else floor


def incentive_breaches(statement: Statement, y: Array, rents: Array) -> tuple[float, Temptation]:
    """Return the worst gain among the stated pairs, and the worst among all pairs."""
    pairs, stated, worst = statement.pairs, 0.0, Temptation()
    if statement.gain is None:
        return stated, worst
    if pairs.listed is not None:
        owner, mimicker = pairs.listed
        gains = statement.evaluate(statement.gain, y, owner, mimicker)
        stated = np.max(gains + rents[owner] - rents[mimicker], initial=0.0)
    for owner, mimicker in tiles(statement.size):
        if overdue():
            return np.inf, worst
        gains = statement.evaluate(statement.gain, y, owner, mimicker) - rents[mimicker]
        if gains.shape != (owner.size, mimicker.size):
            gains = gains + np.zeros((owner.size, 1))
        # Nobody mimics themselves.
        same = np.arange(max(owner[0, 0], mimicker[0, 0]), min(owner[-1, 0], mimicker[0, -1]) + 1)
        gains[same - owner[0, 0], same - mimicker[0, 0]] = -np.inf
        tops = np.nan_to_num(gains.max(axis=1) + rents[owner[:, 0]], nan=np.inf, posinf=np.inf)
        if tops[row := tops.argmax()] > worst.gain:
            worst = Temptation(float(tops[row]), mimicker[0, gains[row].argmax()], owner[row, 0])
        if pairs.rule is not None and tops[row] > stated:
            allowed = pairs.allows(owner, mimicker)
            stated = np.maximum(stated, np.max(gains + rents[owner], where=allowed, initial=0.0))
    return worst.gain if pairs.complete else float(stated), worst


def _breach(compiled: Compiled, condition: Condition, y: Array, average: bool) -> float:
    """Measure a breach against the size of the two sides and of their response to y."""
    statement = compiled.statement
    of = statement.per_type
    excess = of(condition.excess, y)
    sizes = np.abs(of(condition.left, y)) + np.abs(of(condition.right, y))
    for nudge in 1 - 1e-3 * np.eye(y.shape[1]):
        sizes += np.nan_to_num(np.abs(of(condition.excess, y * nudge) - excess) * 1e3, posinf=0.0)
    size = max(statement.weights @ sizes, 1e-4 * compiled.sizes.get(condition.name, 1e-300))
    excess = statement.weights @ excess if average else excess
    return float(np.max(np.abs(excess) if condition.equality else excess) / size)


def _first_order_error(
    compiled: Compiled, answer: PairwiseAnswer, scale: float, tol: float
) -> float:
    """Add up the breaches of stationarity and of complementary slackness, in money."""
    statement, y, rents = compiled.statement, answer.allocation, answer.rents
    prices = participation_prices(compiled.statement, answer)[0]
    total = Lagrangian(compiled, answer).first_order_gain(tol, scale)
    over_outside = np.abs(rents - compiled.natural.outside)
    total += np.where(prices > 0, prices * over_outside, -prices * scale).sum()
    total += answer.flow @ np.abs(incentive_slack(statement, answer))
    for condition, multipliers in zip(statement.each, answer.each, strict=True):
        total += np.abs(multipliers * statement.per_type(condition.excess, y)).sum()
    for condition, price in zip(statement.average, answer.average, strict=True):
        total += abs(price * statement.weights @ statement.per_type(condition.excess, y))
    return or_infinite(total)


def incentive_slack(statement: Statement, answer: PairwiseAnswer) -> Array:
    """Return what each of the answer's pairs would lose by mimicking."""
    if statement.gain is None:
        return np.empty(0)
    gains = statement.evaluate(statement.gain, answer.allocation, answer.owner, answer.mimicker)
    return answer.rents[answer.mimicker] - answer.rents[answer.owner] - gains
