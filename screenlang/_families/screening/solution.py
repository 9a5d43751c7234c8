"""A checked menu, and its tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from screenlang._core.errors import counted
from screenlang._shared.pairwise.check import incentive_slack
from screenlang._shared.pairwise.lagrangian import Lagrangian, participation_prices
from screenlang._shared.pairwise.program import Outcome
from screenlang._shared.pairwise.statement import Statement
from screenlang_backends.runtime.records import Array, Index

from .offers import number_offers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScreeningSolution(Outcome):
    """The best menu found for a ``Screening`` model.

    Every multiplier is the gain in the objective per unit by which its constraint is relaxed. For
    an equality, that means raising its right-hand side.

    >>> model.solve().binding.round(4)
       type  mimics  multiplier
    0     1       0         0.5
    """

    @property
    def _statement(self) -> Statement:
        return self._model._statement

    @cached_property
    def table(self) -> pd.DataFrame:
        """The type columns, ``weight``, the allocation, ``rent`` and (with a utility) ``price``."""
        statement = self._statement
        added = {"weight": statement.weights, **self._offers, "rent": self._answer.rents}
        if "price" in added:
            added["price"] = added.pop("price")  # It goes last.
        table = statement.table.copy()
        for name, values in added.items():
            table[name] = values.copy()
        return table

    @cached_property
    def menu(self) -> pd.DataFrame:
        """The distinct offers, with their ``price`` and the ``share`` of people who take each."""
        weights, offer = self._statement.weights, self._offer_taken
        typical = np.lexsort((-weights, offer))[np.r_[0, np.bincount(offer).cumsum()[:-1]]]
        menu = pd.DataFrame({name: values[typical] for name, values in self._offers.items()})
        menu["share"] = np.bincount(offer, weights)
        order = [name for name in ("price", *self._statement.names) if name in menu]
        return menu.sort_values(order, ignore_index=True)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The binding incentive constraints, as ``type``, ``mimics`` and ``multiplier``."""
        answer, labels, rows = self._answer, self._statement.table.index, self._binding
        columns = {"type": labels[answer.mimicker[rows]], "mimics": labels[answer.owner[rows]]}
        return pd.DataFrame(columns | {"multiplier": answer.flow[rows]})

    @cached_property
    def multipliers(self) -> dict[int, pd.Series | float]:
        """The multipliers of ``IR``, ``Each`` and ``Average``, by position in ``constraints``.

        ``IR`` and ``Each`` have a Series over the types, and ``Average`` has a number.
        """
        statement, answer, labels = self._statement, self._answer, self._statement.table.index
        found: dict[int, pd.Series | float] = {}
        prices = np.maximum(participation_prices(statement, answer)[0], 0.0)
        for k, outside in statement.participation.items():
            own = np.where(outside == statement.outside, prices, 0.0)
            found[k], prices = pd.Series(own, labels), prices - own
        for condition, values in zip(statement.each, self._each_multipliers(), strict=True):
            found[condition.position] = pd.Series(values, labels)
        for condition, price in zip(statement.average, answer.average, strict=True):
            found[condition.position] = float(price)
        return dict(sorted(found.items()))

    def _each_multipliers(self) -> Array:
        """Fill in those that were solved as bounds: each holds back the Lagrangian's slope."""
        compiled, answer = self._model._compiled, self._answer
        conditions, each = self._statement.each, answer.each.copy()
        for k in sorted(set(range(len(conditions))) - set(compiled.kept)):
            trial = each.copy()
            trial[k] = 1.0
            with np.errstate(all="ignore"):
                slope, shifted = (
                    Lagrangian(compiled, replace(answer, each=m)).slopes() for m in (each, trial)
                )
                push = slope - shifted
                value = np.nan_to_num((slope * push).sum(axis=1) / (push**2).sum(axis=1))
            excess = self._statement.per_type(conditions[k].excess, answer.allocation)
            tight = np.abs(excess) <= self._resolution * np.abs(push).sum(axis=1)
            each[k] = np.where(tight & (conditions[k].equality | (value > 0)), value, 0.0)
        return each

    @property
    def _resolution(self) -> float:
        """How close two allocations must be, as a share of their range, to count as the same."""
        return float(np.clip(3 * np.sqrt(self.certificate._error), 1e-5, 3e-3))

    @cached_property
    def _offers(self) -> dict[str, Array]:
        statement, answer = self._statement, self._answer
        offers = dict(zip(statement.names, answer.allocation.T, strict=True))
        if statement.utility is not None:
            utility = statement.per_type(statement.utility, answer.allocation)
            offers["price"] = utility - answer.rents
        return offers

    @cached_property
    def _offer_taken(self) -> Index:
        y, prices = self._answer.allocation, self._offers.get("price")
        scale = self.certificate.scale
        return number_offers(self._model._compiled, y, prices, scale, self._resolution)

    @cached_property
    def _binding(self) -> Index:
        """Return the answer's pairs whose multiplier outweighs their slack."""
        statement, answer = self._statement, self._answer
        carried = np.bincount(answer.mimicker, answer.flow, statement.size) + statement.weights
        share = answer.flow / np.maximum(carried, 1e-300)[answer.mimicker]
        slack = incentive_slack(statement, answer) / self.certificate.scale
        rows = np.flatnonzero((share > np.maximum(1e3 * slack, 1e-6)) & (slack < 10 * self._tol))
        return rows[np.lexsort((answer.owner[rows], answer.mimicker[rows]))]

    @property
    def _rentless(self) -> Array:
        excess = self._answer.rents - self._model._compiled.natural.outside
        return excess <= max(self._tol, 1e-9) * self.certificate.scale

    def _story(self) -> list[str]:
        statement, temptation = self._statement, self._temptation
        if np.isnan(self.objective):
            return ["The backend returned no menu."]
        crowds = np.bincount(self._offer_taken)
        rent = statement.weights @ self._answer.rents
        bunched = crowds[crowds > 1].sum()
        lines = [
            f"The menu has {counted(len(crowds), 'offer')} for {counted(statement.size, 'type')}"
            + (f", and {bunched:,} types share an offer with another." if bunched else "."),
            f"Mean surplus is {self.objective + statement.rent_weight * rent:.6g} and mean rent "
            f"is {rent:.6g}. Types held to their outside option: {self._rentless.sum():,}.",
        ]
        if not statement.pairs.complete and statement.gain is not None:
            if temptation.gain <= self._tol * self.certificate.scale:
                lines.append("The dropped incentive constraints hold.")
            else:
                lines.append(
                    "The dropped incentive constraints do not hold: "
                    f"{statement.name(temptation.mimicker)} would gain {temptation.gain:.4g} by "
                    f"mimicking {statement.name(temptation.owner)}."
                )
        return lines

    def _views(self) -> Mapping[str, Callable[..., None]]:
        from .plots import views

        return views(self)
