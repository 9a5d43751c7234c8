"""From a statement to the problem record that backends solve, and from their answer back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cloudpickle
import numpy as np
import sympy

from screenlang._algebra.monotone import Change
from screenlang._algebra.symbolic import Translator
from screenlang._core.errors import InfeasibleError, ModelError
from screenlang._core.numbers import first_cell
from screenlang_backends.engines.pairwise.problem import (
    PairwiseAnswer,
    PairwiseProblem,
    Restriction,
)
from screenlang_backends.formulas.formula import Column, Formula, derivative
from screenlang_backends.runtime.records import Array
from screenlang_backends.runtime.reuse import shelf

from .convexity import linearise, obstacle, rewritten, smooth_epigraph
from .pairs import characteristics
from .perturbed import has_perturbed_form
from .statement import Statement
from .survey import Survey, survey, varying_part


@dataclass(frozen=True, eq=False)
class Compiled:
    """``natural`` is the problem in the user's units, with the variables at ``changes`` replaced.

    Its bounds include the functions' domains, and each ``Each`` that only bounds one variable.
    ``lower`` and ``upper`` are the same bounds before the change of variables. ``kept`` lists the
    other ``Each`` constraints.
    """

    statement: Statement
    natural: PairwiseProblem
    changes: dict[int, Change]
    lower: Array
    upper: Array
    kept: list[int]
    obstacle: str | None
    survey: Survey

    @property
    def export(self) -> PairwiseProblem:
        return smooth_epigraph(self.natural) if self.natural.convex else self.natural

    @cached_property
    def perturbed(self) -> bool:
        return not self.natural.convex and has_perturbed_form(self.natural)

    @cached_property
    def sizes(self) -> dict[str, float]:
        """How much each restriction changes over the variables' typical ranges."""
        types = np.arange(self.natural.size)
        start = self.natural.start
        sizes = {}
        for restriction in self.natural.each + self.natural.average:
            with np.errstate(all="ignore"):
                batch = restriction.formula.at(types)
                options = abs(batch.gradient(start)) @ self.survey.unit, abs(batch.value(start))
            means = [float(np.nan_to_num(option, posinf=0.0).mean()) for option in options]
            sizes[restriction.name] = (means[0] if means[0] > 1e-3 * means[1] else means[1]) or 1.0
        return sizes

    @cached_property
    def problem(self) -> PairwiseProblem:
        """The problem in units of the survey's, where every magnitude is near 1."""
        natural, unit, stakes = self.natural, self.survey.unit, self.survey.stakes
        variables = natural.surplus.variables
        stretch = {v: float(size) * v for v, size in zip(variables, unit, strict=True)}
        scaled = rewritten(natural, lambda expr: expr.xreplace(stretch), variables)

        def shrunk(restrictions: tuple[Restriction, ...]) -> tuple[Restriction, ...]:
            return tuple(
                replace(r, formula=r.formula.using(r.formula.expr / self.sizes[r.name]))
                for r in restrictions
            )

        scaled = replace(
            scaled,
            surplus=scaled.surplus.using(varying_part(scaled.surplus) / stakes),
            mimicking=scaled.mimicking.using(scaled.mimicking.expr / stakes),
            outside=(natural.outside - natural.outside.min()) / stakes,
            lower=natural.lower / unit,
            upper=natural.upper / unit,
            start=natural.start / unit,
            least_scale=self.survey.floor / stakes,
            each=shrunk(scaled.each),
            average=shrunk(scaled.average),
        )
        return smooth_epigraph(scaled) if scaled.convex else scaled

    def forward(self, y: Array) -> Array:
        """Return an allocation in the changed variables."""
        z = y.copy()
        for k, change in self.changes.items():
            z[:, k] = change.apply(y[:, k])
        return np.clip(z, self.natural.lower, self.natural.upper)

    def backward(self, z: Array) -> Array:
        y = z.copy()
        for k, change in self.changes.items():
            y[:, k] = change.undo(z[:, k])
        return np.clip(y, self.lower, self.upper)

    def adopt(self, answer: PairwiseAnswer, y: Array, rents: Array) -> PairwiseAnswer:
        """Put a menu in the user's variables and units into an answer to ``problem``."""
        z = answer.allocation.copy()
        z[:, : y.shape[1]] = self.forward(y) / self.survey.unit
        rents = (rents - self.natural.outside.min()) / self.survey.stakes
        return replace(answer, allocation=z, rents=rents)

    def restore(self, answer: PairwiseAnswer) -> PairwiseAnswer:
        """Put an answer to ``problem`` in the user's variables and units."""
        natural, stakes = self.natural, self.survey.stakes
        z = answer.allocation[:, : len(natural.names)] * self.survey.unit
        each = np.zeros((len(self.statement.each), natural.size))
        for row, k in enumerate(self.kept):
            each[k] = answer.each[row] * stakes / self.sizes[natural.each[row].name]
        return replace(
            answer,
            allocation=self.backward(np.clip(z, natural.lower, natural.upper)),
            rents=natural.outside.min() + stakes * answer.rents,
            each=each,
            average=answer.average * stakes / [self.sizes[r.name] for r in natural.average],
        )


