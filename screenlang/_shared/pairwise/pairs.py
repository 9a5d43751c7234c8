"""Which imitations a model allows, and where its types lie relative to each other."""

from __future__ import annotations

import numpy as np
import pandas as pd

from screenlang._algebra.symbolic import PairData
from screenlang._algebra.tape import CHOICE, Term, walk
from screenlang._algebra.tracing import Scope, Traced
from screenlang._core.errors import ModelError
from screenlang._shared.neighbours import local_pairs
from screenlang_backends.engines.pairwise.problem import Pairs
from screenlang_backends.runtime.records import Array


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
