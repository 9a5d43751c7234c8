"""What the interior-point methods share: the ratio test, and Gondzio's centrality correctors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from screenlang_backends.runtime.records import Array

Step = TypeVar("Step")


def longest_step(values: Array, steps: Array) -> float:
    """Return how many times ``steps`` can be added to positive ``values`` before one is zero."""
    return 1 / max(-np.min(steps / values, initial=0.0), 1e-9)


def corrected(
    direction: Callable[[Array], Step],
    length_of: Callable[[Step], float],
    products_after: Callable[[Step, float], Array],
    change: Array,
    target: Array | float,
    rounds: int,
) -> Step:
    """Return ``direction(change)``, amended so that it can be followed further (Gondzio 1996).

    ``change`` is what the step should add to the complementary products. Each round looks past
    the longest step, and pulls the products there to within a factor of 10 of ``target``.
    """
    step = direction(change)
    length = length_of(step)
    for _ in range(rounds):
        if length > 0.9:
            break
        ahead = products_after(step, min(1.0, 1.5 * length + 0.15))
        more = np.maximum(np.clip(ahead, 0.1 * target, 10 * target) - ahead, -10 * target)
        trial = direction(change + more)
        if (longer := length_of(trial)) < 1.02 * length:
            break
        step, length, change = trial, longer, change + more
    return step
