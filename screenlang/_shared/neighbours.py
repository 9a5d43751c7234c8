"""Which types or actions count as neighbours under ``pairs="local"``."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from screenlang._core.errors import ModelError
from screenlang_backends.engines.pairwise.neighbours import adjacent
from screenlang_backends.runtime.records import Array, Index

MOST_LOCAL_PAIRS = 20_000_000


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
