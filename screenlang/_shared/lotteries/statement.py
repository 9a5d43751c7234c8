"""A moral-hazard model's arguments, evaluated on its grids and validated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from screenlang._core.constraints import (
    IC,
    IR,
    AverageLimit,
    Each,
    constraint_list,
    constraint_name,
)
from screenlang._core.errors import ModelError, not_finite
from screenlang._core.model import snapshot
from screenlang._core.numbers import first_cell, first_true, real_array, real_number
from screenlang._core.tables import in_row_order
from screenlang._shared.neighbours import local_pairs
from screenlang_backends.engines.lotteries.problem import Coupling, LotteryProblem
from screenlang_backends.runtime.records import Array, Mask

from .grids import Grids, takes


@dataclass(frozen=True, eq=False)
class Limit:
    """An ``IR`` or an ``Average``: the mean of ``excess`` is at most zero, or exactly zero."""

    name: str
    position: int
    excess: Array
    equality: bool
    unit: float
    level: float
    participation: bool = False


def _spread(table: Array, allowed: Mask, likely: Array) -> tuple[float, float]:
    """Return a table's middle value and typical range, with outputs as ``likely`` as given.

    Extreme entries, and those at outputs that hardly occur, sway neither.
    """
    used = np.broadcast_to(_anywhere(allowed, table.shape), table.shape)
    step = 1 + 7 * (table.size // 700_000)
    weights = np.broadcast_to(likely[:, None] if table.shape[1] > 1 else 1.0, table.shape)
    values, weights = table[used][::step], weights[used][::step]
    if not weights.any():
        return 0.0, 1.0
    shares = [1e-6, 0.25, 0.5, 0.75, 1 - 1e-6]
    quantiles = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    least, low, middle, high, most = quantiles
    sizes = (2 * min(high - middle, middle - low), high - low, most - least, abs(middle))
    return float(middle), float(next((size for size in sizes if size > 1e-13 * abs(middle)), 1.0))


def _anywhere(mask: Mask, shape: tuple[int, ...]) -> Any:
    """Reduce a mask over the axes along which a table of this shape does not vary."""
    return mask.any(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True)


def _ranks(column: pd.Series) -> Array:
    """Rank numbers and ordered categories by size, and other labels as they are listed."""
    ordered = column.dtype.kind in "biufmM" or getattr(column.dtype, "ordered", False)
    return pd.factorize(column, sort=bool(ordered))[0]


class Statement:
    """Tables have the axes (action, output, consumption), and hold 0 in place of infinities."""

    def __init__(self, **given: Any) -> None:
        grids = self.grids = Grids(given["actions"], given["outputs"], given["consumption"])
        self.constraints = constraint_list(given["constraints"])
        frozen = {
            "actions": grids.actions if grids.tabular else grids.labels.to_numpy(),
            "outputs": grids.outputs,
            "consumption": grids.consumption,
            "constraints": snapshot(self.constraints),
        }
        self.arguments = {k: frozen[k] if k in frozen else snapshot(v) for k, v in given.items()}
        self.weight = real_number(given["agent_weight"], "agent_weight")
        if not 0 <= self.weight <= 1:
            raise ModelError(f"agent_weight is {self.weight:g}. Give a number from 0 to 1.")
        self.action_lottery = bool(given["action_lottery"])
        self.probability = self._probability(given["probability"], given["normalize"])

        agent = grids.evaluate(given["agent"], "agent", "ca")
        agent = agent + np.zeros((grids.shape[0], 1, grids.shape[2]))
        principal = self._principal(given["principal"])
        self._find_allowed(agent, principal)
        self.bearable = ~(agent == -np.inf).all(axis=(1, 2))
        self.deviations = self._deviations(agent)
        self.agent = self._finite(agent, "agent")
        self.principal = self._finite(principal, "principal")
        self.agent_middle, self.agent_unit = self._spread(self.agent)
        self.principal_middle, self.principal_unit = self._spread(self.principal)
        self.scale = self.weight * self.agent_unit + (1 - self.weight) * self.principal_unit
        self.limits = [
            self._limit(c, k)
            for k, c in enumerate(self.constraints)
            if isinstance(c, IR | AverageLimit)
        ]

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def problem(self, scaled: bool) -> LotteryProblem:
        """Return the record for backends. With ``scaled``, every table's typical range is 1."""
        agent = self.agent
        principal = self.principal
        weights = (self.weight, 1 - self.weight)
        if scaled:
            agent = (agent - self.agent_middle) / self.agent_unit
            principal = (principal - self.principal_middle) / self.principal_unit
            weights = (
                weights[0] * self.agent_unit / self.scale,
                weights[1] * self.principal_unit / self.scale,
            )
        return LotteryProblem(
            probability=self.probability,
            agent=agent,
            principal=principal,
            weights=weights,
            allowed=self.allowed,
            available=self.available,
            deviations=self.deviations,
            couplings=tuple(
                Coupling(x.name, x.excess / (x.unit if scaled else 1), x.equality, x.participation)
                for x in self.limits
            ),
            action_lottery=self.action_lottery,
            coarser=max(self.effort_at_least_pay / self.agent_unit, 1.0) if scaled else 1.0,
        )

    def _principal(self, function: Any) -> Array:
        if function is not None:
            return self.grids.evaluate(function, "principal", "cqa" if takes(function, 3) else "cq")
        if self.weight < 1:
            raise ModelError(
                "The principal has no utility. "
                "Give principal=lambda c, q: q - c, or agent_weight=1."
            )
        return np.zeros((1, 1, 1))

    def _probability(self, given: Any, normalize: bool) -> Array:
        grids, shape = self.grids, self.grids.shape[:2]
        if callable(given):
            p = grids.evaluate(given, "probability", "qa")[..., 0] + np.zeros(shape)
        else:
            if isinstance(given, pd.DataFrame):
                actions = pd.DataFrame(index=grids.labels)
                outputs = pd.DataFrame(index=grids.outputs)
                given = in_row_order(given, actions, "probability", "actions")
                given = in_row_order(given.T, outputs, "probability", "outputs").T
            if (p := real_array(given, "probability")).shape != shape:
                raise ModelError(
                    f"probability has shape {p.shape}. It must be actions by outputs: {shape}."
                )
        if cell := first_cell(~((p >= -1e-15) & (p < np.inf))):
            a, q = cell
            raise ModelError(
                f"The probability is {'NaN' if np.isnan(p[a, q]) else format(p[a, q], 'g')} at "
                f"{grids.point((a, q, 0), (*shape, 0))}. Give a finite number of at least 0."
            )
        p = np.maximum(p, 0.0)
        totals = p.sum(axis=1)
        wrong = totals == 0 if normalize else np.abs(totals - 1) > 1e-7
        if (k := first_true(wrong)) is not None:
            remedy = "Correct them, or pass normalize=True"
            if not totals[k]:
                remedy = "Give some output a chance"
            raise ModelError(
                f"The probabilities of {grids.action(k)} sum to {totals[k]:.9g}, not 1. {remedy}."
            )
        return p / totals[:, None]

    def _find_allowed(self, agent: Array, principal: Array) -> None:
        """Set the points ``permitted`` by the user, and those ``allowed`` to a solver.

        An action is ``available`` if it has an allowed consumption at every output.
        """
        allowed = (agent != -np.inf) & (principal != -np.inf)
        for k, constraint in enumerate(self.constraints):
            if isinstance(constraint, Each):
                name = constraint_name("Each", k)
                holds = self.grids.evaluate(constraint.condition, name, "cqa")
                if not np.isin(holds, (0, 1)).all():
                    raise ModelError(
                        f"{name} does not return True or False. "
                        "Write it as sl.Each(lambda c, q, a: c <= q)."
                    )
                allowed = allowed & (holds > 0)
        # An output that cannot occur needs some pay only to price deviations, so Each may yield.
        stuck = ~allowed.any(axis=2, keepdims=True)
        self.allowed = allowed | (stuck & (self.probability == 0)[..., None] & (agent != -np.inf))
        self.available = self.allowed.any(axis=2).all(axis=1)
        self.allowed &= self.available[:, None, None]
        self.permitted = allowed

    def _spread(self, table: Array) -> tuple[float, float]:
        return _spread(table, self.allowed, self.probability.mean(axis=0))

    @cached_property
    def effort_at_least_pay(self) -> float:
        """Return how much the action matters to the agent, at the least pay that meets IR.

        Under constant absolute risk aversion, most of a wide grid has nearly the same utility.
        """
        outside = max((x.level for x in self.limits if x.participation), default=-np.inf)
        utility = np.ma.masked_array(self.agent[:, 0], ~self.allowed.any(axis=1))
        enough = np.ma.masked_less(utility.max(axis=0), outside)
        return float(np.ptp(utility[:, enough.argmin()].compressed())) if enough.count() else 0.0

    def _finite(self, table: Array, what: str) -> Array:
        bad = ~np.isfinite(table)
        in_use = _anywhere(self.permitted & self.available[:, None, None], table.shape)
        if at := first_cell(bad & in_use):
            raise ModelError(
                f"{what} is {not_finite(table[at])} at {self.grids.point(at, table.shape)}. "
                "Correct it, or exclude that point with sl.Each."
            )
        return np.where(bad, 0.0, table)

    def _deviations(self, agent: Array) -> Mask:
        count = self.grids.shape[0]
        deviations = np.zeros((count, count), bool)
        for constraint in (c for c in self.constraints if isinstance(c, IC)):
            if constraint.mimicking is not None or constraint.first_order:
                raise ModelError(
                    "On a grid of actions, sl.IC takes only pairs=. Drop its other arguments."
                )
            if isinstance(constraint.pairs, str):
                codes = [_ranks(column) for _, column in self.grids.actions.items()]
                deviations[local_pairs(np.column_stack(codes).astype(float))] = True
            elif constraint.pairs is None:
                deviations[:] = True
            else:
                deviations |= self.grids.evaluate(constraint.pairs, "pairs", "ij")[..., 0] != 0
        np.fill_diagonal(deviations, False)
        # Nobody is tempted by an action that is ruinous whatever the pay.
        deviations &= self.available[:, None] & self.bearable
        undefined = ~np.isfinite(agent[:, 0])
        paid = self.allowed.any(axis=1)
        for b in np.flatnonzero((undefined & paid.any(axis=0)).any(axis=1)):
            if cell := first_cell(deviations[:, b, None] & paid & undefined[b]):
                a, c = cell
                raise ModelError(
                    f"agent is {not_finite(agent[b, 0, c])} at "
                    f"{self.grids.point((b, 0, c), agent.shape)}, "
                    f"which an agent told to take {self.grids.action(a)} can reach by deviating. "
                    "Use a finite number there, or exclude that consumption with sl.Each."
                )
        return deviations

    def _limit(self, constraint: IR | AverageLimit, position: int) -> Limit:
        if isinstance(constraint, IR):
            if callable(constraint.outside):
                raise ModelError(
                    "The outside option must be a number here. "
                    "For one kind of agent among several, limit an sl.Average of its utility."
                )
            name = constraint_name("IR", position)
            outside = constraint.outside
            excess = outside - self.agent
            unit = self.agent_unit
            return Limit(name, position, excess, False, unit, outside, participation=True)
        name = constraint_name("Average", position)
        table = self._finite(self.grids.evaluate(constraint.function, name, "cqa"), name)
        excess = (table - constraint.limit) * (-1 if constraint.sense == ">=" else 1)
        unit = self._spread(table)[1]
        return Limit(name, position, excess, constraint.sense == "==", unit, constraint.limit)
