"""Work or shirk: a risk-averse agent is paid more for high output, and bears risk to be moved."""

import numpy as np

import screenlang as sl


def model(effort_cost=1.0, outside=1.0):
    return sl.MoralHazard(
        actions=["shirk", "work"],
        outputs=[0, 20],
        consumption=np.linspace(0, 4, 81) ** 2,
        probability=[[0.75, 0.25], [0.25, 0.75]],
        agent=lambda c, a: np.sqrt(c) - effort_cost * (a == "work"),
        principal=lambda c, q: q - c,
        constraints=[sl.IC(), sl.IR(outside)],
    )
