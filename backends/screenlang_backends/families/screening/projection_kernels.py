"""The compiled form of the accelerated projection in ``projection``."""

from __future__ import annotations

import numpy as np

from screenlang_backends.runtime.jit import kernel
from screenlang_backends.runtime.records import Array, Index


@kernel
def accelerate(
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
    ahead = beta.copy()
    gradient = np.empty(len(beta))
    momentum = 1.0
    for _ in range(most):
        for i in range(len(beta)):
            gradient[i] = supply[i]
        for e in range(len(point)):
            i, j = mimicker[e], owner[e]
            flow = max(point[e] - sigma[e] * (ahead[i] - ahead[j]), 0.0)
            gradient[i] -= flow
            gradient[j] += flow
        imbalance, uphill = 0.0, 0.0
        for i in range(len(beta)):
            new = max(ahead[i] - step[i] * gradient[i], 0.0)
            imbalance += abs(new - ahead[i]) / step[i]
            uphill += (ahead[i] - new) * (new - beta[i]) / step[i]
            ahead[i], beta[i] = new - beta[i], new
        if imbalance <= accuracy:
            return
        previous = 1.0 if uphill > 0 else momentum
        momentum = (1 + np.sqrt(1 + 4 * previous**2)) / 2
        for i in range(len(beta)):
            ahead[i] = beta[i] + (previous - 1) / momentum * ahead[i]
