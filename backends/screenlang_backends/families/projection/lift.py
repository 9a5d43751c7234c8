"""A projection as a pairwise problem: values are rents, and slopes are allocations.

With a perturbed b, each point also gets a level λ ≥ g(q − λ ∇f), which stands in for g_b. The
pairs' constraints are then linear. Nothing is lost, because the divergence that multiplies λ is not
negative.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from screenlang_backends.engines.pairwise.problem import (
    Fit,
    Pairs,
    PairwiseAnswer,
    PairwiseProblem,
    Restriction,
)
from screenlang_backends.formulas.formula import Column, Formula
from screenlang_backends.runtime.records import Answer, Array

from .problem import Frame, Perturbation, ProjectionAnswer, ProjectionProblem


class Lift:
    """``screening`` measures everything from the problem's frame, and in its units."""

    def __init__(self, problem: ProjectionProblem) -> None:
        self._problem, frame, bend = problem, problem.frame, problem.perturbation
        size, width = problem.points.shape
        self._slope_unit = frame.unit / frame.widths
        self._level_unit = frame.unit / ((np.ptp(bend.f) if bend else 0.0) or 1.0)
        self._data: dict[sympy.Symbol, Column] = {}
        self._variables = sympy.symbols(f"q:{width + 1 if bend else width}", real=True)
        position = (problem.points - problem.points.mean(axis=0)) / frame.widths

        steps = [self._column(x, of_mimicker=True) - self._column(x) for x in position.T]
        slopes = self._variables[:width]
        target = self._slopes(problem.gradient)
        gain = sum(step * q for step, q in zip(steps, slopes, strict=True))
        # Each axis has its own unit, and so its own share of the weight on slopes.
        shares = self._slope_unit**2 if problem.alpha.any() else np.ones(width)
        misses = zip((shares / shares.mean()).tolist(), slopes, target.T, strict=True)
        surplus = -sum(share * (q - self._column(t)) ** 2 for share, q, t in misses) / 2
        lower, upper = self._slopes(problem.slope_lower), self._slopes(problem.slope_upper)
        margin = np.minimum(upper - lower, 1.0) / 4
        each: tuple[Restriction, ...] = ()
        if size == 1:  # A barrier needs some inequality, so add one that cannot bind.
            least = self._column(np.clip(target, lower, upper)[:, 0] - 1)
            each = (Restriction("spare", self._formula(least - slopes[0])),)
        stiffness = problem.beta * frame.unit**2 / frame.energy / size
        plain = PairwiseProblem(
            names=tuple(f"d_{name}" for name in problem.names),
            weights=problem.alpha * shares.mean() / frame.energy / size,
            rent_weight=0.0,
            surplus=self._formula(surplus),
            mimicking=self._formula(gain),
            pairs=Pairs(size),
            outside=self._values(problem.lower),
            lower=lower,
            upper=upper,
            each=each,
            average=(),
            start=np.clip(position, lower + margin, upper - margin),
            position=position,
            convex=problem.convex,
            fit=Fit(stiffness, self._values(problem.target), self._values(problem.upper)),
        )
        self.pairwise = self._with_levels(plain, bend, steps) if bend else plain

    def _with_levels(
        self, plain: PairwiseProblem, bend: Perturbation, steps: list[sympy.Expr]
    ) -> PairwiseProblem:
        frame = self._problem.frame
        ratio = self._level_unit / self._problem.frame.unit
        *slopes, level = self._variables
        tilt = [self._column(t) for t in (bend.tilt * frame.widths * ratio).T]
        f = (bend.f - bend.f.mean()) * ratio
        rise = self._column(f, of_mimicker=True) - self._column(f)
        divergence = rise - sum(t * step for t, step in zip(tilt, steps, strict=True))
        parts = zip(frame.y.tolist(), self._slope_unit.tolist(), slopes, tilt, strict=True)
        y = [centre + unit * (q - level * t) for centre, unit, q, t in parts]
        g = bend.g.expr.xreplace(dict(zip(bend.g.variables, y, strict=True)))
        shortfall = (g - frame.level) / self._level_unit - level

        def widened(table: Array, value: float) -> Array:
            return np.column_stack([table, np.full(len(table), value)])

        return replace(
            plain,
            names=(*plain.names, "level"),
            mimicking=self._formula(plain.mimicking.expr + level * divergence),
            each=(Restriction("level", self._formula(shortfall)),),
            lower=widened(plain.lower, -1 - frame.level / self._level_unit),
            upper=widened(plain.upper, np.inf),
            start=widened(plain.start, 1.0),
        )

    def _formula(self, expr: Any) -> Formula:
        return Formula(expr, self._variables, self._data)

    @classmethod
    def unscaled(cls, problem: ProjectionProblem) -> PairwiseProblem:
        zeros = np.zeros_like(problem.points)
        width = len(problem.names)
        frame = Frame(zeros[:, 0], zeros, zeros[0], 0.0, 1.0, np.ones(width), 1.0)
        return cls(replace(problem, frame=frame)).pairwise

    def _column(self, values: Array, of_mimicker: bool = False) -> sympy.Symbol:
        symbol = sympy.Symbol(f"c{len(self._data)}", real=True)
        self._data[symbol] = Column(np.ascontiguousarray(values), of_mimicker)
        return symbol

    def _values(self, values: Array) -> Array:
        return (values - self._problem.frame.values) / self._problem.frame.unit

    def _slopes(self, slopes: Array) -> Array:
        return (slopes - self._problem.frame.slopes) / self._slope_unit

    def menu(self, values: Array, slopes: Array, levels: Array) -> tuple[Array, Array]:
        """Return the allocation and the rents."""
        y = self._slopes(slopes)
        if self._problem.perturbation:
            y = np.column_stack([y, (levels - self._problem.frame.level) / self._level_unit])
        return y, self._values(values)

    def restored(self, answers: Iterable[Answer]) -> Iterator[Answer]:
        return (self.restore(a) if isinstance(a, PairwiseAnswer) else a for a in answers)

    def restore(self, answer: PairwiseAnswer) -> ProjectionAnswer:
        frame, width = self._problem.frame, len(self._problem.names)
        return ProjectionAnswer(
            native_status=answer.native_status,
            iterations=answer.iterations,
            values=frame.values + frame.unit * answer.rents,
            slopes=frame.slopes + self._slope_unit * answer.allocation[:, :width],
            owner=answer.owner,
            mimicker=answer.mimicker,
            flow=answer.flow * frame.energy / frame.unit,
        )
