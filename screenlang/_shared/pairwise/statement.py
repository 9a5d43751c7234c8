"""A screening model's arguments, validated and traced."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from screenlang._algebra.tape import CHOICE, OTHER, TYPE, Term, as_term, column, replay
from screenlang._algebra.tracing import Scope, Traced
from screenlang._core.constraints import (
    IC,
    IR,
    AverageLimit,
    Constraint,
    Each,
    constraint_list,
    constraint_name,
)
from screenlang._core.errors import ModelError, quote, suggestion
from screenlang._core.numbers import first_true, real_array, real_number
from screenlang._core.tables import as_table, name_row, per_row
from screenlang._core.variables import Real
from screenlang_backends.engines.pairwise.problem import Pairs
from screenlang_backends.runtime.records import Array

from .pairs import stated_pairs

MOST_TYPES = 200_000
MOST_VARIABLES = 50

_SENSES = {np.less_equal: "<=", np.greater_equal: ">=", np.equal: "=="}


@dataclass(frozen=True, eq=False)
class Condition:
    """An ``Each`` or an ``Average``: ``left sense right``."""

    kind: str
    position: int
    left: Term
    sense: str
    right: Term

    @property
    def name(self) -> str:
        return constraint_name(self.kind, self.position)

    @property
    def excess(self) -> Term:
        """What must be at most zero, or for an equality exactly zero."""
        return self.right - self.left if self.sense == ">=" else self.left - self.right

    @property
    def equality(self) -> bool:
        return self.sense == "=="


class Statement:
    """What the user said. ``arguments`` repeats it with every function frozen as its tape.

    ``gain`` is the mimicking function. It is kept when incentive constraints are dropped, to
    report whether they hold, and is None only where it cannot be known.
    """

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments
        self.table = arguments["types"] = as_table(arguments["types"], "types", MOST_TYPES)
        self.size = len(self.table)
        self.names = _variable_names(arguments["allocation"])
        self.scope = Scope(self.table, self.names)
        self.weights = self._weights(arguments["weights"])
        self._refuse_clashes()
        self.lower, self.upper = self._bounds(arguments["allocation"])
        self.rent_weight = real_number(arguments["rent_weight"], "rent_weight")
        if self.rent_weight < 0:
            raise ModelError(
                f"rent_weight is {self.rent_weight:g}, so more rent would always be better. "
                "Use a number of at least 0; a monopolist's is 1."
            )
        self.utility, self.surplus = self._payoffs()
        self.gain = None if self.utility is None else _as_mimicker(self.utility) - self.utility
        self.pairs: Pairs = stated_pairs(self.scope, None, None)
        self.outside: Array | None = None
        self.participation: dict[int, Array] = {}
        self.each: list[Condition] = []
        self.average: list[Condition] = []
        constraints = enumerate(constraint_list(arguments["constraints"]))
        arguments["constraints"] = tuple(self._add(c, k) for k, c in constraints)

    def name(self, row: Any) -> str:
        return f"type {name_row(self.table, row)}"

    def evaluate(self, term: Term, y: Array, owner: Any = slice(None), mimicker: Any = None) -> Any:
        """Call one of the user's functions on the allocations of the types at ``owner``."""
        choice = {name: y[owner, k] for k, name in enumerate(self.names)}
        return self.scope.evaluate(term, choice, owner, mimicker)

    def per_type(self, term: Term, y: Array) -> Array:
        return self.evaluate(term, y) + np.zeros(self.size)

    def _of_type(self, value: Any, what: str) -> tuple[Any, Array]:
        """Return a number or a function of the type, frozen, and its value for every type."""
        if not callable(value):
            return value, np.full(self.size, float(value))
        traced = self.scope.trace(value, what, (TYPE,))
        values = real_array(self.scope.evaluate(traced.term), what) + np.zeros(self.size)
        self._require(~np.isnan(values), f"{what} is NaN", "Make it a number for every type")
        return traced, values

    def _require(self, holds: Any, fact: str, remedy: str) -> None:
        if (row := first_true(~holds)) is not None:
            raise ModelError(f"{fact} for {self.name(row)}. {remedy}.")

    def _weights(self, given: Any) -> Array:
        if isinstance(given, str):
            if given not in self.table:
                raise ModelError(
                    f"weights names an unknown column, {given!r}.{suggestion(given, self.table)} "
                    "Name a column of the types, or give an array."
                )
            weights = per_row(self.table[given], self.table, "weights")
        elif callable(given):
            self.arguments["weights"], weights = self._of_type(given, "The weight")
        else:
            weights = per_row(1.0 if given is None else given, self.table, "weights")
            self.arguments["weights"] = None if given is None else weights
            weights.flags.writeable = False
        self._require(~np.isnan(weights), "The weight is NaN", "Fill it in, or drop the row")
        self._require(~np.isinf(weights), "The weight is infinite", "Give a finite weight")
        self._require(weights >= 0, "The weight is negative", "Give weights of at least 0")
        if not weights.any():
            raise ModelError("Every weight is zero. Give at least one type a positive weight.")
        weights = weights / weights.max()
        return weights / weights.sum()

    def _refuse_clashes(self) -> None:
        """Keep every column of the results distinct, so that none overwrites another."""
        for name in self.names:
            if name in self.table or name in ("weight", "rent", "price", "share"):
                holder = "the types" if name in self.table else "the results"
                raise ModelError(
                    f"The allocation {name!r} has the name of a column of {holder}. Rename it."
                )
        for name in ("rent", "price"):
            if name in self.table:
                raise ModelError(
                    f"The types have a column {name!r}, and so will the results. Rename yours."
                )
        if "weight" in self.table:
            own = real_array(self.table["weight"], "The column 'weight'")
            if not np.allclose(own, self.weights * own.sum(), rtol=1e-9, atol=0):
                raise ModelError(
                    "The types have a column 'weight' that is not the model's weights. "
                    'Pass weights="weight" to use it, or rename it.'
                )

    def _bounds(self, allocation: Mapping[str, Real]) -> tuple[Array, Array]:
        shape = (self.size, len(self.names))
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        frozen = {}
        for k, (name, variable) in enumerate(allocation.items()):
            ends: dict[str, Any] = {}
            for side, values in (("lower", lower), ("upper", upper)):
                if (bound := getattr(variable, side)) is not None:
                    ends[side], values[:, k] = self._of_type(bound, f"The {side} bound of {name!r}")
            frozen[name] = Real(**ends)
            low, high = lower[:, k], upper[:, k]
            if (row := first_true((low > high) | (low == np.inf) | (high == -np.inf))) is not None:
                raise ModelError(
                    f"The bounds of {name!r} are crossed for {self.name(row)}: the lower bound is "
                    f"{low[row]:g} and the upper bound is {high[row]:g}. Widen them."
                )
        self.arguments["allocation"] = frozen
        return lower, upper

    def _payoffs(self) -> tuple[Term | None, Term]:
        terms = {}
        for name in ("utility", "cost", "surplus"):
            if (function := self.arguments[name]) is not None:
                self.arguments[name] = self.scope.trace(function, name, (TYPE, CHOICE))
                terms[name] = self.arguments[name].term
        if "surplus" in terms and "cost" in terms:
            raise ModelError("Both cost and surplus are given, and each fixes the other. Drop one.")
        if "surplus" in terms:
            return terms.get("utility"), terms["surplus"]
        if "utility" not in terms:
            raise ModelError(
                "The model has no utility. "
                "Give utility=lambda t, y: ..., or surplus= together with sl.IC(mimicking=...)."
            )
        return terms["utility"], terms["utility"] - terms.get("cost", 0)

    def _add(self, constraint: Constraint, position: int) -> Constraint:
        """Take in one constraint, and return it with its functions frozen."""
        if isinstance(constraint, IC):
            return self._incentives(constraint)
        if isinstance(constraint, IR):
            frozen, outside = self._of_type(constraint.outside, "The outside option")
            self._require(np.isfinite(outside), "The outside option is infinite", "Make it finite")
            self.outside = outside if self.outside is None else np.maximum(self.outside, outside)
            self.participation[position] = outside
            return IR(frozen)
        if isinstance(constraint, Each):
            name = constraint_name("Each", position)
            traced = self.scope.trace(constraint.condition, name, (TYPE, CHOICE))
            if traced.term.operation not in _SENSES:
                raise ModelError(
                    f"{name} is not one comparison of the allocation with <=, >= or ==. "
                    "Write it as sl.Each(lambda t, y: y.x + y.z <= 1), with one Each per condition."
                )
            left, right = traced.term.args
            sense = _SENSES[traced.term.operation]
            self.each.append(Condition("Each", position, left, sense, right))
            return Each(traced)
        name = constraint_name("Average", position)
        traced = self.scope.trace(constraint.function, name, (TYPE, CHOICE))
        limit = as_term(constraint.limit)
        self.average.append(Condition("Average", position, traced.term, constraint.sense, limit))
        return AverageLimit(traced, constraint.sense, constraint.limit)

    def _incentives(self, constraint: IC) -> IC:
        if constraint.first_order:
            raise ModelError(
                "sl.IC(first_order=True) is for wage contracts. To keep only the constraints "
                'between neighbouring types, use sl.IC(pairs="local").'
            )
        if constraint.mimicking is not None:
            traced = self.scope.trace(constraint.mimicking, "mimicking", (OTHER, TYPE, CHOICE))
            self.gain = traced.term
            constraint = replace(constraint, mimicking=traced)
        if self.gain is None:
            raise ModelError(
                "sl.IC() needs to know what types gain by mimicking. "
                "Give utility=, or write sl.IC(mimicking=lambda i, j, y: ...)."
            )
        rule: Traced | str = constraint.pairs if isinstance(constraint.pairs, str) else "all"
        if callable(constraint.pairs):
            rule = self.scope.trace(constraint.pairs, "pairs", (OTHER, TYPE))
            constraint = replace(constraint, pairs=rule)
        self.pairs = stated_pairs(self.scope, self.gain, rule)
        return constraint


def _variable_names(allocation: Any) -> tuple[str, ...]:
    example = 'Write allocation={"x": sl.Real(0)}.'
    if not isinstance(allocation, Mapping) or not allocation:
        raise ModelError(f"allocation must be a dictionary with at least one variable. {example}")
    if len(allocation) > MOST_VARIABLES:
        raise ModelError(
            f"allocation has {len(allocation):,} variables, and the limit is {MOST_VARIABLES}. "
            "Merge some goods."
        )
    for name, variable in allocation.items():
        if not isinstance(name, str) or not isinstance(variable, Real):
            raise ModelError(
                f"The allocation has {quote(name)}: {variable!r:.40}, not a name and an sl.Real. "
                + example
            )
    return tuple(allocation)


def _as_mimicker(utility: Term) -> Term:
    def relabel(leaf: Term) -> Term:
        if CHOICE in leaf.roles:
            return leaf
        if leaf.operation == "column":
            return column(OTHER, leaf.args[1])
        return Term(leaf.operation, leaf.args, frozenset([OTHER]))

    return as_term(replay(utility, relabel))
