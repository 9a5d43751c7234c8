"""The ``Bargaining`` model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from screenlang._algebra import latex
from screenlang._algebra.tape import CHOICE
from screenlang._core.errors import counted
from screenlang._core.model import Model
from screenlang._core.solution import Certificate
from screenlang._core.variables import Real
from screenlang._shared.pairwise.program import Outcome, Program
from screenlang_backends.engines.pairwise.problem import PairwiseProblem
from screenlang_backends.runtime.deadline import unhurried_property
from screenlang_backends.runtime.records import Answer

from . import programs
from .solution import BargainingSolution
from .statement import Statement


class Bargaining(Model[BargainingSolution]):
    """Players choose a point x of a convex set by Nash bargaining::

        maximise    Σ_players power · log(utility(x) − disagreement)
        subject to  every condition in feasible

    ``players`` maps names to concave utilities. ``disagreement`` (0 by default) and ``power`` (1)
    map names to numbers.

    >>> model = sl.Bargaining(
    ...     variables={"wage": sl.Real(0), "profit": sl.Real(0)},
    ...     feasible=[lambda x: x.wage + x.profit <= 1],
    ...     players={"union": lambda x: np.sqrt(x.wage), "firm": lambda x: x.profit},
    ... )
    >>> print(round(model.solve().values["wage"], 6))
    0.333333
    """

    _family = "bargaining"
    _statement: Statement
    _rough: programs.Frame

    def __init__(
        self,
        *,
        variables: Mapping[str, Real],
        feasible: Iterable[Callable[[Any], Any]] = (),
        players: Mapping[Any, Callable[[Any], Any]],
        disagreement: Any = None,
        power: Any = None,
    ) -> None:
        statement = Statement(variables, feasible, players, disagreement, power)
        vars(self).update(
            _statement=statement,
            _arguments=statement.arguments,
            _rough=programs.rough_frame(statement),
        )

    def __repr__(self) -> str:
        statement = self._statement
        return f"Bargaining({list(statement.players)} over {list(statement.variables)})"

    def _repr_latex_(self) -> str:
        statement, plain = self._statement, {CHOICE: ""}
        terms = []
        for k, utility in enumerate(statement.players.values()):
            power = "" if statement.power[k] == 1 else latex.number(statement.power[k]) + r"\,"
            gain = latex.formula(utility.term - statement.disagreement[k], plain)
            terms.append(rf"{power}\log\left({gain}\right)")
        rows = [latex.comparison(condition.term, plain) for condition in statement.feasible]
        rows += [
            latex.between(variable, latex.name(name), plain)
            for name, variable in statement.variables.items()
        ]
        return latex.program(" + ".join(terms), rows)

    @unhurried_property
    def _frame(self) -> programs.Frame:
        with np.errstate(all="ignore"):
            return programs.fair_frame(self._statement, self._rough)

    @unhurried_property
    def _program(self) -> Program[Outcome]:
        return programs.nash_program(self._statement, self._frame)

    @property
    def _problem(self) -> PairwiseProblem:
        return self._program._problem

    def _automatic(self) -> list[str]:
        return ["interior", "cvxpy:clarabel", "pyomo:pounce"]

    def _judge(self, answer: Answer, tol: float) -> BargainingSolution:
        statement = self._statement
        found = self._program._judge(answer, tol)
        point = found._answer.allocation[0, : len(statement.variables)]
        total = float(statement.power.sum())
        gains = statement.utilities(point) - statement.disagreement
        objective = float(statement.power @ np.log(gains))
        inner = found.certificate
        certificate = Certificate(
            violation=inner.violation if np.isfinite(objective) else np.inf,
            bound=inner.bound,
            gap=None if inner.bound is None else abs(inner.bound - objective) / total,
            residual=None if inner.residual is None else inner.residual * inner.scale / total,
            scale=total,
        )
        return BargainingSolution(
            objective=objective,
            certificate=certificate,
            _statement=statement,
            _frame=self._frame,
            _point=point,
        )

    def _adopt(self, answer: Any, candidate: Any) -> Answer:
        statement = self._statement
        point = np.array([candidate[name] for name in statement.variables], float)
        gains = (statement.utilities(point) - statement.disagreement) / self._frame.gain
        return self._program._compiled.adopt(answer, np.r_[point, gains][None], np.zeros(1))

    def _diagnose(self, failed: bool) -> None:
        # A utility that ran away in the first search is tested before solving, and any other after.
        if failed != self._rough.escapes:
            programs.refuse_if_unbounded(self._statement)

    def _explanation(self) -> list[str]:
        statement = self._statement
        if self._problem.convex:
            shape = (
                "The set is convex and the utilities are concave, "
                "so an answer can be certified as globally optimal."
            )
        else:
            shape = (
                "The set is not provably convex, or a utility is not provably concave. "
                'The best status is "stationary".'
            )
        return [
            f"A bargain among {counted(len(statement.players), 'player')} "
            f"over {counted(len(statement.variables), 'variable')}, "
            f"with {counted(len(statement.feasible), 'condition')}.",
            shape,
            '"auto" picks interior, which needs nothing loaded or compiled for so small a program.',
        ]

    def _exported(self) -> PairwiseProblem:
        problem, statement = self._program._compiled.export, self._statement
        names = [*statement.variables, *(f"gain of {name}" for name in statement.players)]
        return replace(problem, names=(*names, *problem.names[len(names) :]))

    def _to_cvxpy(self) -> Any:
        from screenlang_backends.engines.pairwise.cvxpy_model import export

        return export(self._exported())

    def _to_pyomo(self) -> Any:
        from screenlang_backends.engines.pairwise.pyomo_model import export

        return export(self._exported())
