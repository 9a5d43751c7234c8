"""Sparse Cholesky factorisation of a sum of small dense blocks (cliques).

The supernodal libraries on offer are GPL or need a compiler, and the simplicial ones are several
times slower on these matrices.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from screenlang_backends.runtime.deadline import require_time
from screenlang_backends.runtime.memory import require_memory
from screenlang_backends.runtime.records import Array, Index

from . import cholesky_kernels as kernels


def _minimum_degree(pattern: sp.csc_array) -> Index:
    """Return each unknown's place in SuperLU's minimum-degree order.

    SciPy exposes the ordering only through a factorisation, so ask for one that drops everything.
    """
    dominant = sp.csc_array(pattern + sp.diags_array(np.full(pattern.shape[0], 1e30)))
    dominant.indices, dominant.indptr = sp.safely_cast_index_arrays(dominant)
    factor = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return factor.perm_c.astype(np.int64)


class CliqueCholesky:
    """Factorise matrices whose entries lie in the cliques ``members[start[c]:start[c + 1]]``.

    To factorise, zero ``values``, add each clique's lower triangle, row by row, at ``slots``,
    and call ``factor``.
    """

    def __init__(self, size: int, start: Index, members: Index) -> None:
        entries = float(np.sum(np.diff(start) ** 2.0))
        require_memory(20 * entries, f"a Newton system with {entries:,.0f} entries")
        incidence = sp.csr_array((np.ones(len(members)), members, start), (len(start) - 1, size))
        pattern = sp.csc_array(incidence.T @ incidence)
        indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self._place, parent = kernels.postorder(indptr, indices, _minimum_degree(pattern))
        counts = kernels.column_counts(indptr, indices, self._place, parent)
        require_memory(12.0 * counts.sum(), f"a Cholesky factor with {counts.sum():,} entries")
        self._structure = kernels.supernodes(indptr, indices, self._place, parent, counts)
        self.slots = kernels.clique_slots(start, self._place[members], *self._structure)
        self.values = np.zeros(self._structure[-1][-1])
        self._work = np.cumsum(counts**2.0)[self._structure[0][1:] - 1]

    def factor(self, floor: Array) -> int:
        """Factorise in place, and return how many pivots were below ``-floor``.

        A pivot under its ``floor`` is rounding noise, and is replaced by a positive one.
        """
        ordered = np.empty_like(floor)
        ordered[self._place] = floor
        # Come back to Python every few gigaflops, to hear Ctrl-C and look at the clock.
        cuts = [0, *(np.flatnonzero(np.diff(self._work // 5e9)) + 1), len(self._work)]
        negative = 0
        for begin, end in itertools.pairwise(cuts):
            require_time(grace=True)
            negative += kernels.factor(self.values, ordered, begin, end, *self._structure)
        return negative

    def solve(self, right: Array) -> Array:
        x = np.empty_like(right)
        x[self._place] = right
        kernels.substitute(self.values, x, *self._structure)
        return x[self._place]
