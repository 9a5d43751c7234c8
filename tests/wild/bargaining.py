"""Random convex bargains. The oracle is cvxpy, in units near 1."""

import cvxpy as cp
import numpy as np

import screenlang as sl
from wild.forms import CVXPY, NUMPY, compare, number, pick, unit, verdict
from wild.harness import Truth

# Each rises with a quantity of at least 0. The first four rise without limit.
TASTES = [
    lambda f, x: x,
    lambda f, x: x**0.5,
    lambda f, x: f.log(1 + x),
    lambda f, x: f.minimum(x, 0.4 + x / 3),
    lambda f, x: 1 - f.exp(-x),
    lambda f, x: f.minimum(x, 0.7),
]
USES = [
    lambda f, parts: sum(parts),
    lambda f, parts: sum(part**2 for part in parts),
    lambda f, parts: sum(f.exp(part) - 1 for part in parts),
    lambda f, parts: f.norm(*parts, parts[0] / 2),
    lambda f, parts: f.maximum(sum(parts), 3 * sum(parts) - 1),
]


class Bargain:
    def __init__(self, rng):
        goods = self.goods = range(int(rng.integers(1, 5)))
        players = int(pick(rng, [1, 2, 2, 2, 3, 4]))
        self.units = [unit(rng) for _ in goods]
        self.money = np.array([unit(rng) for _ in range(players)])
        self.lower = [pick(rng, [0, 0, 0, 0.1]) for _ in goods]
        caps = [np.inf, np.inf, number(rng, 0.3, 2), 10 ** number(rng, 1, 4)]
        self.upper = [pick(rng, caps) for _ in goods]
        self.power = np.array([pick(rng, [1, 1, number(rng, 0.1, 3), 1e-3]) for _ in self.money])
        threats = [0, 0, 0, -0.5, number(rng, 0, 0.6), number(rng, 0, 2)]
        self.threat = np.array([pick(rng, threats) for _ in self.money], float)
        self.tastes = [
            [(k, number(rng, 0.2, 2), pick(rng, TASTES)) for k in self._some(rng)]
            for _ in self.money
        ]
        # A free good is in no limit, so nothing stops those who want it without end.
        self.free = 0 if len(goods) > 1 and self.upper[0] == np.inf and rng.random() < 0.3 else None
        scarce = [k for k in goods if k != self.free]
        self.limits = [self._limit(rng, scarce, pick(rng, USES), "<=")]
        for _ in range(pick(rng, [0, 0, 1, 2])):
            sense = pick(rng, ["<=", "<=", ">=", "=="])
            used = [k for k in self._some(rng) if k != self.free] or scarce
            use = pick(rng, USES) if sense == "<=" else USES[0]
            self.limits.append(self._limit(rng, used, use, sense))

    def _some(self, rng):
        return [k for k in self.goods if rng.random() < 0.5] or [pick(rng, self.goods)]

    def _limit(self, rng, used, use, sense):
        mix = {k: number(rng, 0.5, 2) for k in used}
        level = number(rng, 0.5, 4) if sense == "<=" else number(rng, 0.2, 1.5)
        return lambda f, x: compare(use(f, [c * x[k] for k, c in mix.items()]), sense, level)

    def _utility(self, f, x, player):
        return sum(c * taste(f, x[k]) for k, c, taste in self.tastes[player])

    def model(self):
        def plain(x):
            return [x[f"x{k}"] / self.units[k] for k in self.goods]

        def utility(player):
            return lambda x: self.money[player] * self._utility(NUMPY, plain(x), player)

        ends = np.array([self.lower, self.upper]) * self.units
        return sl.Bargaining(
            variables={f"x{k}": sl.Real(*ends[:, k]) for k in self.goods},
            feasible=[lambda x, limit=limit: limit(NUMPY, plain(x)) for limit in self.limits],
            players={f"p{k}": utility(k) for k in range(len(self.money))},
            disagreement=list(self.money * self.threat),
            power=list(self.power),
        )

    def truth(self):
        x, least = [cp.Variable(1) for _ in self.goods], cp.Variable()
        rows = [limit(CVXPY, x) for limit in self.limits]
        rows += [x[k] >= self.lower[k] for k in self.goods]
        # The limits keep every scarce good under 10. The free good gets all that can matter.
        rows += [x[k] <= min(self.upper[k], 1e5 if k == self.free else 10) for k in self.goods]
        gains = cp.hstack([self._utility(CVXPY, x, k) - d for k, d in enumerate(self.threat)])
        found = verdict(cp.Problem(cp.Maximize(least), [*rows, gains >= least, least <= 1]))
        if found != "optimal":
            return Truth(found)
        wanted = [taste for own in self.tastes for k, _, taste in own if k == self.free]
        endless = any(taste in TASTES[:4] for taste in wanted)
        if least.value < 1e-4:
            return Truth("infeasible" if least.value < -1e-4 else "unknown")
        if endless:
            return Truth("unbounded")
        nash = cp.Problem(cp.Maximize(self.power @ cp.log(gains)), rows)
        if verdict(nash) != "optimal":
            return Truth("unknown")
        value = nash.value + self.power @ np.log(self.money)
        return Truth("optimal", float(value), 2e-6 * self.power.sum() + 1e-7)


def case(seed):
    bargain = Bargain(np.random.default_rng(seed))
    return bargain.model, bargain.truth
