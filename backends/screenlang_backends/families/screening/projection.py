"""Projection onto K = {v ≥ 0 : D*v ≤ supply}, by Nesterov's method on its dual (§9.2.2).

In the metric Σ v²/sigma, the projection of ``point`` is v = (point − sigma · Dβ)₊, where β ≥ 0
minimises Σ v²/(2 sigma) + supply · β. That β is the vector of rents above the outside option.
"""

from __future__ import annotations

import numpy as np

from screenlang_backends.engines.pairwise.working_set import WorkingSet
from screenlang_backends.runtime.records import Array, Index

# A few dozen types already take enough small steps to repay loading the kernel.
_COMPILE_ABOVE = 30


class Projection:
    def __init__(self, pairs: WorkingSet) -> None:
        self._pairs, self._accelerate = pairs, _accelerate
        self._ends: tuple[Index, Index] = (pairs.owner, pairs.mimicker)
        if pairs.size > _COMPILE_ABOVE:
            from .projection_kernels import accelerate

            self._accelerate = accelerate
            self._ends = (pairs.owner.astype(np.uint32), pairs.mimicker.astype(np.uint32))

    def use_metric(self, sigma: Array) -> None:
        # The Hessian is at most D* diag(sigma) D, and that is at most twice its own diagonal.
        degree = self._pairs.degree(sigma)
        self._sigma = sigma
        self._step = 0.5 / np.maximum(degree, 1e-12)

    def __call__(
        self, point: Array, supply: Array, beta: Array, accuracy: float, most: int
    ) -> tuple[Array, Array]:
        """Return v and β, after at most ``most`` steps from ``beta`` towards ``accuracy``."""
        beta, pairs = beta.copy(), self._pairs
        self._accelerate(*self._ends, point, self._sigma, supply, self._step, beta, accuracy, most)
        return np.maximum(point - self._sigma * (beta[pairs.mimicker] - beta[pairs.owner]), 0), beta


def _accelerate(
    owner: Index,
    mimicker: Index,
    point: Array,
    sigma: Array,
    supply: Array,
    step: Array,
    beta: Array,
    accuracy: float,
    most: int,
) -> None:
    """Improve ``beta`` in place. The momentum restarts whenever it points uphill."""
    ahead, momentum = beta.copy(), 1.0
    for _ in range(most):
        flow = np.maximum(point - sigma * (ahead[mimicker] - ahead[owner]), 0.0)
        outflow, inflow = (np.bincount(end, flow, len(beta)) for end in (mimicker, owner))
        gradient = supply - outflow + inflow
        new = np.maximum(ahead - step * gradient, 0.0)
        residual = (ahead - new) / step
        move = new - beta
        beta[:] = new
        if np.abs(residual).sum() <= accuracy:
            return
        previous = 1.0 if residual @ move > 0 else momentum
        momentum = (1 + (1 + 4 * previous**2) ** 0.5) / 2
        ahead = new + (previous - 1) / momentum * move
