"""The ``Projection`` model, and ``envelope``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from screenlang._algebra import latex
from screenlang._core.errors import ModelError, counted
from screenlang._core.model import Model
from screenlang._core.numbers import real_number
from screenlang._core.tables import per_row
from screenlang_backends.families.projection.lift import Lift
from screenlang_backends.families.projection.problem import ProjectionAnswer, ProjectionProblem
from screenlang_backends.runtime.records import Answer

from .check import check
from .coupling import Perturbed
from .diagnosis import refuse_if_infeasible
from .solution import ProjectionSolution
from .statement import Statement


class Projection(Model[ProjectionSolution]):
    """The convex or b-convex function nearest to a target, with values u and slopes q at points x.

    The model is::

        minimise    mean of value_weight (u − target)² / 2 + gradient_weight ‖q − gradient‖² / 2
        subject to  u[i] − u[j] ≥ b(x[i], y[j]) − b(x[j], y[j]), where ∇ₓ b(x[j], y[j]) = q[j]

    ``target``, the weights, ``lower``, ``upper`` and the mask ``fixed`` are numbers, arrays, or
    functions of a point. ``gradient_weight=0`` gives convex regression.

    >>> model = sl.Projection(points=sl.grid(x=[0, 1, 2]), target=[0, 3, 0], gradient_weight=0)
    >>> model.solve().table.value.round(4).tolist()
    [1.0, 1.0, 1.0]
    """

    _family = "projection"
    _statement: Statement

    def __init__(
        self,
        *,
        points: Any,
        target: Any,
        gradient: Any = None,
        value_weight: Any = 1.0,
        gradient_weight: Any = 1.0,
        b: Perturbed | None = None,
        lower: Any = None,
        upper: Any = None,
        fixed: Any = None,
        slope_lower: Any = None,
        slope_upper: Any = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        with np.errstate(all="ignore"):
            statement = Statement(**given)
        vars(self).update(_statement=statement, _arguments=statement.arguments)

    def __repr__(self) -> str:
        size, width = self._problem.points.shape
        return f"Projection({counted(size, 'point')} in {counted(width, 'dimension')})"

    def _repr_latex_(self) -> str:
        problem = self._problem
        bend = r" + D_f(x_i, x_j) \, g_b(x_j, q_j)" if problem.perturbation else ""
        rows = [rf"u_i - u_j \ge (x_i - x_j) \cdot q_j{bend}"]
        if np.isfinite([problem.lower, problem.upper]).any():
            rows.append(r"\underline u_j \le u_j \le \overline u_j")
        if np.isfinite([problem.slope_lower, problem.slope_upper]).any():
            rows.append(r"\underline q_j \le q_j \le \overline q_j")
        size = len(problem.points)
        misses = r"\beta_j (u_j - u^0_j)^2 + \alpha_j \lVert q_j - q^0_j \rVert^2"
        return latex.program(rf"\frac{{1}}{{{2 * size}}} \sum_j \left({misses}\right)", rows, "min")

    @property
    def _problem(self) -> ProjectionProblem:
        return self._statement.posed

    def _automatic(self) -> list[str]:
        return ["interior", "cvxpy:clarabel"] if len(self._problem.points) <= 200 else ["interior"]

    def _judge(self, answer: Answer, tol: float) -> ProjectionSolution:
        problem, none = self._statement.problem, np.empty(0, np.int64)
        if not isinstance(answer, ProjectionAnswer):
            answer = ProjectionAnswer(
                native_status="",
                values=np.nan * problem.target,
                slopes=np.nan * problem.gradient,
                owner=none,
                mimicker=none,
                flow=np.empty(0),
            )
        values = np.clip(answer.values, problem.lower, problem.upper)
        slopes = np.clip(answer.slopes, problem.slope_lower, problem.slope_upper)
        return ProjectionSolution(
            objective=problem.distance(values, slopes),
            certificate=check(self._statement, replace(answer, values=values, slopes=slopes), tol),
            _statement=self._statement,
            _values=values,
            _slopes=slopes,
        )

    def _adopt(self, answer: Any, candidate: Any) -> Answer:
        table = self._statement.table
        values = per_row(candidate["value"], table, "value", "point")
        slopes = [per_row(candidate[f"d_{c}"], table, f"d_{c}", "point") for c in table]
        return replace(answer, values=values, slopes=np.column_stack(slopes))

    def _diagnose(self, failed: bool) -> None:
        if failed:
            refuse_if_infeasible(self._statement)

    def _explanation(self) -> list[str]:
        size = len(self._problem.points)
        outlook = "The model is convex, so an answer can be certified as globally optimal."
        if not self._problem.convex:
            outlook = 'g is not provably convex, so the best status is "stationary".'
        return [
            f"Projection on {self._statement.kind} functions at {counted(size, 'point')}, "
            f"with {counted(size * (size - 1), 'constraint')}.",
            outlook,
            '"auto" picks interior, which keeps only the constraints that come near to binding.',
        ]

    def _to_cvxpy(self) -> Any:
        import cvxpy as cp

        from screenlang_backends.engines.pairwise.cvxpy_model import export

        lifted = export(Lift.unscaled(self._statement.problem))
        return cp.Problem(cp.Minimize(-lifted.objective.expr), lifted.constraints)

    def _to_pyomo(self) -> Any:
        import pyomo.environ as pyo

        from screenlang_backends.engines.pairwise.pyomo_model import export

        lifted = export(Lift.unscaled(self._statement.problem))
        lifted.objective.expr = -lifted.objective.expr
        lifted.objective.sense = pyo.minimize
        return lifted


def envelope(
    points: Any, values: Any, b: Perturbed | None = None, *, epsilon: float = 0.0
) -> Projection:
    """Return the model of the highest convex or b-convex function that is nowhere above ``values``.

    ``epsilon`` puts that weight on small slopes, which the ``dykstra`` backend needs.

    >>> sl.envelope(sl.grid(x=[0, 1, 2]), [1, 4, 3]).solve().table.value.round(6).tolist()
    [1.0, 2.0, 3.0]
    """
    if real_number(epsilon, "epsilon") < 0:
        raise ModelError(
            f"epsilon is {epsilon:g}. Give a small positive number, or 0 for the exact envelope."
        )
    return Projection(
        points=points, target=values, gradient=0.0, gradient_weight=epsilon, b=b, upper=values
    )
