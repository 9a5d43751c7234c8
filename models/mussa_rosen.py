"""Mussa and Rosen's monopolist, with a dip in the density that calls for ironing.

With dip=0, tastes are uniform and quality is max(0, 2 * taste - 1).
"""

import numpy as np

import screenlang as sl


def model(n=200, dip=0.85):
    return sl.Screening(
        types=sl.grid(taste=(np.arange(n) + 0.5) / n),
        weights=lambda t: 1 - dip * np.exp(-(((t.taste - 0.75) / 0.07) ** 2)),
        allocation={"quality": sl.Real(0)},
        utility=lambda t, y: t.taste * y.quality,
        cost=lambda t, y: y.quality**2 / 2,
    )
