"""Figure 1 of Carlier and Dupuis: four wells, projected in H¹ on convex or b-convex functions."""

import numpy as np

import screenlang as sl


def model(n=30, perturbed=False):
    b = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))
    return sl.Projection(
        points=sl.grid(x=np.linspace(0, 1, n), y=np.linspace(0, 1, n)),
        target=lambda p: (
            -p.x * (1 - p.x) * (2 * p.x - 1) ** 2 * p.y * (1 - p.y) * (2 * p.y - 1) ** 2
        ),
        b=b if perturbed else None,
    )