def compile_statement(statement: Statement) -> Compiled:
    """Compile, unless a sweep's last model differs only in its weights, which no proof rests on."""
    if (kept := shelf.get()) is None:
        return _compile(statement)
    parts = {k: v for k, v in vars(statement).items() if k not in ("weights", "arguments")}
    key = cloudpickle.dumps(parts)
    known, last = kept.get("screening", (None, None))
    if key != known:
        compiled = _compile(statement)
        kept["screening"] = key, compiled
        return compiled
    natural = replace(last.natural, weights=statement.weights)
    compiled = replace(last, statement=statement, natural=natural)
    # Fills the cached property, so that a backend sees the same formulas and keeps its basis.
    vars(compiled)["problem"] = replace(last.problem, weights=statement.weights)
    return compiled


def _compile(statement: Statement) -> Compiled:
    translator = Translator(statement.scope)
    surplus = translator.formula(statement.surplus, "The surplus")
    each, average = (
        [Restriction(c.name, translator.formula(c.excess, c.name), c.equality) for c in conditions]
        for conditions in (statement.each, statement.average)
    )
    own_domain = len(translator.domain)
    gain = surplus.using(sympy.S.Zero)
    if statement.gain is not None:
        gain = _plainly_affine(translator.formula(statement.gain, "The gain from mimicking"))

    lower, upper = statement.lower.copy(), statement.upper.copy()
    for needed in translator.domain[: None if statement.pairs.complete else own_domain]:
        _tighten(lower, upper, surplus.using(-needed))
    _refuse_empty(statement, lower, upper, None)
    kept = [k for k, r in enumerate(each) if not _as_bounds(statement, r, lower, upper)]

    unanchored = -np.inf if statement.rent_weight else 0.0
    problem = PairwiseProblem(
        names=statement.names,
        weights=statement.weights,
        rent_weight=statement.rent_weight,
        surplus=surplus,
        mimicking=gain if statement.pairs.count else gain.using(sympy.S.Zero),
        pairs=statement.pairs,
        outside=np.full(len(lower), unanchored) if statement.outside is None else statement.outside,
        lower=lower,
        upper=upper,
        each=tuple(each[k] for k in kept),
        average=tuple(average),
        start=lower,
        position=_position(statement, gain),
        convex=False,
    )
    changes: dict[int, Change] = {}
    why_not = obstacle(problem)
    if why_not and (linear := linearise(problem, gain)) and obstacle(linear[0]) is None:
        problem, changes, found = _in_reach(problem, gain, *linear)
        found, why_not = _representable(problem, changes, found), None
    else:
        found = survey(problem)
    problem = replace(problem, start=found.start, convex=why_not is None)
    return Compiled(statement, problem, changes, lower, upper, kept, why_not, found)


def _in_reach(
    original: PairwiseProblem, gain: Formula, changed: PairwiseProblem, changes: dict[int, Change]
) -> tuple[PairwiseProblem, dict[int, Change], Survey]:
    """Survey a changed problem, and rescale it if a power such as income⁵ outruns the survey."""
    found = survey(changed)
    units = found.unit[list(changes)]
    # A survey that finds nothing reports a unit of 1.
    endless = np.isinf(changed.upper - changed.lower).any(axis=0)[list(changes)]
    if found.escapes or ((units < 1e-15) | ((units == 1) & endless)).any():
        before = survey(original)
        rescaled = None if before.escapes else linearise(original, gain, before.start.mean(axis=0))
        if rescaled and obstacle(rescaled[0]) is None:
            return *rescaled, survey(rescaled[0])
    return changed, changes, found


