"""A regularised envelope, as in Figure 4 of Carlier and Dupuis. With epsilon=0 it is exact.

The paper does not give its function, so this one is ours.
"""

import numpy as np

import screenlang as sl


def model(n=30, epsilon=0.1, perturbed=False):
    b = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))
    return sl.envelope(
        sl.grid(x=np.linspace(0, 1, n), y=np.linspace(0, 1, n)),
        lambda p: np.cos(7 * p.x) * np.cos(7 * p.y) / 5 + p.x**2 + p.y**2,
        b if perturbed else None,
        epsilon=epsilon,
    )
