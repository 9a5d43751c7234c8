"""A projection as backends see it, and the answer that they give back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy

from screenlang_backends.formulas.formula import Formula
from screenlang_backends.runtime.records import Answer, Array, Index


@dataclass(frozen=True, eq=False)
class Perturbation:
    """The term f(x) · g(y) of b. ``f`` and its gradient ``tilt`` are given at the points."""

    f: Array
    tilt: Array
    g: Formula

    @property
    def hyperbolic(self) -> bool:
        """Whether g is √(1 + ‖y‖²), for which the level g_b has a closed form."""
        return self.g.expr == sympy.sqrt(1 + sum(y**2 for y in self.g.variables))


@dataclass(frozen=True, eq=False)
class Frame:
    """A b-affine function near the target, and the typical distances from it.

    ``y`` is its product and ``level`` is g there. ``energy`` is its own distance, as an objective.
    """

    values: Array
    slopes: Array
    y: Array
    level: float
    unit: float
    widths: Array
    energy: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectionProblem:
    """Minimise the mean of alpha ‖q − gradient‖² / 2 + beta (u − target)² / 2, subject to

    - u[i] − u[j] ≥ (x[i] − x[j]) · q[j] + D_f(x[i], x[j]) · g_b(x[j], q[j]) for all i and j;
    - ``lower`` ≤ u ≤ ``upper``, and ``slope_lower`` ≤ q ≤ ``slope_upper``.
    """

    names: tuple[str, ...]
    points: Array
    target: Array
    gradient: Array
    alpha: Array
    beta: Array
    lower: Array
    upper: Array
    slope_lower: Array
    slope_upper: Array
    perturbation: Perturbation | None
    convex: bool
    frame: Frame

    linear = False

    def distance(self, values: Array, slopes: Array) -> float:
        misses = self.alpha @ ((slopes - self.gradient) ** 2).sum(axis=1)
        return float(misses + self.beta @ (values - self.target) ** 2) / (2 * len(values))

    def scale(self, values: Array, slopes: Array) -> float:
        """Return the part of the distance that the bounds alone do not force."""
        nearest = (
            np.clip(self.target, self.lower, self.upper),
            np.clip(self.gradient, self.slope_lower, self.slope_upper),
        )
        free = self.distance(values, slopes) - self.distance(*nearest)
        return max(free, 1e-4 * self.frame.energy)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectionAnswer(Answer):
    """``flow`` holds the multipliers of the pairs j = ``owner`` and i = ``mimicker``."""

    values: Array
    slopes: Array
    owner: Index
    mimicker: Index
    flow: Array
