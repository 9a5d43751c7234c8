"""Rochet and Choné's monopolist as a projection: Figure 5 of Carlier and Dupuis."""

import numpy as np

import screenlang as sl


def model(n=30, epsilon=0.01):
    types = sl.grid(a=np.linspace(1, 2, n), b=np.linspace(1, 2, n))
    return sl.Projection(
        points=types, target=-1 / epsilon, gradient=types, value_weight=epsilon, lower=0
    )
