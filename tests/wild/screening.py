"""Random convex screening models. The oracle is cvxpy on all pairs, in utility levels."""

import cvxpy as cp
import numpy as np
import pandas as pd

import screenlang as sl
from wild.forms import CVXPY, NUMPY, compare, number, pick, unit, verdict
from wild.harness import Truth

# The utility level of a quantity, and the quantity of a level.
SHAPES = {
    "linear": (lambda y: y, lambda u: u),
    "root": (np.sqrt, cp.square),
    "fourth root": (lambda y: y**0.25, lambda u: u**4),
    "log": (np.log1p, lambda u: cp.exp(u) - 1),
    "sated": (lambda y: 1 - np.exp(-y), lambda u: -cp.log(1 - u)),
}
# Costs that rise with a quantity of at least 0, and those that need the quantity itself.
RISING = [
    lambda f, y, c: c * y**2,
    lambda f, y, c: c * y**2 + y / 4,
    lambda f, y, c: c * y**4,
    lambda f, y, c: c * f.exp(y),
    lambda f, y, c: c * y,
    lambda f, y, c: c * y + 3 * f.maximum(y - c, 0),
    lambda f, y, c: 0.0,
]
ON_LINES = [lambda f, y, c: y**2 / 2 + c * f.abs(y - 0.5), lambda f, y, c: c * (y - 0.3) ** 2]
JOINT = [
    lambda f, x, z, c: c * f.norm(x, z),
    lambda f, x, z, c: c * (f.positive(x) + f.positive(z)) ** 2,
    lambda f, x, z, c: c * f.log_sum_exp(x, z),
    lambda f, x, z, c: c * f.maximum(x, z),
]
JOINT_ON_LINES = [
    lambda f, x, z, c: c * f.abs(x - z),
    lambda f, x, z, c: c * (x - z) ** 2,
]


