"""Following a curve H(w, μ) = 0 from μ = 1 towards 0: Algorithm 4.1 of Zhu, Yao and Postolache.

The curve is followed by arc length, so μ may turn back on the way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from screenlang_backends.runtime.records import Array

# Takes (w, μ) as one vector. Returns H and its Jacobian, or None outside the curve's domain.
System = Callable[[Array], tuple[Array, Array] | None]

_FIRST_STEP, _SHORTEST = 0.1, 1e-10
# The next step's length over the last one's, by the number of corrections that it took.
_GROWTH = (3.0, 3.0, 2.0, 1.3, 0.7, 0.7)


def track(system: System, start: Array) -> Iterator[Array]:
    """Yield points of the curve after ``start``, until the caller stops or the curve is lost."""
    point, length = start, _FIRST_STEP
    downhill = -np.eye(len(start))[-1]
    if (first := system(start)) is None:
        return
    direction = _tangent(first[1], downhill)
    orientation = _orientation(first[1], direction)
    jacobian, fresh = first[1], True
    while length > _SHORTEST * (1 + 1e-3 * np.abs(point).max()):
        found = _correct(system, point + length * direction, direction, length)
        # A flipped determinant shows a jump to another stretch of the curve.
        if found is None or _orientation(found[1], direction) != orientation:
            if not fresh:  # A secant lags behind a bend, so try the tangent before a shorter step.
                direction = _tangent(jacobian, direction)
                fresh = True
            length /= 2
            continue
        new, jacobian, corrections = found
        secant = (new - point) / np.linalg.norm(new - point)
        length *= 0.5 if secant @ direction < 0.8 else _GROWTH[corrections]
        point, direction, fresh = new, secant, False
        yield point


def _bordered(jacobian: Array, row: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(np.vstack([jacobian, row]), right)
    except np.linalg.LinAlgError:
        return np.full(len(row), np.nan)


def _tangent(jacobian: Array, near: Array) -> Array:
    tangent = _bordered(jacobian, near, np.eye(len(near))[-1])
    return tangent / np.linalg.norm(tangent)


def _orientation(jacobian: Array, direction: Array) -> float:
    return np.linalg.slogdet(np.vstack([jacobian, direction]))[0]


def _correct(
    system: System, point: Array, direction: Array, length: float
) -> tuple[Array, Array, int] | None:
    """Return to the curve by Newton's method, at right angles to ``direction``."""
    last = length
    for count in range(len(_GROWTH)):
        if not 0 < point[-1] <= 1 or (found := system(point)) is None:
            return None
        step = _bordered(found[1], direction, np.r_[-found[0], 0.0])
        size = float(np.linalg.norm(step))
        if size <= 1e-3 * length and np.abs(found[0]).max() <= 1e-3 * point[-1]:
            return point, found[1], count
        if not size < last:
            return None
        point, last = point + step, size
    return None
