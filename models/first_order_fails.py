"""The first-order approach fails: its wage puts the asked-for action at a minimum of utility.

The figures are Azevedo and Wolff's. Set first_order=False for the true optimum.
"""

import numpy as np

import screenlang as sl


def model(first_order=True):
    return sl.WageContract(
        outputs=(-60, 160),
        actions=(0, 100),
        density=lambda q, a: np.exp(-((q - a) ** 2) / 200) / np.sqrt(200 * np.pi),
        agent=lambda c, a: np.log(50 + c) - a**2 / 30000,
        principal=lambda c, q: q - c,
        wage=sl.FreeForm(minimum=0),
        target_action=20,
        constraints=[sl.IC(first_order=first_order), sl.IR(np.log(50) - 5)],
    )
