"""Markets that tests and benchmarks share, and an independent formulation of them."""

import numpy as np
import scipy.sparse as sp

import screenlang as sl


def common_value(n, seed=0, goods=None):
    rng = np.random.default_rng(seed)
    goods = goods or n
    return rng.lognormal(0, 1, goods)[None] * rng.lognormal(0, 0.5, (n, goods))


def ratings(n, seed=0):
    """Stars from 1 to 5, on which people broadly agree."""
    rng = np.random.default_rng(seed)
    return np.clip(np.round(rng.normal(3, 1, n) + rng.normal(0, 0.7, (n, n))), 1, 5)


def clustered(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.lognormal(0, 1, (10, n))[rng.integers(10, size=n)] * rng.lognormal(0, 0.05, (n, n))


def paper_table(shape, density, seed=0, top=20):
    """§6.1: a share ``density`` of the entries are uniform on 1 to ``top``."""
    rng = np.random.default_rng(seed)
    table = np.empty(shape, np.uint8)
    for row in table:
        row[...] = rng.integers(1, top + 1, shape[1:], np.uint8) * (
            rng.random(shape[1:], np.float32) < density
        )
    return table


def paper_disagreement(n, top=20, seed=0):
    return np.random.default_rng(seed).choice([1 / 12, 1 / 16, 0], n) * top


def paper_segments(n, pieces, seed=0):
    """§6.2, with the rates summed from k to K."""
    rng = np.random.default_rng(seed)
    rates = np.cumsum(rng.integers(1, 21, (n, n, pieces)), axis=2)[..., ::-1]
    rates = rates / rates.mean(axis=2, keepdims=True) * rng.integers(1, 21, (n, n, 1)) / 2
    return sl.Piecewise(rates, np.full(pieces, 1 / pieces))


def paper_pieces(n, pieces, seed=0):
    rng = np.random.default_rng(seed)
    intercepts = rng.integers(0, 21, (n, pieces)) / 3
    intercepts[np.arange(n), rng.integers(pieces, size=n)] *= intercepts.min(axis=1) == 0
    return sl.MinOf(rng.integers(0, 21, (n, n, pieces)) * 2 / 3, intercepts)


def _rng(seed):
    return np.random.default_rng(seed + 100)


def _needs(n, seed):
    return _rng(seed).uniform(0.5, 2, (n, n)) * (
        (_rng(seed + 1).random((n, n)) < 3 / n) | np.eye(n, dtype=bool)
    )


def _sparse(n, seed):
    return sp.csr_array(common_value(n, seed) * (_needs(n, seed) > 0))


def _seats(n, seed):
    return _rng(seed).integers(3, 7, 1 + n // 3)


# Each takes the number of agents and a seed, and returns a market's arguments.
MARKETS = {
    "1LF": lambda n, s: {"utility": common_value(n, s)},
    "ties": lambda n, s: {"utility": ratings(n, s)},
    "clustered": lambda n, s: {"utility": clustered(n, s)},
    "identical": lambda n, s: {"utility": np.tile(common_value(1, s, n), (n, 1))},
    "1LAD": lambda n, s: {
        "utility": (u := common_value(n, s)),
        "disagreement": 0.9 * u.mean(axis=1),
    },
    "endowed": lambda n, s: {"utility": common_value(n, s), "endowment": 0.5 * np.eye(n) + 0.5 / n},
    "negative disagreement": lambda n, s: {
        "utility": common_value(n, s),
        "disagreement": _rng(s).normal(-1, 0.3, n),
    },
    "power": lambda n, s: {"utility": common_value(n, s), "power": _rng(s).lognormal(1, 1.5, n)},
    "spare goods": lambda n, s: {"utility": common_value(n, s, n + 3)},
    "capacities": lambda n, s: {
        "utility": common_value(n, s, 1 + n // 3),
        "capacity": _seats(n, s),
    },
    "odd capacities": lambda n, s: {
        "utility": common_value(n, s),
        "capacity": np.r_[0, 1e6, _rng(s).uniform(0.1, 2, n - 2)],
    },
    "sparse": lambda n, s: {"utility": _sparse(n, s)},
    "wide scales": lambda n, s: {
        "utility": common_value(n, s) ** 3 * np.logspace(-6, 6, n)[:, None]
    },
    "2LF": lambda n, s: {"utility": common_value(n, s), "goods_utility": common_value(n, s + 1).T},
    "2LF sparse": lambda n, s: {"utility": _sparse(n, s), "goods_utility": _sparse(n, s + 7)},
    "2LAD": lambda n, s: {
        "utility": (u := common_value(n, s, 1 + n // 3)),
        "goods_utility": (w := _rng(s).random(u.shape)),
        "capacity": _seats(n, s),
        "disagreement": (0.3 * u.min(axis=1), 0.3 * w.mean(axis=0)),
        "power": (1, 3),
    },
    "1SAD": lambda n, s: {
        "utility": paper_segments(n, 4, s),
        "disagreement": paper_disagreement(n, 10, s),
    },
    "satiation": lambda n, s: {
        "utility": sl.Piecewise(common_value(n, s)[..., None] * [1, 0.3], [0.1, 0.15])
    },
    "1NAD": lambda n, s: {
        "utility": paper_pieces(n, 3, s),
        "disagreement": paper_disagreement(n, 10, s),
    },
    "Leontief": lambda n, s: {"utility": sl.Leontief(_needs(n, s))},
    "1LF2G": lambda n, s: {
        "utility": common_value(n, s)[:, :, None]
        + _rng(s).random((n, n, n)) * ratings(n, s)[:, None]
    },
    "three kinds": lambda n, s: {
        "utility": _rng(s).random((n, 2, 3, 4)) ** 3,
        "capacity": [n / 2, n / 2, n / 4 + 1],
    },
    "Eisenberg-Gale": lambda n, s: {
        "utility": common_value(n, s, n - 1),
        "unit_demand": False,
        "power": 1 + np.arange(n),
        "capacity": _rng(s).lognormal(2, 1, n - 1),
    },
    "Eisenberg-Gale, two sides": lambda n, s: {
        "utility": _sparse(n, s),
        "goods_utility": common_value(n, s + 1),
        "unit_demand": False,
    },
    "Eisenberg-Gale, segments": lambda n, s: {
        "utility": sl.Piecewise(common_value(n, s)[..., None] * [1, 0.3], [0.4]),
        "unit_demand": False,
    },
    "Eisenberg-Gale, pieces": lambda n, s: {"utility": paper_pieces(n, 2, s), "unit_demand": False},
    "Eisenberg-Gale, Leontief": lambda n, s: {
        "utility": sl.Leontief(_needs(n, s)),
        "unit_demand": False,
    },
}


def market(name, n, seed=0):
    return sl.Market(**MARKETS[name](n, seed))
