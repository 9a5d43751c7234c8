"""A checked wage contract."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.errors import ModelError
from screenlang._core.numbers import real_array
from screenlang._core.solution import Solution
from screenlang_backends.families.wages.problem import WageAnswer

from .compile import Compiled
from .conditions import conditions, describe
from .contract import Contract
from .statement import just_inside


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WageSolution(Solution):
    """The best contract found for a ``WageContract``.

    ``best_response`` is the action that the agent really prefers under the wage, and
    ``deviation_gain`` how much utility it adds over ``action``.

    >>> solution.best_response == solution.action, round(solution.expected_wage, 4)
    (True, 0.3125)
    """

    action: float
    best_response: float
    deviation_gain: float
    _compiled: Compiled
    _answer: WageAnswer

    def wage(self, q: Any) -> Any:
        """Return the wage at an output, or at an array of them.

        >>> solution.wage([0.5, 1.5]).round(4).tolist()
        [0.25, 1.0]
        """
        outputs = real_array(q, "The output")
        low, high = self._compiled.statement.outputs
        if len(strays := outputs[(outputs < low) | (outputs > high)]):
            raise ModelError(
                f"The contract says nothing of output {strays[0]:g}. "
                f"Stay within ({low:g}, {high:g})."
            )
        inside = np.clip(outputs.ravel(), *just_inside((low, high)))
        wages = np.maximum(self._answer.wage(inside), self._compiled.lowest).reshape(outputs.shape)
        return wages if wages.ndim else float(wages)

    @cached_property
    def _contract(self) -> Contract:
        return Contract(self._compiled, self._answer)

    @property
    def expected_wage(self) -> float:
        """The mean wage, if the agent takes ``action``."""
        return float(self._contract.chances @ self._contract.wage)

    @property
    def knots(self) -> np.ndarray:
        """Where a spline's pieces meet, or where a free-form wage leaves its minimum."""
        breaks = self._answer.breaks
        # A search can come on one crossing of the minimum twice, a rounding error apart.
        return breaks[1:-1][np.diff(breaks[:-1]) > 1e-10 * np.ptp(breaks)]

    @cached_property
    def conditions(self) -> dict[str, bool]:
        """Whether the "monotone likelihood ratio" and "convex distribution" conditions hold."""
        return conditions(self._compiled.statement)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ``wage`` and the ``density`` at 201 values of ``output``."""
        statement = self._compiled.statement
        outputs = np.linspace(*statement.outputs, 201)
        density = statement.density.table(outputs, self.action)
        return pd.DataFrame({"output": outputs, "wage": self.wage(outputs), "density": density})

    def _story(self) -> list[str]:
        if np.isnan(self.objective):
            return ["The backend returned no contract."]
        lines = [
            f"The contract asks for action {self.action:.6g}, "
            f"at an expected wage of {self.expected_wage:.6g}."
        ]
        if self.best_response == self.action:
            lines.append("No other action in the range is better for the agent.")
        else:
            lines.append(
                f"The agent would deviate to action {self.best_response:.6g}, "
                f"and gain {self.deviation_gain:.4g} by it."
            )
            if self._compiled.statement.incentives == "first order":
                lines.append(
                    "So the first-order approach fails here. Use sl.IC() to rule deviations out."
                )
        return [*lines, describe(self.conditions)]

    def _views(self) -> Mapping[str, Callable[..., None]]:
        from . import plots

        statement, contract, path = self._compiled.statement, self._contract, self._answer.path
        views = {
            "wage": partial(plots.wage, statement, contract, self.wage, self.knots),
            "utility": partial(plots.utility, statement, contract, self.best_response),
        }
        if len(path):
            views["path"] = partial(plots.path, path, self._compiled.scale)
        return views
