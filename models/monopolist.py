"""Rochet and Choné's monopolist: two qualities, and n by n types of buyer."""

import numpy as np

import screenlang as sl


def model(n=50):
    return sl.Screening(
        types=sl.grid(a=np.linspace(1, 2, n), b=np.linspace(1, 2, n)),
        allocation={"x": sl.Real(), "z": sl.Real()},
        utility=lambda t, y: t.a * y.x + t.b * y.z,
        cost=lambda t, y: (y.x**2 + y.z**2) / 2,
    )
