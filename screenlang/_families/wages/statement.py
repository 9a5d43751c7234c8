"""A wage contract's arguments, traced and validated."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from screenlang._algebra.jets import Jet, differentiate
from screenlang._algebra.tape import CHOICE, Term, replay
from screenlang._algebra.tracing import Scope, require_signature
from screenlang._core.constraints import IC, IR, Constraint, constraint_list
from screenlang._core.errors import ModelError
from screenlang._core.numbers import first_cell, real_array, real_number
from screenlang_backends.runtime.records import Array

from .shapes import FreeForm, Spline

_LOST_MASS = 1e-6
_MOST_PANELS = 256


@dataclass(frozen=True, eq=False)
class Function:
    """A function of two of c, q and a, frozen as a tape. It can be called like the original."""

    term: Term
    letters: str

    def __call__(self, *arguments: Any) -> Any:
        return replay(self.term, lambda leaf: arguments[self.letters.index(leaf.args[1])])

    def table(self, first: Any, second: Any) -> Array:
        """Return a value for every combination, even if the function ignores an argument."""
        first, second = np.asarray(first, float), np.asarray(second, float)
        return self(first, second) + np.zeros(np.broadcast(first, second).shape)

    def marginal(self, first: Array, second: Any) -> Array:
        """Return the slope in the first argument, which exists even if that in the second fails."""
        found = self(Jet(first, np.ones((1, *first.shape)), None), np.asarray(second, float))
        return found.gradient[0] if isinstance(found, Jet) else 0 * first

    def in_second(self, first: Array, second: float) -> tuple[Array, Array, Array]:
        """Return the values and two derivatives in the second argument alone.

        They exist even where the slope in the first is infinite, as at the root of zero.
        """
        values, gradient, hessian = differentiate(
            lambda x: self(first, x), np.full(first.shape, second)
        )
        return values, gradient[0], hessian[0, 0]

    def jet(self, first: Any, second: Any) -> tuple[Array, Array, Array]:
        """Return the values, the gradient (2 × ...) and the Hessian (2 × 2 × ...)."""
        return differentiate(self, first, second)


@functools.cache
def _unit_rule(panels: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(17)
    s = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return s * s * (3 - 2 * s), np.tile(weights, panels) * 3 * s * (1 - s) / panels


def fine_rule(breaks: Array, panels: int) -> tuple[Array, Array]:
    """Return the check's own rule: of higher order than the backends', with twice the panels."""
    nodes, weights = _unit_rule(2 * panels)
    widths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def just_inside(ends: tuple[float, float]) -> Array:
    """Return the ends, drawn in a hair, because a density may vanish or be undefined on them."""
    return np.array(ends) + 1e-13 * (ends[1] - ends[0]) * np.array([1, -1])


class Statement:
    """What the user said. ``panels`` is how many a quadrature rule needs for this density."""

    def __init__(self, **given: Any) -> None:
        self.outputs = _interval(given["outputs"], "outputs")
        self.actions = _interval(given["actions"], "actions")
        self.scope = Scope.without_types("cqa")
        self.density = self._trace(given["density"], "density", "qa")
        self.agent = self._trace(given["agent"], "agent", "ca")
        self.principal = self._trace(given["principal"], "principal", "cq")
        self.shape = self._shape(given["wage"])
        self.target = self._target(given["target_action"])
        constraints = constraint_list(given["constraints"])
        self.incentives, self.outside = _incentives_and_outside(constraints)
        self.panels = self._resolve_density()
        frozen = ("outputs", "actions", "density", "agent", "principal")
        self.arguments = given | {name: getattr(self, name) for name in frozen}
        self.arguments["constraints"] = constraints

    def _trace(self, function: Callable[..., Any], what: str, letters: str) -> Function:
        require_signature(function, what, ", ".join(letters))
        traced = self.scope.trace(lambda x: function(*(x[k] for k in letters)), what, (CHOICE,))
        return Function(traced.term, letters)

    def _shape(self, wage: Any) -> Spline | FreeForm:
        if not isinstance(wage, Spline | FreeForm):
            raise ModelError(f"wage is {wage!r:.40}. Give sl.Spline(...) or sl.FreeForm(...).")
        for knot in getattr(wage, "knots", None) or ():
            if not self.outputs[0] < knot < self.outputs[1]:
                raise ModelError(
                    f"The knot {knot:g} is not inside the outputs {self.outputs}. "
                    "List only inner knots."
                )
        return wage

    def _target(self, given: Any) -> float | None:
        if given is None:
            return None
        target = real_number(given, "target_action")
        if not self.actions[0] <= target <= self.actions[1]:
            raise ModelError(
                f"target_action is {target:g}, outside the actions {self.actions}. "
                "Widen them, or move it."
            )
        return target

    def _resolve_density(self) -> int:
        """Find a rule that resolves the density, and check its sign and mass at every action."""
        actions = np.linspace(*self.actions, 65)[:, None]
        ends = np.array(self.outputs)

        def masses(panels: int) -> Array:
            nodes, weights = fine_rule(ends, panels)
            density = self.density.table(nodes, actions)
            if cell := first_cell(~((density >= 0) & (density < np.inf))):
                i, k = cell
                fact = "negative" if density[i, k] < 0 else "undefined"
                raise ModelError(
                    f"The density is {fact} at output {nodes[k]:.6g} and action "
                    f"{actions[i, 0]:.6g}. Correct it, or narrow the outputs or the actions."
                )
            return density @ weights

        panels, coarse, before = 1, masses(1), np.inf
        while True:
            mass = masses(2 * panels)
            panels = 2 * panels
            last_change = np.abs(mass - coarse)
            change = last_change.max()
            # At a singular end, as of q^(a − 1), more panels gain little, so ask for less.
            slow = before / 20 < change < 3e-8
            settled = (change < 1e-10 or slow) and np.abs(mass - 1).max() < _LOST_MASS
            if settled or panels == _MOST_PANELS:
                break
            coarse, before = mass, change
        if np.abs(mass - 1).max() >= _LOST_MASS:
            worst = np.argmax(np.abs(mass - 1))
            # The estimate is still moving by enough to account for the difference.
            if abs(mass[worst] - 1) < 100 * last_change[worst]:
                raise ModelError(
                    f"The density cannot be integrated at action {actions[worst, 0]:.6g}: "
                    "it jumps, is infinite somewhere, or has a very narrow peak. "
                    "Narrow the actions or the outputs, or use sl.MoralHazard with normalize=True."
                )
            raise ModelError(
                f"The density has mass {mass[worst]:.7g}, not 1, on the outputs {self.outputs} "
                f"at action {actions[worst, 0]:.6g}. Lost mass would act as a false incentive. "
                "Widen the outputs, or divide the density by its mass, "
                "for which scipy.special.ndtr is the normal distribution function."
            )
        return int(np.clip(2 * panels, 6, _MOST_PANELS)) if settled else 64


def _incentives_and_outside(constraints: tuple[Constraint, ...]) -> tuple[str, float | None]:
    """Return "global", "first order" or "none", and the highest outside option if there is one."""
    incentives, outsides = "none", []
    for k, c in enumerate(constraints):
        if isinstance(c, IC) and c.pairs is None and c.mimicking is None:
            incentives = "first order" if c.first_order else "global"
        elif isinstance(c, IR) and not callable(c.outside):
            outsides.append(float(c.outside))
        else:
            raise ModelError(
                f"constraints[{k}] is not for wage contracts, "
                "which take sl.IC(), sl.IC(first_order=True) and sl.IR(number). "
                "Use the wage's minimum, or sl.MoralHazard."
            )
    return incentives, max(outsides, default=None)


def _interval(given: Any, what: str) -> tuple[float, float]:
    ends = real_array(given, what)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ModelError(f"{what} is {given!r:.60}. Give a finite interval, as (lowest, highest).")
    return float(ends[0]), float(ends[1])
