"""A projection's arguments, validated and turned into the problem record."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from screenlang_backends.projection.problem import Frame, ProjectionProblem
from screenlang_backends.records import Array

from .._algebra.jets import Jet
from .._algebra.symbolic import Translator
from .._algebra.tape import CHOICE, TYPE
from .._algebra.tracing import Scope, require_signature
from .._errors import ModelError, listing, quote
from .._numbers import real_array
from .._tables import as_table, in_row_order, name_row, per_row
from .coupling import Coupling, Perturbed

MOST_POINTS, MOST_AXES = 100_000, 20
_MOST_HULL_WORK = 100_000_000


class Statement:
    """``problem`` is what the user asked. ``posed`` has the same solution, and is solved."""

    def __init__(self, **given: Any) -> None:
        self.table = _as_points(given["points"])
        self.columns = list(self.table)
        points = np.column_stack(
            [
                self._finite(real_array(self.table[c], f"Column {quote(c)}"), f"Column {quote(c)}")
                for c in self.columns
            ]
        )
        self.coupling = Coupling(given["b"], points, self.name)
        target = self._finite(self._numbers(given["target"], "target"), "target")
        beta, alpha = (
            self._weights(given[name], name) for name in ("value_weight", "gradient_weight")
        )
        if not (alpha.any() or beta.any()):
            raise ModelError("value_weight and gradient_weight are both zero. Make one positive.")
        derive = given["gradient"] is None and callable(given["target"]) and alpha.any()
        gradient = (
            self._derived(given["target"])
            if derive
            else self._vectors(given["gradient"], "gradient", 0.0)
        )
        self._finite(
            gradient.sum(axis=1), "The target's gradient", "Pass gradient= with a number there"
        )
        lower, upper = self._bounds(given, target)
        slope_lower, slope_upper = (
            self._vectors(given["slope_lower"], "slope_lower", -np.inf),
            self._vectors(given["slope_upper"], "slope_upper", np.inf),
        )
        for k, column in enumerate(self.columns):
            self._require_room(
                slope_lower[:, k], slope_upper[:, k], f"The slope in {quote(column)}"
            )
        parts: dict[str, Any] = {
            "target": target,
            "gradient": gradient,
            "alpha": alpha,
            "beta": beta,
            "lower": lower,
            "upper": upper,
            "slope_lower": slope_lower,
            "slope_upper": slope_upper,
        }
        enveloping = not alpha.any() and (upper <= target).all()
        ceiling = np.maximum(_ceiling(points, upper), lower) if enveloping else upper
        self.lowered = bool((ceiling < upper).any())
        aim = ceiling if self.lowered else target
        frame = _frame(
            self.coupling, aim, gradient, alpha, beta, (lower, ceiling), (slope_lower, slope_upper)
        )
        self.problem = self.posed = ProjectionProblem(
            names=tuple(map(str, self.columns)),
            points=points,
            perturbation=self.coupling.perturbation,
            convex=self.coupling.convex,
            frame=frame,
            **parts,
        )
        # One function under the target is highest everywhere, so any higher target leads to it too.
        # That pulls on the points of contact, whose values would otherwise be known only to √tol.
        if enveloping:
            self.posed = replace(self.problem, target=aim + frame.unit, upper=ceiling)
        b = given["b"] and Perturbed(self.coupling.f, self.coupling.g)
        self.arguments = (
            given
            | {"points": self.table, "b": b}
            | {
                name: value.copy()
                for name, value in given.items()
                if isinstance(value, np.ndarray | pd.Series | list | dict) and name != "points"
            }
        )

    def name(self, row: int) -> str:
        return name_row(self.table, row)

    def _finite(
        self, values: Array, what: str, remedy: str = "Fill it in, or drop the point"
    ) -> Array:
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ModelError(
                f"{what} is {'NaN' if np.isnan(values[row]) else 'infinite'} at point "
                f"{self.name(row)}. {remedy}."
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
        for row in np.flatnonzero(weights < 0)[:1]:
            raise ModelError(
                f"{what} is {weights[row]:g} at point {self.name(row)}. Give a weight of at least "
                "0."
            )
        return weights

    def _vectors(self, given: Any, what: str, default: float) -> Array:
        """Read a number, a number per axis, a table of points by axes, or a mapping by column."""
        shape = self.table.shape
        if callable(given):
            if shape[1] > 1:
                raise ModelError(
                    f"{what} is one function, for {shape[1]} axes. Give one for each, as in "
                    f"{{{quote(self.columns[0])}: lambda p: ...}}."
                )
            given = {self.columns[0]: given}
        if isinstance(given, pd.Series) and (
            (shape[1] > 1 and not given.index.equals(pd.RangeIndex(shape[1])))
            or list(given.index) == self.columns
        ):
            given = given.to_dict()
        if isinstance(given, Mapping | pd.DataFrame):
            named = {key: given[key] for key in given}
            by_column = [named.pop(c, named.pop(f"d_{c}", default)) for c in self.columns]
            for stray in named:
                raise ModelError(
                    f"{what} has the column {quote(stray)}. Use "
                    f"{listing([quote(c) for c in self.columns])}."
                )
            return np.column_stack([self._numbers(values, what) for values in by_column])
        given = in_row_order(given, self.table, what, "points") if shape[1] == 1 else given
        array = real_array(default if given is None else given, what)
        array = array[:, None] if shape[1] == 1 and array.ndim == 1 else array
        if array.shape not in ((), shape[1:], (1, 1), shape):
            raise ModelError(
                f"{what} has shape {array.shape}. Give a number for each axis, or a table of shape "
                f"{shape}."
            )
        return array + np.zeros(shape)

    def _derived(self, target: Any) -> Array:
        """Differentiate the target exactly if it is a formula, and else by central differences."""
        points, scope = self.coupling.points, Scope(self.table, self.columns)
        try:
            term = scope.trace(target, "target", (CHOICE,)).term
            Translator(scope).formula(term, "target")
        except ModelError:
            steps = np.diag(1e-6 * _widths(points))
            ends = [
                [self._numbers(target, "target", self.table + side * step) for step in steps]
                for side in (1, -1)
            ]
            return np.subtract(ends[0], ends[1]).T / (2 * steps.diagonal())
        axes = np.eye(len(self.columns))[:, :, None]
        found = scope.evaluate(
            term,
            {
                c: Jet(x, axis, None)
                for c, x, axis in zip(self.columns, points.T, axes, strict=True)
            },
        )
        return (found.gradient.T if isinstance(found, Jet) else 0.0) + np.zeros(points.shape)

    def _bounds(self, given: dict[str, Any], target: Array) -> tuple[Array, Array]:
        lower, upper, fixed = (
            self._numbers(default if given[name] is None else given[name], name)
            for name, default in (("lower", -np.inf), ("upper", np.inf), ("fixed", 0.0))
        )
        if not np.isin(fixed, (0, 1)).all():
            raise ModelError("fixed is not a mask. Give True or False for each point.")
        self._require_room(lower, upper, "The value")
        lower, upper = (
            np.where(fixed, np.maximum(lower, target), lower),
            np.where(fixed, np.minimum(upper, target), upper),
        )
        self._require_room(lower, upper, "The fixed value")
        return lower, upper

    def _require_room(self, lower: Array, upper: Array, what: str) -> None:
        for row in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))[:1]:
            raise ModelError(
                f"{what} at point {self.name(row)} would have to be at least {lower[row]:g} and at "
                f"most {upper[row]:g}. "
                "Correct the bounds, with an infinity where there is none."
            )


def _as_points(given: Any) -> pd.DataFrame:
    unnamed = isinstance(given, pd.Series) and given.name is None
    if unnamed or isinstance(given, pd.Index):
        given = given.to_frame(name="x") if unnamed else given.to_numpy()
    if isinstance(given, np.ndarray | list | tuple | range) and (
        array := real_array(given, "points")
    ).ndim in (1, 2):
        given = {"x": array} if array.ndim == 1 else {f"x{k + 1}": x for k, x in enumerate(array.T)}
    table = as_table(given, "points", MOST_POINTS)
    if table.shape[1] > MOST_AXES:
        raise ModelError(
            f"points has {table.shape[1]} columns, and the limit is {MOST_AXES}. Keep only the "
            "coordinates."
        )
    for taken in {"value", *(f"d_{c}" for c in table)} & set(table):
        raise ModelError(
            f"points has a column {quote(taken)}, which the solution's table needs. Drop it, or "
            "rename it."
        )
    return table


def _widths(points: Array) -> Array:
    spread = points.std(axis=0)
    return np.where(np.ptp(points, axis=0) > 0, spread, spread.max() or 1.0)


def _ceiling(points: Array, upper: Array) -> Array:
    """Lower the huge bounds that stand for "none", which would otherwise set the unit of accuracy.

    Within the hull of the other points, no convex function is above their highest bound.
    """
    from scipy.optimize import nnls

    ceiling, levels = upper.copy(), np.unique(upper)
    heights = levels - levels[0]
    rows = np.column_stack([(points - points.mean(axis=0)) / _widths(points), np.ones(len(points))])
    for k in 1 + np.flatnonzero(heights[2:] > 1e3 * heights[1:-1])[::-1][:3]:
        low = upper <= levels[k]
        if low.sum() * (~low).sum() > _MOST_HULL_WORK:
            continue
        corners = np.ascontiguousarray(rows[low].T)
        for j in np.flatnonzero(~low):
            with contextlib.suppress(RuntimeError):  # The search ran out of steps.
                if nnls(corners, rows[j])[1] <= 1e-12:
                    ceiling[j] = levels[k] + heights[k]
    return ceiling


def _frame(
    coupling: Coupling,
    target: Array,
    gradient: Array,
    alpha: Array,
    beta: Array,
    bounds: tuple[Array, Array],
    box: tuple[Array, Array],
) -> Frame:
    """Fit a plane to the target, and bend it as b does."""
    widths, gradient = _widths(coupling.points), np.clip(gradient, *box)
    pressure, target = (
        np.mean(beta * np.abs(target - np.clip(target, *bounds))),
        np.clip(target, *bounds),
    )
    emphasis = beta if beta.any() else np.ones(len(beta))
    x = coupling.points - np.average(coupling.points, axis=0, weights=emphasis)
    z, centred = x / widths, target - np.average(target, weights=emphasis)
    normal = z.T @ (beta[:, None] * z) + np.diag(alpha.sum() / widths**2)
    plane = (
        np.linalg.lstsq(normal, z.T @ (beta * centred) + alpha @ gradient / widths, rcond=1e-12)[0]
        / widths
    )
    plane, tilt = (
        np.clip(plane, *box).mean(axis=0, keepdims=True),
        coupling.tilt.mean(axis=0, keepdims=True),
    )
    level = float(coupling.level(plane, tilt)[0][0])
    y = (plane - level * tilt)[0]
    values, slopes = x @ y + level * coupling.heights, y + level * coupling.tilt
    values += np.average(target - values, weights=emphasis)
    stiffness = beta.mean() + alpha.mean() * np.mean(widths**-2.0)
    misses = np.mean(beta * (values - target) ** 2 + alpha * ((slopes - gradient) ** 2).sum(axis=1))
    # The floors serve a target that is b-affine within its bounds, and keep clear of rounding.
    unit = (
        max(
            np.sqrt(misses / stiffness),
            1e-2 * pressure / stiffness,
            1e-6 * np.abs(values).max(),
            1e-6 * np.abs(slopes * widths).max(),
        )
        or 1.0
    )
    return Frame(values, slopes, y, level, float(unit), widths, float(stiffness * unit**2))
