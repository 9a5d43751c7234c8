"""Compiled loops of the supernodal Cholesky factorisation.

Supernode ``s`` holds the columns ``first[s]:first[s + 1]``. Their rows are listed in ``rows`` from
``row_start[s]``, and their entries column by column in ``values`` from ``offset[s]``. ``home`` maps
a column to its supernode, and ``place`` an unknown to its column.
"""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.jit import kernel
from screenlang_backends.runtime.records import Array, Index

_WIDEST = 64


@kernel
def _inverse(permutation: Index) -> Index:
    result = np.empty(len(permutation), np.int64)
    for k in range(len(permutation)):
        result[permutation[k]] = k
    return result


@kernel
def postorder(indptr: Index, indices: Index, place: Index) -> tuple[Index, Index]:
    """Renumber so that subtrees of the elimination tree are contiguous; also return that tree."""
    n = len(place)
    unknown = _inverse(place)
    parent, ancestor = np.full(n, -1, np.int64), np.full(n, -1, np.int64)
    for k in range(n):
        for p in range(indptr[unknown[k]], indptr[unknown[k] + 1]):
            i = place[indices[p]]
            while 0 <= i < k:
                above = ancestor[i]
                ancestor[i] = k
                if above < 0:
                    parent[i] = k
                i = above
    size = np.full(n, 1, np.int64)
    for k in range(n):
        if parent[k] >= 0:
            size[parent[k]] += size[k]
    post = np.empty(n, np.int64)
    free = np.empty(n, np.int64)
    free_root = n - 1
    for k in range(n - 1, -1, -1):
        if parent[k] < 0:
            post[k] = free_root
            free_root -= size[k]
        else:
            post[k] = free[parent[k]]
            free[parent[k]] -= size[k]
        free[k] = post[k] - 1
    new_place, new_parent = np.empty(n, np.int64), np.empty(n, np.int64)
    for k in range(n):
        new_place[k] = post[place[k]]
        new_parent[post[k]] = post[parent[k]] if parent[k] >= 0 else -1
    return new_place, new_parent


@kernel
def column_counts(indptr: Index, indices: Index, place: Index, parent: Index) -> Index:
    """Return the number of entries in each column of the factor."""
    n = len(place)
    unknown = _inverse(place)
    counts = np.full(n, 1, np.int64)
    seen = np.full(n, -1, np.int64)
    for k in range(n):
        for p in range(indptr[unknown[k]], indptr[unknown[k] + 1]):
            i = place[indices[p]]
            while i < k and seen[i] != k:
                seen[i] = k
                counts[i] += 1
                i = parent[i]
    return counts


@kernel
def supernodes(
    indptr: Index, indices: Index, place: Index, parent: Index, counts: Index
) -> tuple[Index, Index, Index, Index, Index]:
    """Group chains of columns with nearly the same rows, and list those rows in order."""
    n = len(place)
    first = np.full(n + 1, 0, np.int64)
    home = np.full(n, 0, np.int64)
    count, zeros = 0, 0
    for k in range(1, n):
        width = k - first[count]
        zeros += width * (counts[k] + 1 - counts[k - 1])
        if parent[k - 1] != k or width == _WIDEST or zeros > 24 + (width + 1) * counts[k] // 8:
            count, zeros = count + 1, 0
            first[count] = k
        home[k] = count
    count += 1
    first[count] = n
    row_start, offset = np.full(count + 1, 0, np.int64), np.full(count + 1, 0, np.int64)
    for s in range(count):
        width = first[s + 1] - first[s]
        height = width + counts[first[s + 1] - 1] - 1
        row_start[s + 1] = row_start[s] + height
        offset[s + 1] = offset[s] + width * height
    rows = np.empty(row_start[count], np.int64)
    filled = np.full(count, 0, np.int64)
    unknown = _inverse(place)
    seen = np.full(count, -1, np.int64)
    for k in range(n):
        for p in range(indptr[unknown[k]], indptr[unknown[k] + 1]):
            i = place[indices[p]]
            while 0 <= i <= k and seen[home[i]] != k:
                s = home[i]
                seen[s] = k
                rows[row_start[s] + filled[s]] = k
                filled[s] += 1
                i = parent[first[s + 1] - 1]
    return first[: count + 1], home, row_start, rows, offset


