"""An envelope as an H¹ projection with its ends held, as in Figure 3 of Carlier and Dupuis.

The paper does not give its function, so this one is ours.
"""

import numpy as np

import screenlang as sl


def model(n=200, perturbed=False):
    x = np.linspace(0, 1, n)
    values = np.sin(9 * x) / 3 + x**2
    b = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))
    return sl.Projection(
        points=sl.grid(x=x),
        target=values,
        upper=values,
        fixed=(x == 0) | (x == 1),
        b=b if perturbed else None,
    )
