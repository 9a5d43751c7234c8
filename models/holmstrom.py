"""Holmström's repairman: the best action is 1/2, and the best wage is (q + ½)² / 4."""

import numpy as np

import screenlang as sl


def model(pieces=2):
    return sl.WageContract(
        outputs=(0, 20),
        actions=(0.2, 1),
        density=lambda q, a: np.exp(-q / a) / a,
        agent=lambda c, a: 2 * np.sqrt(c) - a**2,
        principal=lambda c, q: q - c,
        wage=sl.Spline(pieces=pieces, minimum=0),
        constraints=[sl.IC(), sl.IR(0.75)],
    )
