"""The check of a menu against the user's own functions, over every pair of types."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from screenlang._core.solution import Certificate
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer, tiles
from screenlang_backends.runtime.deadline import overdue
from screenlang_backends.runtime.records import Array
from screenlang_backends.runtime.stopping import or_infinite

from .bound import Ceiling
from .compile import Compiled
from .perturbed import tangents_bound
from .statement import Condition, Statement
from .stationarity import first_order_error
from .survey import varying_part
from .tangents import upper_bound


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
    certificate = verdict.certificate
    if not compiled.natural.convex:
        residual = first_order_error(compiled, answer, scale, tol) / scale
        verdict = replace(verdict, certificate=replace(certificate, residual=residual))
        if not (compiled.perturbed and residual <= tol):
            return verdict
    accuracy = 1e-3 * tol * scale
    ceiling = upper_bound(compiled, answer, objective + 100 * accuracy, accuracy, tol)
    gap = abs(ceiling.value - objective) / scale
    proved = np.isfinite(gap) if compiled.natural.convex else gap <= tol and _peaks(ceiling)
    if not proved:
        return verdict
    return replace(verdict, certificate=replace(certificate, bound=ceiling.value, gap=gap))


def _peaks(ceiling: Ceiling) -> bool:
    """Say whether a program that is not convex lies under a bound's tangents."""
    compiled, answer = ceiling.lagrangian.compiled, ceiling.lagrangian.answer
    touching = replace(answer, allocation=ceiling.points * compiled.survey.unit)
    return tangents_bound(compiled.natural, touching, answer.each[compiled.kept])


def money_scale(compiled: Compiled, y: Array, rents: Array) -> float:
    """Return the mean size of the surplus and of the rent over the outside option.

    Terms that no allocation can change are left out. The floor serves where nobody trades, and the
    ceiling keeps a runaway answer from setting its own yardstick.
    """
    natural, stakes = compiled.natural, compiled.survey.stakes
    varying = natural.surplus.using(varying_part(natural.surplus)).at(np.arange(natural.size))
    sizes = np.abs(varying.value(compiled.forward(y))) + np.abs(rents - natural.outside)
    size = float(np.nan_to_num(natural.weights @ sizes))
    return min(_unless_nothing(size, compiled.survey.floor), 1e3 * stakes)


def _unless_nothing(size: float, floor: float) -> float:
    """Use a floor only in place of dust, since it comes from a survey that can be far out."""
    return size if size > 1e-3 * floor else floor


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
    size = statement.weights @ sizes
    # A limit such as x + z <= 0 has no size of its own to fall back on.
    if not 0 < statement.weights @ np.abs(of(condition.excess, 0 * y)) < np.inf:
        size = _unless_nothing(size, 1e-4 * compiled.sizes.get(condition.name, 1e-300))
    excess = statement.weights @ excess if average else excess
    return float(np.max(np.abs(excess) if condition.equality else excess) / size)
