"""A projection's origin and units: a b-affine function near the target, and the distance to it."""

from __future__ import annotations

import contextlib

import numpy as np

from screenlang_backends.families.projection.problem import Frame
from screenlang_backends.runtime.records import Array

from .coupling import Coupling

_MOST_HULL_WORK = 100_000_000


def widths_of(points: Array) -> Array:
    """Return each axis's spread, and the widest for an axis that does not vary."""
    spread = points.std(axis=0)
    return np.where(np.ptp(points, axis=0) > 0, spread, spread.max() or 1.0)


def lowered_ceiling(points: Array, upper: Array) -> Array:
    """Lower the huge bounds that stand for "none", which would otherwise set the unit of accuracy.

    Within the hull of the other points, no convex function is above their highest bound.
    """
    from scipy.optimize import nnls

    ceiling, levels = upper.copy(), np.unique(upper)
    heights = levels - levels[0]
    position = (points - points.mean(axis=0)) / widths_of(points)
    rows = np.column_stack([position, np.ones(len(points))])
    for k in 1 + np.flatnonzero(heights[2:] > 1e3 * heights[1:-1])[::-1][:3]:
        low = upper <= levels[k]
        if low.sum() * (~low).sum() > _MOST_HULL_WORK:
            continue
        corners = np.ascontiguousarray(rows[low].T)
        for j in np.flatnonzero(~low):
            with contextlib.suppress(RuntimeError):  # The search ran out of steps.
                if nnls(corners, rows[j])[1] <= 1e-12:
                    ceiling[j] = levels[k] + heights[k]
    return ceiling


def nearest_frame(
    coupling: Coupling,
    target: Array,
    gradient: Array,
    alpha: Array,
    beta: Array,
    bounds: tuple[Array, Array],
    box: tuple[Array, Array],
) -> Frame:
    """Fit a plane to the target within the ``bounds`` and the slopes' ``box``, and bend it by b."""
    pressure = np.mean(beta * np.abs(target - np.clip(target, *bounds)))
    target, gradient = np.clip(target, *bounds), np.clip(gradient, *box)
    widths = widths_of(coupling.points)
    emphasis = beta if beta.any() else np.ones(len(beta))
    x = coupling.points - np.average(coupling.points, axis=0, weights=emphasis)
    z = x / widths
    centred = target - np.average(target, weights=emphasis)
    normal = z.T @ (beta[:, None] * z) + np.diag(alpha.sum() / widths**2)
    right = z.T @ (beta * centred) + alpha @ gradient / widths
    plane = np.linalg.lstsq(normal, right, rcond=1e-12)[0] / widths
    plane = np.clip(plane, *box).mean(axis=0, keepdims=True)

    tilt = coupling.tilt.mean(axis=0, keepdims=True)
    level = float(coupling.level(plane, tilt)[0][0])
    y = (plane - level * tilt)[0]
    values = x @ y + level * coupling.heights
    slopes = y + level * coupling.tilt
    values += np.average(target - values, weights=emphasis)

    stiffness = beta.mean() + alpha.mean() * np.mean(widths**-2.0)
    misses = np.mean(beta * (values - target) ** 2 + alpha * ((slopes - gradient) ** 2).sum(axis=1))
    # The floors serve a target that is b-affine within its bounds, and keep clear of rounding.
    rounding = 1e-6 * max(np.abs(values).max(), np.abs(slopes * widths).max())
    unit = max(np.sqrt(misses / stiffness), 1e-2 * pressure / stiffness, rounding) or 1.0
    return Frame(values, slopes, y, level, float(unit), widths, float(stiffness * unit**2))
