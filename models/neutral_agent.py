"""Program (3) of Zhu, Yao and Postolache: with a risk-neutral agent, hidden effort is no loss."""

import numpy as np

import screenlang as sl


def model(pieces=3, outside=0.25):
    return sl.WageContract(
        outputs=(0, 80),
        actions=(0.25, 2),
        density=lambda q, a: np.exp(-q / (2 * np.sqrt(a))) / (2 * np.sqrt(a)),
        agent=lambda c, a: c - a,
        principal=lambda c, q: q - c,
        wage=sl.Spline(pieces=pieces, concave=True),
        constraints=[sl.IC(first_order=True), sl.IR(outside)],
    )
