"""A two-sided market: workers rate firms, firms rate workers, and each firm has several posts."""

import numpy as np

import screenlang as sl


def model(workers=30, firms=10, firm_power=1.0, seed=0):
    rng = np.random.default_rng(seed)
    fit = rng.lognormal(0, 0.4, (workers, firms))
    return sl.Market(
        utility=fit * rng.lognormal(0, 0.6, firms),
        goods_utility=fit * rng.lognormal(0, 0.6, (workers, 1)),
        capacity=np.ceil(workers / firms),
        power=(1.0, firm_power),
    )
