"""The ``Screening`` model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from screenlang_backends.records import Answer, Array
from screenlang_backends.reuse import shelf
from screenlang_backends.screening.problem import ScreeningAnswer, ScreeningProblem

from .._constraints import Constraint, without_incentives
from .._errors import UnboundedError, counted, listing, quoted
from .._model import Model
from .._tables import per_row
from .._variables import Real
from . import diagnosis
from .check import check
from .compile import Compiled, compile_statement
from .latex import mathematics
from .rents import implement
from .solution import ScreeningSolution
from .statement import Statement
from .tidy import tidy

_SMALL = 20_000  # Pairs that a general solver gets through in seconds.


class Screening(Model[ScreeningSolution]):
    """A principal offers a menu to agents who know their own types.

    With allocations y and rents U, the model is::

        maximise    Σ_i weights[i] · (surplus(t_i, y_i) − rent_weight · U_i)
        subject to  U_i − U_j ≥ utility(t_i, y_j) − utility(t_j, y_j)     (IC)
                    U_i ≥ outside(t_i)                                    (IR)

    ``types`` is a table with a row per type. ``weights`` is an array, a column's name or a function
    of the type, and is scaled to sum to 1. ``utility(t, y)`` is before the price. The surplus is
    utility less ``cost(t, y)``, or is given as ``surplus(t, y)``. ``constraints`` defaults to
    ``[sl.IC(), sl.IR()]``. See Carlier, Dupuis, Rochet and Thanassoulis (2024), where the weights
    are f and ``rent_weight`` is λ.

    >>> model = sl.Screening(
    ...     types=sl.grid(taste=[2, 3]),
    ...     allocation={"quality": sl.Real(0)},
    ...     utility=lambda t, y: t.taste * y.quality,
    ...     cost=lambda t, y: y.quality**2 / 2,
    ... )
    >>> model.solve().table.round(4)
       taste  weight  quality  rent  price
    0      2     0.5      1.0   0.0    2.0
    1      3     0.5      3.0   1.0    8.0
    """

    _family = "screening"
    _statement: Statement
    _compiled: Compiled

    def __init__(
        self,
        *,
        types: pd.DataFrame,
        weights: Any = None,
        allocation: Mapping[str, Real],
        utility: Callable[[Any, Any], Any] | None = None,
        cost: Callable[[Any, Any], Any] | None = None,
        surplus: Callable[[Any, Any], Any] | None = None,
        constraints: Iterable[Constraint] | None = None,
        rent_weight: float = 1.0,
    ) -> None:
        statement = Statement(
            types=types,
            weights=weights,
            allocation=allocation,
            utility=utility,
            cost=cost,
            surplus=surplus,
            constraints=constraints,
            rent_weight=rent_weight,
        )
        vars(self).update(_statement=statement, _arguments=statement.arguments)
        with np.errstate(all="ignore"):
            vars(self)["_compiled"] = compile_statement(statement)

    @property
    def types(self) -> pd.DataFrame:
        """A copy of the table of types."""
        return self._statement.table.copy()

    def first_best(self) -> Screening:
        """Return the same model with types observable: without its incentive constraints.

        >>> model.first_best().solve().table.quality.round(4).tolist()
        [2.0, 3.0]
        """
        return self.replace(constraints=without_incentives(self._arguments["constraints"]))

    def implement(self, allocation: Any) -> Array:
        """Return the least rents with which every type takes its row of ``allocation``.

        ``allocation`` is a table or dictionary with the allocation's columns, or an array with a
        row per type. If no prices would do, ``InfeasibleError.cycle`` lists types that would gain
        by swapping. Only ``IC`` and ``IR`` count here; without ``IR``, rents start from zero.

        >>> model.implement({"quality": [2, 3]}).round(4)
        array([0., 2.])
        """
        with np.errstate(all="ignore"):
            return implement(self._compiled, allocation)

    def __repr__(self) -> str:
        statement = self._statement
        return f"Screening({counted(statement.size, 'type')}, allocation {list(statement.names)})"

    def _repr_latex_(self) -> str:
        return mathematics(self._statement)

    @property
    def _problem(self) -> ScreeningProblem:
        return self._compiled.problem

    def _automatic(self) -> list[str]:
        names = ["interior"]
        # From the last point's basis, a small linear program takes only a few pivots.
        if shelf.get() is not None and self._statement.size <= 400 and self._problem.linear:
            names.insert(0, "simplex")
        if self._statement.pairs.count <= _SMALL:
            names += ["cvxpy:clarabel", "pyomo:pounce"]
        return names

    def _judge(self, answer: Answer, tol: float) -> ScreeningSolution:
        found = tidy(self._compiled, answer if isinstance(answer, ScreeningAnswer) else None, tol)
        verdict = check(self._compiled, found, tol)
        return ScreeningSolution(
            objective=verdict.objective,
            certificate=verdict.certificate,
            _model=self,
            _answer=found,
            _temptation=verdict.temptation,
            _tol=tol,
        )

    def _adopt(self, answer: Any, candidate: Any) -> Answer:
        table, names = self._statement.table, self._statement.names
        y = np.column_stack([per_row(candidate[name], table, name) for name in names])
        return self._compiled.adopt(answer, y, per_row(candidate["rent"], table, "rent"))

    def _diagnose(self, time_left: float, failed: bool) -> None:
        compiled, statement = self._compiled, self._statement
        if statement.outside is None and statement.rent_weight > 0:
            raise UnboundedError(
                "Nothing stops the principal from raising every price without limit. "
                "Add sl.IR() to the constraints."
            )
        if failed:
            if statement.pairs.count and (statement.each or statement.average):
                diagnosis.refuse_if_infeasible(self.first_best()._compiled, time_left)
            diagnosis.refuse_if_infeasible(compiled, time_left)
        # A surplus that ran away in the survey is tested before solving, and any other after.
        if failed != compiled.survey.escapes:
            diagnosis.refuse_if_unbounded(self, time_left)

    def _explanation(self) -> list[str]:
        compiled, statement, problem = self._compiled, self._statement, self._compiled.natural
        pairs = statement.pairs.count
        shape = "linear" if problem.linear else "convex"
        names = quoted(statement.names)
        lines = [
            f"Screening of {counted(statement.size, 'type')}, each allocated {names}.",
            f"There are {counted(pairs, 'incentive constraint')}, "
            f"{len(statement.each)} Each and {len(statement.average)} Average.",
        ]
        for k, change in compiled.changes.items():
            shown = str(change.forward).replace(change.old.name, statement.names[k])
            lines.append(
                f"The gain from mimicking is linear in {shown}, "
                f"which replaces {statement.names[k]}."
            )
        if compiled.obstacle is None:
            lines.append(
                f"The model is {shape}, so an answer can be certified as globally optimal."
            )
        elif compiled.perturbed:
            lines.append(
                "Utility has the form x·y + f(x)g(y), with g convex. The answer is certified as "
                "globally optimal where each type's Lagrangian can be shown to peak there."
            )
        else:
            lines.append(
                f"The model is not known to be convex: {compiled.obstacle}. "
                'The best status is "stationary".'
            )
        first, *spares = self._automatic()
        lines.append(
            f'"auto" picks {first}, which keeps only the incentive constraints that come near to '
            "binding, and is the fastest."
        )
        if spares:
            lines.append(f"If that fails the check, it tries {listing(spares)}, where usable.")
        return lines

    def _to_cvxpy(self) -> Any:
        from screenlang_backends.screening.cvxpy_model import export

        return export(self._compiled.export)

    def _to_pyomo(self) -> Any:
        from screenlang_backends.screening.pyomo_model import export

        return export(self._compiled.export)
