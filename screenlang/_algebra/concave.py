"""Many small maximisations over boxes at once, by a damped and projected Newton method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from screenlang_backends.runtime.records import Array, Mask

# Takes n points (n × d), and returns their values, gradients (n × d) and Hessians (n × d × d).
Smooth = Callable[[Array], tuple[Array, Array, Array]]


def climb(
    function: Smooth,
    point: Array,
    lower: Array,
    upper: Array,
    steps: int,
    flat: Callable[[], Any] = float,
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each trial's points, values and gradients, starting with ``point`` itself.

    A variable with no curvature stays put if its slope is under ``flat()``, or it would drift
    away. That is asked once, after the first evaluation.
    """
    value, gradient, hessian = function(point)
    yield point, value, gradient
    length, level = np.ones(len(point)), flat()
    for _ in range(steps):
        idle = (np.einsum("naa->na", hessian) == 0) & (np.abs(gradient) <= level)
        step = _step(point, np.where(idle, 0.0, gradient), hessian, lower, upper, length)
        trial = np.clip(point + step, lower, upper)
        new_value, new_gradient, new_hessian = function(trial)
        yield trial, new_value, new_gradient
        # Near the top, values drown in rounding and only the slope shows progress.
        rise = np.sum((gradient + new_gradient) * (trial - point), axis=1)
        rounding = 1e-13 * np.abs(value).max(where=np.isfinite(value), initial=0)
        better = np.where(np.abs(new_value - value) <= rounding, rise >= 0, new_value > value)
        better &= np.isfinite(new_gradient).all(axis=1)
        point = np.where(better[:, None], trial, point)
        value = np.where(better, new_value, value)
        gradient = np.where(better[:, None], new_gradient, gradient)
        hessian = np.where(better[:, None, None], new_hessian, hessian)
        length = np.where(better, np.minimum(1.0, 4 * length), length / 4)


def _step(
    point: Array, gradient: Array, hessian: Array, lower: Array, upper: Array, length: Array
) -> Array:
    gradient, hessian = (np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in (gradient, hessian))
    room = np.where(gradient > 0, upper - point, point - lower)
    bend = np.abs(np.einsum("naa->na", hessian))
    # A variable whose own Newton step would cross its bound goes there, and the rest adjust.
    held = (np.abs(gradient) >= bend * np.minimum(room, 1e300)) & (room < 1e-3)
    root = np.sqrt(bend + np.abs(gradient) * 1e-3 / (1 + np.abs(point)) + 1e-200)
    step = _newton(gradient, hessian, root, held)
    reach = np.minimum(upper - lower, 2 * (1 + np.abs(point)))
    step = np.where(bend > 0, step, np.clip(step, -reach, reach))
    step /= np.maximum(1.0, (np.abs(step) / (2 * (1 + np.abs(point)))).max(axis=1))[:, None]
    step = np.where(held, np.sign(gradient) * np.minimum(room, 1.0), step)

    # Clipping at a bound throws a step off a narrow ridge. Sliding along the bound does not.
    down = np.maximum(lower - point, -reach)
    up = np.minimum(upper - point, reach)
    rows = np.flatnonzero(((step < down) | (step > up)).any(axis=1) & ((~held).sum(axis=1) > 1))
    if len(rows):
        gradient, hessian, down, up = gradient[rows], hessian[rows], down[rows], up[rows]
        slid = _slide(gradient, hessian, root[rows], held[rows], step[rows], down, up)
        gains = [
            np.sum(move * (gradient + np.einsum("nab,nb->na", hessian, move) / 2), axis=1)
            for move in (slid, np.clip(step[rows], down, up))
        ]
        better = (gains[0] > gains[1]) & (np.sum(gradient * slid, axis=1) > 0)
        step[rows[better]] = slid[better]
    return length[:, None] * step


def newton_step(gradient: Array, hessian: Array, held: Mask) -> Array:
    """Return the step to the top of a concave quadratic, in the variables that are not held."""
    return _newton(gradient, hessian, np.sqrt(np.abs(np.einsum("naa->na", hessian)) + 1e-200), held)


def _newton(gradient: Array, hessian: Array, root: Array, held: Mask) -> Array:
    """Return the Newton step in the variables that are not held. ``root`` scales the Hessian."""
    free = ~held[:, None] & ~held[:, :, None]
    scaled = np.where(free, -hessian, 0.0) / root[:, None] / root[:, :, None]
    values, vectors = np.linalg.eigh(scaled)
    along = np.einsum("nab,na->nb", vectors, np.where(held, 0.0, gradient) / root)
    return np.einsum("nab,nb->na", vectors, along / np.maximum(np.abs(values), 1e-9)) / root


def _slide(
    gradient: Array, hessian: Array, root: Array, held: Mask, first: Array, down: Array, up: Array
) -> Array:
    """Follow the Newton step as far as a bound, hold the variable that meets it, and go on."""
    total = np.where(held, first, 0.0)
    for _ in range(min(gradient.shape[1], 6)):
        slope = np.nan_to_num(gradient + np.einsum("nab,nb->na", hessian, total))
        step = np.where(held, 0.0, _newton(slope, hessian, root, held))
        room = np.where(step > 0, up - total, down - total)
        shares = np.divide(room, step, out=np.full_like(step, np.inf), where=step != 0)
        share = np.minimum(shares.min(axis=1, keepdims=True), 1.0)
        total = total + share * step
        held = held | (shares <= share)
    return total
