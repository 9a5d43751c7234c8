"""The function b(x, y) = x · y + f(x) g(y), and the conditions (B1) that keep it tractable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from screenlang_backends.formula import Formula
from screenlang_backends.projection.problem import Perturbation
from screenlang_backends.records import Array
from screenlang_backends.screening.problem import tiles

from .._algebra.curvature import Curvature
from .._algebra.jets import differentiate
from .._algebra.symbolic import Translator
from .._algebra.tape import CHOICE, replay
from .._algebra.tracing import Scope, require_signature
from .._errors import ModelError


@dataclass(frozen=True)
class Perturbed:
    """b(x, y) = x · y + f(x) g(y), where f and g each take a vector.

    Both must be smooth and convex, with g ≥ 0 and ∇f(x) · ∇g(y) > −1.

    >>> b = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))
    """

    f: Callable[[Any], Any]
    g: Callable[[Any], Any]

    def __post_init__(self) -> None:
        require_signature(self.f, "f", "x")
        require_signature(self.g, "g", "y")


class VectorFunction:
    """A function of a vector, frozen as a tape. It can be called like the original."""

    def __init__(self, function: Callable[[Any], Any], what: str, width: int) -> None:
        self._scope, self._what = (
            Scope(pd.DataFrame({"only": [0]}), [str(k) for k in range(width)]),
            what,
        )

        def scalar(record: Any) -> Any:
            result = function(np.array(list(record), dtype=object))
            return result.item() if isinstance(result, np.ndarray) and result.size == 1 else result

        self.term = self._scope.trace(scalar, what, (CHOICE,)).term

    def __call__(self, vector: Any) -> Any:
        return replay(self.term, lambda leaf: vector[int(leaf.args[1])])

    def formula(self) -> Formula:
        formula = Translator(self._scope).formula(self.term, self._what)
        if formula.kinked:
            raise ModelError(
                f"{self._what} has a kink, and (B1) needs a smooth function. Round it off."
            )
        return formula

    def jet(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the values (n), gradients (n × d) and Hessians (n × d × d)."""
        value, gradient, hessian = differentiate(lambda *x: self(x), *points.T)
        return value, gradient.T, hessian.T

    def provably_convex(self, lower: Array, upper: Array) -> bool:
        formula = self.formula()
        return bool(
            np.all(Curvature(formula, lower[None], upper[None], np.arange(1)).convex(formula.expr))
        )


