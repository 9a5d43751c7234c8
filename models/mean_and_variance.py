"""Prescott's Example 2: the agent picks a project's mean and risk, and pay is not monotone."""

import numpy as np

import screenlang as sl


def model(agent_weight=0.5):
    return sl.MoralHazard(
        actions=sl.grid(
            mean=np.linspace(0.7, 1.1, 9).round(2), sd=np.linspace(0.3, 0.6, 7).round(2)
        ),
        outputs=np.linspace(0, 1.96, 50).round(2),
        consumption=np.linspace(0, 1.98, 100).round(2),
        probability=lambda q, a: np.exp(-(((q - a.mean) / a.sd) ** 2) / 2),
        normalize=True,
        agent=lambda c, a: np.sqrt(c) + 0.25 * np.sqrt(2 - a.mean) + a.sd,
        principal=lambda c, q: q - c - 20 * (q <= 0.2),
        agent_weight=agent_weight,
        constraints=[sl.IC()],
    )