@kernel
def clique_slots(
    start: Index,
    columns: Index,
    first: Index,
    home: Index,
    row_start: Index,
    rows: Index,
    offset: Index,
) -> Index:
    """Return where each entry of each clique's lower triangle is stored."""
    total = 0
    for c in range(len(start) - 1):
        total += (start[c + 1] - start[c]) * (start[c + 1] - start[c] + 1) // 2
    slots, filled = np.empty(total, np.int64), 0
    for c in range(len(start) - 1):
        for a in range(start[c], start[c + 1]):
            for b in range(start[c], a + 1):
                column, row = min(columns[a], columns[b]), max(columns[a], columns[b])
                s = home[column]
                low = row_start[s]
                height = row_start[s + 1] - row_start[s]
                span = height
                while span > 1:
                    half = span // 2
                    low += half * (rows[low + half] <= row)
                    span -= half
                slots[filled] = offset[s] + (column - first[s]) * height + low - row_start[s]
                filled += 1
    return slots


@kernel
def _subtract(target: Array, factor: float, source: Array) -> None:
    for r in range(len(target)):
        target[r] -= factor * source[r]


@kernel
def _factor_panel(panel: Array, floor: Array) -> int:
    negative = 0
    for c in range(panel.shape[0]):
        column = panel[c, c:]
        for b in range(c):
            _subtract(column, panel[b, c], panel[b, c:])
        if not column[0] > floor[c]:
            negative += not column[0] > -floor[c]
            column[0] = 1e6 * max(floor[c], -column[0])
        scale = 1 / np.sqrt(column[0])
        for r in range(len(column)):
            column[r] *= scale
    return negative


@kernel
def factor(
    values: Array,
    floor: Array,
    begin: int,
    end: int,
    first: Index,
    home: Index,
    row_start: Index,
    rows: Index,
    offset: Index,
) -> int:
    """Factorise supernodes ``begin:end``, passing each one's update to its ancestors."""
    n, negative = len(home), 0
    transposed, product = np.empty(n * _WIDEST), np.empty(n * _WIDEST)
    relative = np.empty(n, np.uint64)
    for s in range(begin, end):
        width, height = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel = values[offset[s] : offset[s + 1]].reshape((width, height))
        negative += _factor_panel(panel, floor[first[s] :])
        under = rows[row_start[s] + width : row_start[s + 1]]
        m = len(under)
        tail = transposed[: m * width].reshape((m, width))
        for r in range(m):
            for c in range(width):
                tail[r, c] = panel[c, width + r]
        a = 0
        while a < m:
            t, b = home[under[a]], a + 1
            while b < m and under[b] < first[t + 1]:
                b += 1
            update = product[: (b - a) * (m - a)].reshape((b - a, m - a))
            np.dot(tail[a:b], tail[a:].T, update)
            p = row_start[t] + under[a] - first[t]
            for r in range(a, m):
                while rows[p] != under[r]:
                    p += 1
                relative[r - a] = p - row_start[t]
            for c in range(b - a):
                skip = (under[a + c] - first[t]) * (row_start[t + 1] - row_start[t])
                target = values[offset[t] + skip :]
                source = update[c, c:]
                where = relative[c:]
                for r in range(len(source)):
                    target[where[r]] -= source[r]
            a = b
    return negative


@kernel
def substitute(
    values: Array, x: Array, first: Index, home: Index, row_start: Index, rows: Index, offset: Index
) -> None:
    """Overwrite ``x`` with the solution of L Lᵀ z = x."""
    local = np.empty(len(home))
    for s in range(len(first) - 1):
        own = rows[row_start[s] : row_start[s + 1]]
        height = len(own)
        for r in range(height):
            local[r] = x[own[r]]
        for c in range(first[s + 1] - first[s]):
            top = offset[s] + c * height + c
            local[c] /= values[top]
            _subtract(local[c + 1 : height], local[c], values[top + 1 :])
        for r in range(height):
            x[own[r]] = local[r]
    for s in range(len(first) - 2, -1, -1):
        own = rows[row_start[s] : row_start[s + 1]]
        height = len(own)
        for r in range(height):
            local[r] = x[own[r]]
        for c in range(first[s + 1] - first[s] - 1, -1, -1):
            top = offset[s] + c * height + c
            known = local[c + 1 : height]
            column = values[top + 1 :]
            total = 0.0
            for r in range(len(known)):
                total += known[r] * column[r]
            local[c] = (local[c] - total) / values[top]
            x[own[c]] = local[c]