class Coupling:
    """b at the points, by the user's own functions. ``convex`` says that g is provably so."""

    def __init__(self, b: Perturbed | None, points: Array, name: Callable[[int], str]) -> None:
        if not (b is None or isinstance(b, Perturbed)):
            raise ModelError(
                f"b is a {type(b).__name__}. Give sl.Perturbed(f=..., g=...), or None for "
                "convexity."
            )
        self.points, width, self._name = points, points.shape[1], name
        self.f = VectorFunction(b.f if b else lambda x: 0.0, "f", width)
        self.g = VectorFunction(b.g if b else lambda y: 0.0, "g", width)
        self.heights, self.tilt, _ = self.f.jet(points)
        self.convex, self.perturbation = True, None
        if b:
            self._require_convex_f()
            self.convex = self.g.provably_convex(np.full(width, -np.inf), np.full(width, np.inf))
            self._require_fit_g()
            self.perturbation = Perturbation(self.heights, self.tilt, self.g.formula())

    def _require_convex_f(self) -> None:
        for j in np.flatnonzero(~np.isfinite(self.heights + self.tilt.sum(axis=1)))[:1]:
            raise ModelError(
                f"f has no value or no slope at point {self._name(j)}. Give a smooth f."
            )
        x = self.points
        if self.f.provably_convex(x.min(axis=0), x.max(axis=0)):
            return
        noise = 1e-12 * (np.abs(self.heights).max() + np.abs(self.tilt * x).max())
        for j, i in tiles(len(x)):
            divergence = self.divergence(j, i)
            for a, b in np.argwhere(divergence < -noise)[:1]:
                raise ModelError(
                    f"f is not convex: at point {self._name(i[0, b])} it lies under its tangent at "
                    f"{self._name(j[a, 0])}. (B1) needs a convex f."
                )

    def _require_fit_g(self) -> None:
        """Sample g. For a convex g, ∇f · ∇g is least far along −∇f, so that test misses nothing."""
        rng, width = np.random.default_rng(0), self.points.shape[1]
        rays = np.vstack([np.eye(width), -np.eye(width), rng.normal(size=(60, width))])
        y = (np.r_[0, np.geomspace(1e-4, 1e6, 81)][:, None, None] * rays).reshape(-1, width)
        value, _, hessian = self.g.jet(y)
        bends = np.linalg.eigvalsh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
        concave = bends[:, 0] < -1e-8 * (
            np.abs(bends).max(axis=1) + np.abs(value) / (1 + (y**2).sum(axis=1))
        )
        for fact, where in (
            ("undefined", np.isnan(value)),
            ("not convex", concave & (not self.convex)),
            ("negative", value < -1e-12),
        ):
            for at in y[where][:1]:
                raise ModelError(
                    f"g is {fact} at y = {at.round(6).tolist()}. (B1) needs a convex g ≥ 0 for "
                    "every y."
                )
        for far in 10.0 ** np.arange(0, 13, 2):
            slopes = self.g.jet(
                -far * self.tilt / (np.linalg.norm(self.tilt, axis=1, keepdims=True) + 1e-300)
            )[1]
            products = np.sum(self.tilt * slopes, axis=1)
            for j in np.flatnonzero(products <= -1 + 1e-12)[:1]:
                raise ModelError(
                    f"∇f · ∇g falls to {products[j]:.4g} at point {self._name(j)}, and (B1) needs "
                    "it above −1. "
                    "Scale f down, or choose a g whose slope is bounded."
                )

    def divergence(self, owner: Any, mimicker: Any) -> Array:
        steps = self.points[mimicker] - self.points[owner]
        return (
            self.heights[mimicker] - self.heights[owner] - np.sum(self.tilt[owner] * steps, axis=-1)
        )

    def level(self, slopes: Array, tilt: Array | None = None) -> tuple[Array, Array, Array]:
        """Return g_b, the root of λ = g(q − λ ∇f), with its gradient and Hessian in q."""
        tilt, level = self.tilt if tilt is None else tilt, np.zeros(len(slopes))
        for _ in range(200):  # Newton's method, on a rising and concave function.
            value, gradient, hessian = self.g.jet(slopes - level[:, None] * tilt)
            rise = 1 + np.sum(gradient * tilt, axis=1)
            level = level + (value - level) / rise
            if not (
                unsettled := np.abs(value - level)
                > 1e-13 * (level + np.abs(gradient * slopes).sum(axis=1)) * np.maximum(1, rise)
            ).any():
                break
        gradient = gradient / rise[:, None]
        turn = np.eye(tilt.shape[1]) - tilt[:, :, None] * gradient[:, None]
        return (
            np.where(unsettled, np.nan, level),
            gradient,
            turn.swapaxes(1, 2) @ hessian @ turn / rise[:, None, None],
        )

    def extension(self, values: Array, slopes: Array, at: Array) -> Array:
        """Return the greatest of the points' supporting functions at each of ``at`` (Lemma 6.2)."""
        level, centre, middle = self.level(slopes)[0], self.points.mean(axis=0), self.heights.mean()
        y = slopes - level[:, None] * self.tilt
        base = values - np.sum((self.points - centre) * y, axis=1) - (self.heights - middle) * level
        rows = np.column_stack([at - centre, self.f.jet(at)[0] - middle, np.ones(len(at))])
        columns = np.vstack([y.T, level, base])
        blocks = np.array_split(rows, 1 + len(at) * len(values) // 200_000)
        return np.concatenate([(block @ columns).max(axis=1) for block in blocks])
