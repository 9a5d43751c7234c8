"""Prescott's Example 1: under increasing returns, a lottery over effort raises welfare.

The economy may consume at most its output plus the transfer.
"""

import numpy as np

import screenlang as sl


def probability(q, a):
    high = (1 + np.sign(a - 1) * np.abs(a - 1) ** 0.2) / 2
    return np.where(q > 1, high, 1 - high)


def model(transfer=0.0):
    return sl.MoralHazard(
        actions=np.linspace(0.05, 1.95, 77).round(3),  # The fifth root magnifies rounding near 1.
        outputs=[0.5, 1.5],
        consumption=np.linspace(0, 2, 201).round(2),
        probability=probability,
        agent=lambda c, a: np.sqrt(c) + 0.8 * np.sqrt(2 - a),
        principal=lambda c, q: q - c,
        agent_weight=1,
        constraints=[sl.IC(), sl.Average(lambda c, q, a: c - q) <= transfer],
    )
