"""Which imitations a model allows, and where its types lie relative to each other."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from screenlang_backends.records import Array, Index
from screenlang_backends.screening.neighbours import adjacent
from screenlang_backends.screening.problem import Pairs

from .._algebra.symbolic import PairData
from .._algebra.tape import CHOICE, Term, walk
from .._algebra.tracing import Scope, Traced
from .._errors import ModelError

MOST_LOCAL_PAIRS = 20_000_000


def stated_pairs(scope: Scope, gain: Term | None, rule: Traced | str | None) -> Pairs:
    """Return the pairs for a traced rule, for "all" or "local", or for None, meaning nobody."""
    size = len(scope.table)
    if isinstance(rule, Traced) and not rule.term.roles:
        rule = "all" if scope.evaluate(rule.term) else None
    if gain is None or rule is None:
        return Pairs(size, listed=(np.empty(0, np.int64), np.empty(0, np.int64)))
    if isinstance(rule, Traced):
        first = np.zeros(1, np.int64)
        if not np.isin(scope.evaluate(rule.term, None, slice(None), first), (0, 1)).all():
            raise ModelError(
                "pairs does not return True or False. Write it as lambda i, j: i.a > j.a."
            )
        return Pairs(size, rule=PairData(scope, rule.term))
    if rule == "local":
        return Pairs(size, listed=local_pairs(characteristics(scope, gain)))
    return Pairs(size)


def characteristics(scope: Scope, gain: Term) -> Array:
    """Return the columns that the mimicking function reads, with text as codes."""
    leaves = [t for t in walk(gain) if t.operation in ("column", "data") and CHOICE not in t.roles]
    columns = {id(values): values for values in map(scope.values, leaves)}.values()
    coded = [c if c.dtype != object else pd.factorize(c, sort=True)[0] for c in columns]
    return np.column_stack(coded or [np.zeros(len(scope.table))]).astype(float)


def local_pairs(points: Array) -> tuple[Index, Index]:
    """Pair the types at the same or adjacent points."""
    spots, spot = np.unique(points, axis=0, return_inverse=True)
    a, b = (np.r_[ends, np.arange(len(spots))] for ends in adjacent(spots))
    crowd = np.bincount(spot).astype(float)
    if (count := crowd[a] @ crowd[b]) > MOST_LOCAL_PAIRS:
        raise ModelError(
            f'pairs="local" would keep {count:,.0f} pairs, because many types are alike, and the '
            f"limit is {MOST_LOCAL_PAIRS:,}. Merge identical types and add up their weights."
        )
    members = sp.csr_array((np.ones(len(spot)), (np.arange(len(spot)), spot)))
    near = (members @ sp.csr_array((np.ones(len(a)), (a, b))) @ members.T).tocoo()
    owner, mimicker = (ends[near.row != near.col].astype(np.int64) for ends in near.coords)
    return owner, mimicker