def _representable(problem: PairwiseProblem, changes: dict[int, Change], found: Survey) -> Survey:
    """Shrink a unit that would overflow in the user's variable, as a logarithm's of 1,000 does."""
    start, unit = found.start.copy(), found.unit.copy()
    for k, change in changes.items():
        lower, upper = problem.lower[:, k], problem.upper[:, k]
        if np.isinf(upper).all() and np.isinf(change.undo(start[:, k] + unit[k])).all():
            start[:, k], unit[k] = np.maximum(lower, 0.0) + 0.25, 1.0
    return replace(found, start=start, unit=unit)


def _as_bounds(statement: Statement, each: Restriction, lower: Array, upper: Array) -> bool:
    """Narrow the bounds by an ``Each``, and say whether they now stand in for it."""
    sides = [each.formula.using(sign * each.formula.expr) for sign in each.signs]
    implied = [_tighten(lower, upper, side) for side in sides]
    _refuse_empty(statement, lower, upper, each.name)
    return all(implied)


def _plainly_affine(formula: Formula) -> Formula:
    """Write an affine formula as slopes and a constant, so that squares which cancel are gone."""
    if not formula.affine:
        return formula
    constant = formula.expr.xreplace(dict.fromkeys(formula.variables, sympy.S.Zero))
    slopes = (derivative(formula.expr, v) * v for v in formula.variables)
    return formula.using(sum(slopes, constant))


def _tighten(lower: Array, upper: Array, formula: Formula) -> bool:
    """Narrow the bounds by ``formula <= 0``, and say whether they now imply it."""
    used = [k for k, variable in enumerate(formula.variables) if formula.expr.has(variable)]
    sides = {s.of_mimicker if isinstance(s, Column) else None for s in formula.sources.values()}
    if len(used) != 1 or not formula.affine or None in sides or len(sides) > 1:
        return False
    types = np.arange(len(lower))
    zero = np.zeros(lower.shape)
    k = used[0]
    slope = formula.using(derivative(formula.expr, formula.variables[k])).at(types).value(zero)
    level = formula.at(types).value(zero)
    with np.errstate(all="ignore"):
        least = np.where(slope < 0, 0.0 - level / slope, -np.inf)
        most = np.where(slope > 0, 0.0 - level / slope, np.inf)
    everyone = sides == {True}  # Every type must be able to value every allocation.
    lower[:, k] = np.maximum(lower[:, k], least.max() if everyone else least)
    upper[:, k] = np.minimum(upper[:, k], most.min() if everyone else most)
    rounding = (lower > upper) & np.isclose(lower, upper, rtol=1e-14, atol=0)
    lower[rounding] = upper[rounding]
    return bool(((slope != 0) | (level <= 0)).all())


def _refuse_empty(statement: Statement, lower: Array, upper: Array, cause: str | None) -> None:
    if cell := first_cell(lower > upper):
        row, k = cell
        fact = (
            f"{statement.names[k]!r} would have to be at least {lower[row, k]:g} and at most "
            f"{upper[row, k]:g} for {statement.name(row)}"
        )
        if cause is None:
            raise ModelError(
                f"A root or logarithm is undefined everywhere within the bounds: {fact}. "
                "Change the bounds or the function."
            )
        raise InfeasibleError(f"{cause} cannot hold: {fact}. Loosen it, or widen the bounds.")


def _position(statement: Statement, gain: Formula) -> Array:
    """Place types by the columns that mimicking reads, or by fewer values worked out from them."""
    if statement.gain is None:
        return np.zeros((statement.size, 1))
    points = characteristics(statement.scope, statement.gain)
    sources = [source for symbol, source in gain.data.items() if gain.expr.has(symbol)]
    derived = [s.values for s in sources if isinstance(s, Column) and s.of_mimicker]
    if 0 < len(derived) < points.shape[1] and all(isinstance(s, Column) for s in sources):
        points = np.column_stack(derived)
    spread = points.std(axis=0)
    return (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