class Economy:
    """Everything is in units near 1. Only the model that screenlang gets is in others."""

    def __init__(self, rng):
        self.size = int(pick(rng, [1, 2, 2, 3, 3, 4, 5, 6, 8, 12, 16, 25]))
        self.goods = range(int(pick(rng, [1, 1, 2, 2, 3])))
        self.shapes = [pick(rng, ["linear"] * 5 + [*SHAPES]) for _ in self.goods]
        self.lines = [k for k in self.goods if self.shapes[k] == "linear"]
        self.tastes = rng.uniform(0.1, 2.5, (self.size, len(self.goods))).round(pick(rng, [1, 3]))
        self.rent_weight = pick(rng, [1, 1, 1, 0.5, 0])
        self.outside = pick(rng, [0, 0, 0.3]) * self.tastes[:, 0] ** 2
        self.units, self.money = [unit(rng) for _ in self.goods], unit(rng)
        self._draw_bounds(rng)
        self._draw_costs(rng)
        self._draw_weights(rng)
        self.limits = [self._limit(rng) for _ in range(pick(rng, [0, 0, 1, 1, 2, 3]))]

    def _draw_bounds(self, rng):
        self.lower, self.upper = np.zeros((2, self.size, len(self.goods)))
        for k in self.goods:
            floors = [0, 0, 0, 0.2] + [-np.inf, -1e4, -1] * (k in self.lines)
            caps = [np.inf, np.inf, np.inf, number(rng, 0.3, 3), 10 ** number(rng, 1, 4)]
            self.lower[:, k], self.upper[:, k] = pick(rng, floors), pick(rng, caps)
            if rng.random() < 0.08:  # Bounds that fall with the taste fight the incentives.
                self.lower[:, k] = 2.5 - self.tastes[:, k]
                self.upper[:, k] = self.lower[:, k] + number(rng, 0.2, 2)

    def _draw_costs(self, rng):
        self.costs, self.curbed = [], True
        for k in self.goods:
            entropy = [lambda f, y, c: c * f.x_log_x(y)] * bool(self.lower[:, k].min() >= 0)
            form = pick(rng, RISING + (ON_LINES + entropy) * (k in self.lines))
            self.costs.append((form, [k], number(rng, 0.2, 1.5)))
            self.curbed &= form in RISING[:3] + ON_LINES or self.upper[:, k].max() < 5
        if len(self.goods) > 1 and rng.random() < 0.5:
            lines = self.lines[:2] == [0, 1]
            positive = self.lower[:, :2].min() >= 0
            forms = JOINT * bool(positive) + (JOINT[:1] + JOINT_ON_LINES) * lines
            forms += [lambda f, x, z, c: -c * f.cobb_douglas(x, z)] * bool(lines and positive)
            if forms:
                self.costs.append((pick(rng, forms), [0, 1], number(rng, 0.1, 1)))

    def _draw_weights(self, rng):
        self.weights = rng.uniform(0.2, 1, self.size)
        light = (rng.random(self.size) < 0.3) & (np.arange(self.size) > 0)
        # No oracle can tell whether a type of tiny weight makes a model unbounded.
        tiny = 10 ** rng.uniform(-12, -3, self.size) * self.curbed
        self.weights[light] = pick(rng, [self.weights, self.weights, 0 * tiny, tiny])[light]
        self.weights /= self.weights.sum()

    def _limit(self, rng):
        """Return whether it is an Average, its function of the quantities, its sense and level."""
        average, level = rng.random() < 0.5, number(rng, 0.1, 3)
        mix = [number(rng, 0.3, 1.5) for _ in self.goods]
        kind = pick(rng, ["budget", "disc"] + ["floor", "floor", "target"] * bool(self.lines))
        if kind == "budget":
            return average, lambda y: sum(mix[k] * y[k] for k in self.goods), "<=", level
        if kind == "disc":
            return average, lambda y: sum(y[k] ** 2 for k in self.goods), "<=", level
        sense = ">=" if kind == "floor" else "=="
        return average, lambda y: sum(mix[k] * y[k] for k in self.lines), sense, level

    def cost(self, f, y):
        return sum(form(f, *(y[k] for k in used), c) for form, used, c in self.costs)

    def model(self):
        def quantities(y):
            return [y[f"y{k}"] / self.units[k] for k in self.goods]

        def utility(t, y):
            levels = (SHAPES[s][0](q) for s, q in zip(self.shapes, quantities(y), strict=True))
            return self.money * sum(t[f"a{k}"] * level for k, level in enumerate(levels))

        def constraint(average, function, sense, level):
            size = self.units[0]

            def side(t, y):
                return size * function(quantities(y))

            if average:
                return compare(sl.Average(side), sense, size * level)
            return sl.Each(lambda t, y: compare(side(t, y), sense, size * level))

        def end(values):
            return values[0] if (values == values[0]).all() else lambda t: values

        ends = [bounds * self.units for bounds in (self.lower, self.upper)]
        return sl.Screening(
            types=pd.DataFrame(self.tastes, columns=[f"a{k}" for k in self.goods]),
            weights=self.weights,
            allocation={f"y{k}": sl.Real(*(end(e[:, k]) for e in ends)) for k in self.goods},
            utility=utility,
            cost=lambda t, y: self.money * self.cost(NUMPY, quantities(y)),
            constraints=[
                sl.IC(),
                sl.IR(end(self.money * self.outside)),
                *(constraint(*limit) for limit in self.limits),
            ],
            rent_weight=self.rent_weight,
        )

    def truth(self):
        levels, rent = cp.Variable(self.tastes.shape), cp.Variable(self.size)
        rows, y = [rent >= self.outside], []
        for k, (level, quantity) in enumerate(SHAPES[shape] for shape in self.shapes):
            low, high = level(self.lower[:, k]), level(self.upper[:, k])
            rows += [levels[:, k] >= low] if np.isfinite(low).all() else []
            rows += [levels[:, k] <= high] if np.isfinite(high).all() else []
            y.append(levels[:, k] if k in self.lines else cp.pos(quantity(levels[:, k])))
        i, j = np.nonzero(~np.eye(self.size, dtype=bool))
        if len(i):
            gains = cp.sum(cp.multiply(self.tastes[i] - self.tastes[j], levels[j]), axis=1)
            rows.append(rent[i] - rent[j] >= gains)
        for average, function, sense, level in self.limits:
            rows.append(
                compare(self.weights @ function(y) if average else function(y), sense, level)
            )
        utility = cp.sum(cp.multiply(self.tastes, levels), axis=1)
        profit = self.weights @ (utility - self.cost(CVXPY, y) - self.rent_weight * rent)
        if (possible := verdict(cp.Problem(cp.Maximize(0), rows))) != "optimal":
            return Truth(possible)
        if (found := verdict(cp.Problem(cp.Maximize(profit), rows))) != "optimal":
            return Truth("unknown" if found == "infeasible" else found)
        # A solver's "optimal" this far out may be a slow climb without end.
        if np.abs(levels.value[self.weights > 1e-2]).max() > 1e5:
            return Truth("unknown")
        value = float(profit.value)
        size = 1 + self.weights @ (np.abs(utility.value) + np.abs(rent.value)) + abs(value)
        error = 2e-6 * (1 + abs(value))
        return Truth(
            "optimal", self.money * value, self.money * error, scale=10 * self.money * size
        )


def case(seed):
    economy = Economy(np.random.default_rng(seed))
    return economy.model, economy.truth
