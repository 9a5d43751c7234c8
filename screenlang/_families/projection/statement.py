"""A projection's arguments, validated and turned into the problem record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from screenlang._algebra.jets import differentiate
from screenlang._algebra.symbolic import Translator
from screenlang._algebra.tape import CHOICE, TYPE
from screenlang._algebra.tracing import Scope, require_signature
from screenlang._core.errors import ModelError, not_finite, quote, quoted
from screenlang._core.model import snapshot
from screenlang._core.numbers import first_true, real_array
from screenlang._core.tables import as_table, in_row_order, name_row, per_row
from screenlang_backends.families.projection.problem import ProjectionProblem
from screenlang_backends.runtime.records import Array

from .coupling import Coupling, Perturbed
from .frame import lowered_ceiling, nearest_frame, widths_of

MOST_POINTS, MOST_AXES = 100_000, 20


class Statement:
    """``problem`` is what the user asked. ``posed`` has the same solution, and is solved."""

    def __init__(self, **given: Any) -> None:
        self.table = _as_points(given["points"])
        self.columns = list(self.table)
        points = np.column_stack([self._coordinates(name) for name in self.columns])
        self.coupling = Coupling(given["b"], points, self.name)
        target = self._finite(self._numbers(given["target"], "target"), "target")
        beta = self._weights(given["value_weight"], "value_weight")
        alpha = self._weights(given["gradient_weight"], "gradient_weight")
        if not (alpha.any() or beta.any()):
            raise ModelError("value_weight and gradient_weight are both zero. Make one positive.")
        gradient = self._gradient(given, needed=bool(alpha.any()))
        lower, upper = self._bounds(given, target)
        box = self._slope_bounds(given)

        enveloping = not alpha.any() and (upper <= target).all() and self._slopes_travel(box)
        ceiling = np.maximum(lowered_ceiling(points, upper), lower) if enveloping else upper
        self.lowered = bool((ceiling < upper).any())
        aim = ceiling if self.lowered else target
        frame = nearest_frame(self.coupling, aim, gradient, alpha, beta, (lower, ceiling), box)
        self.problem = self.posed = ProjectionProblem(
            names=tuple(map(str, self.columns)),
            points=points,
            target=target,
            gradient=gradient,
            alpha=alpha,
            beta=beta,
            lower=lower,
            upper=upper,
            slope_lower=box[0],
            slope_upper=box[1],
            perturbation=self.coupling.perturbation,
            convex=self.coupling.convex,
            frame=frame,
        )
        # One function under the target is highest everywhere, so any higher target leads to it too.
        # That pulls on the points of contact, whose values would otherwise be known only to √tol.
        if enveloping:
            self.posed = replace(self.problem, target=aim + frame.unit, upper=ceiling)
        b = given["b"] and Perturbed(self.coupling.f, self.coupling.g)
        frozen = {"points": self.table, "b": b}
        self.arguments = {k: frozen[k] if k in frozen else snapshot(v) for k, v in given.items()}

    @property
    def kind(self) -> str:
        return "b-convex" if self.coupling.perturbation else "convex"

    @property
    def flattens(self) -> bool:
        """Whether slopes are pulled to zero for want of a gradient."""
        unstated = self.arguments["gradient"] is None and not self.problem.gradient.any()
        return unstated and bool(self.problem.alpha.any())

    def name(self, row: int) -> str:
        return name_row(self.table, row)

    def _slopes_travel(self, box: tuple[Array, Array]) -> bool:
        """Whether a supporting function that one point's box allows is allowed at every point."""
        if self.coupling.perturbation:
            return bool(np.isinf(box).all())
        return all((ends == ends[0]).all() for ends in box)

    def _coordinates(self, name: Any) -> Array:
        what = f"Column {quote(name)}"
        return self._finite(real_array(self.table[name], what), what)

    def _finite(
        self, values: Array, what: str, remedy: str = "Fill it in, or drop the point"
    ) -> Array:
        if (row := first_true(~np.isfinite(values))) is not None:
            raise ModelError(
                f"{what} is {not_finite(values[row])} at point {self.name(row)}. {remedy}."
            )
        return values

    def _numbers(self, given: Any, what: str, table: pd.DataFrame | None = None) -> Array:
        table = self.table if table is None else table
        if callable(given):
            require_signature(given, what, "p")
            scope = Scope(table, ())
            given = scope.evaluate(scope.trace(given, what, (TYPE,)).term)
        return per_row(given, table, what, "point")

    def _weights(self, given: Any, what: str) -> Array:
        weights = self._finite(self._numbers(given, what), what)
        if (row := first_true(weights < 0)) is not None:
            raise ModelError(
                f"{what} is {weights[row]:g} at point {self.name(row)}. "
                "Give a weight of at least 0."
            )
        return weights

    def _vectors(self, given: Any, what: str, default: float) -> Array:
        """Read a number, a number per axis, a table of points by axes, or a mapping by column."""
        shape = self.table.shape
        if callable(given):
            if shape[1] > 1:
                raise ModelError(
                    f"{what} is one function, for {shape[1]} axes. "
                    f"Give one for each, as in {{{quote(self.columns[0])}: lambda p: ...}}."
                )
            given = {self.columns[0]: given}
        if isinstance(given, pd.Series) and self._labels_axes(given.index):
            given = given.to_dict()
        if isinstance(given, Mapping | pd.DataFrame):
            named = {key: given[key] for key in given}
            by_column = [named.pop(c, named.pop(f"d_{c}", default)) for c in self.columns]
            if strays := list(named):
                raise ModelError(
                    f"{what} has the column {quote(strays[0])}. Use {quoted(self.columns)}."
                )
            return np.column_stack([self._numbers(values, what) for values in by_column])
        given = in_row_order(given, self.table, what, "points") if shape[1] == 1 else given
        array = real_array(default if given is None else given, what)
        array = array[:, None] if shape[1] == 1 and array.ndim == 1 else array
        if array.shape not in ((), shape[1:], (1, 1), shape):
            raise ModelError(
                f"{what} has shape {array.shape}. "
                f"Give a number for each axis, or a table of shape {shape}."
            )
        return array + np.zeros(shape)

    def _labels_axes(self, labels: pd.Index) -> bool:
        """Tell a Series with a value for each axis by name from one by position, or by point."""
        width = len(self.columns)
        by_position = labels.equals(pd.RangeIndex(width))
        return list(labels) == self.columns or (width > 1 and not by_position)

    def _gradient(self, given: dict[str, Any], needed: bool) -> Array:
        if given["gradient"] is None and callable(given["target"]) and needed:
            gradient = self._derived(given["target"])
        else:
            gradient = self._vectors(given["gradient"], "gradient", 0.0)
        remedy = "Pass gradient= with a number there"
        self._finite(gradient.sum(axis=1), "The target's gradient", remedy)
        return gradient

    def _derived(self, target: Any) -> Array:
        """Differentiate the target exactly if it is a formula, and else by central differences."""
        points = self.coupling.points
        scope = Scope(self.table, self.columns)
        try:
            term = scope.trace(target, "target", (CHOICE,)).term
            Translator(scope).formula(term, "target")
        except ModelError:
            steps = np.diag(1e-6 * widths_of(points))
            ends = [
                [self._numbers(target, "target", self.table + side * step) for step in steps]
                for side in (1, -1)
            ]
            return np.subtract(ends[0], ends[1]).T / (2 * steps.diagonal())

        def traced(*x: Any) -> Any:
            return scope.evaluate(term, dict(zip(self.columns, x, strict=True)))

        return differentiate(traced, *points.T)[1].T.copy()

    def _bounds(self, given: dict[str, Any], target: Array) -> tuple[Array, Array]:
        lower, upper, fixed = (
            self._numbers(default if given[name] is None else given[name], name)
            for name, default in (("lower", -np.inf), ("upper", np.inf), ("fixed", 0.0))
        )
        if not np.isin(fixed, (0, 1)).all():
            raise ModelError("fixed is not a mask. Give True or False for each point.")
        self._require_room(lower, upper, "The value")
        lower = np.where(fixed, np.maximum(lower, target), lower)
        upper = np.where(fixed, np.minimum(upper, target), upper)
        self._require_room(lower, upper, "The fixed value")
        return lower, upper

    def _slope_bounds(self, given: dict[str, Any]) -> tuple[Array, Array]:
        lower = self._vectors(given["slope_lower"], "slope_lower", -np.inf)
        upper = self._vectors(given["slope_upper"], "slope_upper", np.inf)
        for k, column in enumerate(self.columns):
            self._require_room(lower[:, k], upper[:, k], f"The slope in {quote(column)}")
        return lower, upper

    def _require_room(self, lower: Array, upper: Array, what: str) -> None:
        room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if (row := first_true(~room)) is not None:
            raise ModelError(
                f"{what} at point {self.name(row)} would have to be at least {lower[row]:g} and at "
                f"most {upper[row]:g}. Correct the bounds, with an infinity where there is none."
            )


def _as_points(given: Any) -> pd.DataFrame:
    unnamed = isinstance(given, pd.Series) and given.name is None
    if unnamed or isinstance(given, pd.Index):
        given = given.to_frame(name="x") if unnamed else given.to_numpy()
    if isinstance(given, np.ndarray | list | tuple | range):
        array = real_array(given, "points")
        if array.ndim == 1:
            given = {"x": array}
        elif array.ndim == 2:
            given = {f"x{k + 1}": x for k, x in enumerate(array.T)}
    table = as_table(given, "points", MOST_POINTS)
    if table.shape[1] > MOST_AXES:
        raise ModelError(
            f"points has {table.shape[1]} columns, and the limit is {MOST_AXES}. "
            "Keep only the coordinates."
        )
    for taken in ("value", *(f"d_{name}" for name in table)):
        if taken in table:
            raise ModelError(
                f"points has a column {quote(taken)}, which the solution's table needs. "
                "Drop it, or rename it."
            )
    return table
