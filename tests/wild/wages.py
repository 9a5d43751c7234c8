"""Random convex wage contracts: a free-form wage, for a given action.

The oracle works in plain units, on its own quadrature rule, with the level z = φ(c) as its
variable. The agent's utility is α(a) · z − cost(a). The model gets the same problem with output,
action, money and both utilities rescaled and shifted.
"""

import contextlib
import functools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

import screenlang as sl
from wild.harness import Truth

UNKNOWN = Truth("unknown")


class Curve(NamedTuple):
    """Wages exceed ``edge``, and levels are under ``top``.

    ``wage(x, c)`` is the wage whose level is that of c, plus x times ``step(c)``.
    """

    level: object
    step: object
    wage: object
    edge: float = 0.0
    top: float = np.inf


def _curve(kind, rng):
    p, r = rng.choice([0.125, 0.25, 0.5, 0.75]), rng.choice([0.2, 1, 3])

    def exponential(c):
        return -np.exp(-r * (c - 1)) / r

    return {
        "root": Curve(lambda c: c**p / p, lambda c: 1, lambda x, c: cp.power(c**p + p * x, 1 / p)),
        "log": Curve(np.log, lambda c: 1, lambda x, c: c * cp.exp(x)),
        "reciprocal": Curve(
            lambda c: -1 / c, lambda c: 1 / c, lambda x, c: c * cp.inv_pos(1 - x), top=0
        ),
        "exponential": Curve(
            exponential, lambda c: -exponential(c), lambda x, c: c - cp.log(1 - x) / r, -np.inf, 0
        ),
        "neutral": Curve(lambda c: c, lambda c: 1, lambda x, c: c + x, -np.inf),
    }[kind]


def _density(rng):
    """Return the outputs, and a density for actions from 0 to 1."""
    tilt, spread = rng.uniform(0.2, 0.95), rng.choice([0.3, 0.5, 1, 2])
    margin, rate = rng.uniform(0.5, 2), rng.uniform(0.5, 4)

    def bell(q, a):
        return np.exp(-(((q - a) / spread) ** 2) / 2) / spread / np.sqrt(2 * np.pi)

    def cut_bell(q, a):
        ends = (-margin * spread, 1 + margin * spread)
        low, high = (special.ndtr((end - a) / spread) for end in ends)
        return bell(q, a) / (high - low)

    def cut_exponential(q, a):
        return (0.5 + rate * a) * np.exp((0.5 + rate * a) * q) / (np.exp(0.5 + rate * a) - 1)

    forms = [
        ((0, 1), lambda q, a: 1 + tilt * a * (2 * q - 1)),
        ((0, 1), lambda q, a: 1 + tilt * a * (2 - a) * (3 * q**2 - 1)),
        ((0, 1), lambda q, a: 1 + tilt * a * np.cos(2 * np.pi * (q - 0.4))),
        ((0, 1), cut_exponential),
        ((-margin * spread, 1 + margin * spread), cut_bell),
        ((-6.5 * spread, 1 + 6.5 * spread), bell),
        ((0, 22), lambda q, a: np.exp(-q / (0.5 + a / 2)) / (0.5 + a / 2)),
    ]
    return forms[rng.integers(len(forms))]


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        kinds = ["root", "log", "reciprocal", "exponential", "neutral"]
        self.kind = rng.choice(kinds, p=[0.3, 0.2, 0.15, 0.27, 0.08])
        self.curve = curve = _curve(self.kind, rng)
        self.outputs, self.density = _density(rng)
        self.effort = 0.0 if rng.random() < 0.03 else 10 ** rng.uniform(-2.5, 0)
        self.power = rng.choice([1, 2, 2, 3])
        self.in_money = self.kind == "exponential" and rng.random() < 0.5
        self.target = rng.choice([0, 1, rng.uniform(0.02, 0.98)], p=[0.05, 0.1, 0.85])
        self.incentives = rng.choice(["global", "first order", "none"], p=[0.65, 0.28, 0.07])
        self.aversion = rng.choice([0, 0.5], p=[0.8, 0.2]) / np.ptp(self.outputs)
        self.value = rng.choice([0, 1e-6, 1, 10])

        tight = rng.uniform(0.1, 1.2)
        loose = 10 ** rng.uniform(-4, -1) if curve.edge == 0 else -(10 ** rng.uniform(0, 1.3))
        wide = -1e4 if self.kind in ("neutral", "root") else loose
        self.minimum = rng.choice([None, tight, loose, wide], p=[0.25, 0.45, 0.2, 0.1])
        self.usual = 10 ** rng.uniform(-0.3, 0.5)
        self.outside = self.utility(self.usual, self.target)
        if rng.random() < 0.12:
            self.outside = None
        elif rng.random() < 0.08:
            self.outside += 1.0

        units = 10 ** rng.uniform(-3, 6, 5)
        self.units = np.where(rng.random(5) < 0.5, 1.0, units).tolist()
        self.shifts = np.where(rng.random(4) < 0.7, 0.0, rng.uniform(-5, 5, 4)).tolist()

    def cost(self, a):
        return self.effort * a**self.power

    def utility(self, c, a):
        if self.in_money:
            return self.curve.level(c - self.cost(a))
        return self.curve.level(c) - self.cost(a)

    def payoff(self, c, q, exp=np.exp):
        net = self.value * q / 10 - c
        return -exp(-self.aversion * net) / self.aversion if self.aversion else net

    def model(self):
        output, action, money, utils, profit = self.units
        q0, a0, c0, u0 = self.shifts
        minimum = None if self.minimum is None else (self.minimum + c0) * money
        if self.kind == "reciprocal" and minimum is None:  # A pole is no edge of a domain.
            c0 = minimum = 0
        incentives = [sl.IC(first_order=bool(self.incentives == "first order"))]
        constraints = [] if self.incentives == "none" else incentives
        if self.outside is not None:
            constraints.append(sl.IR((self.outside + u0) * utils))
        return sl.WageContract(
            outputs=tuple((np.array(self.outputs) + q0) * output),
            actions=(a0 * action, (1 + a0) * action),
            density=lambda q, a: self.density(q / output - q0, a / action - a0) / output,
            agent=lambda c, a: utils * (self.utility(c / money - c0, a / action - a0) + u0),
            principal=lambda c, q: profit * self.payoff(c / money - c0, q / output - q0),
            wage=sl.FreeForm(minimum),
            target_action=(self.target + a0) * action,
            constraints=constraints,
        )


class Oracle:
    """Gauss-Lobatto panels put nodes on the ends, where the harshest penalty and best bonus lie."""

    def __init__(self, case, panels):
        self.case = case
        close = 10.0 ** -np.arange(2, 7) * 1.5
        grid = np.linspace(0, 1, 401)
        outputs = case.outputs[0] + np.ptp(case.outputs) * grid
        likely = np.cumsum(sum(case.density(outputs, a) ** 0.25 for a in (0, case.target, 1)))
        shares = np.interp(np.linspace(likely[0], likely[-1], panels + 1), likely, grid)
        shares = np.unique(np.r_[shares, close, 1 - close])
        edges = case.outputs[0] + np.ptp(case.outputs) * shares
        widths = np.diff(edges)[:, None]
        inner = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7)])) / 2
        self.nodes = np.r_[(edges[:-1, None] + widths * inner).ravel(), edges[-1]]
        self.weights = np.r_[(widths * np.array([9, 49, 64, 49]) / 180).ravel(), 0]
        self.weights[4::4] += widths[:, 0] / 20
        self.own = self._rows(case.target)[0]
        self.chances = self.own[:-1] / self.own[:-1].sum()
        self.deviations = np.linspace(0, 1, 11)
        self.lowest = max(case.curve.edge, -np.inf if case.minimum is None else case.minimum)
        self.bottom = case.curve.level(np.float64(self.lowest))
        self.usual = self.lowest if case.outside is None else max(self.lowest, case.usual)

    def _rows(self, actions):
        """Return V at each action, as coefficients on the levels and then a constant."""
        case, a = self.case, np.atleast_1d(actions)[:, None]
        chances = case.density(self.nodes, a) * self.weights
        chances /= chances.sum(axis=1, keepdims=True)
        if case.in_money:
            return np.hstack([chances * case.utility(1, a) / case.utility(1, 0), 0 * a])
        return np.hstack([chances, -case.cost(a)])

    def _deterring(self, others):
        others = others[np.abs(others - self.case.target) > 2e-3]
        return (self.own - self._rows(others)) / np.abs(others - self.case.target)[:, None], others

    def constraints(self, deviations):
        """Return rows that must be at least zero, with IR last."""
        case, a = self.case, self.case.target
        slope = self._rows(a + 1e-20j).imag / 1e-20  # A complex step has no rounding error.
        rows = [slope[:0]]
        if case.incentives != "none":
            rows += [slope] * int(a > 0) + [-slope] * int(a < 1)
        if case.incentives == "global":
            rows.append(self._deterring(deviations)[0])
        if case.outside is not None:
            rows.append(np.r_[self.own[:-1], self.own[-1] - case.outside])
        return np.vstack(rows)

    def shortfall(self):
        """Return the least amount by which the constraints must be relaxed, in hundredths."""
        case, rows = self.case, self.constraints(np.linspace(0, 1, 41))
        sizes = np.abs(np.vstack([rows, self.own])[:, :-1]).max(axis=0)
        mass, margin = cp.Variable(len(sizes)), cp.Variable(nonneg=True)
        constraints = [mass <= 0] if case.curve.top == 0 else []
        if case.in_money:  # Enough pay meets any minimum and any IR under 0, and keeps IC.
            if case.outside is not None and case.outside >= 0:
                return 1.0
            rows = rows if case.outside is None else rows[:-1]
            constraints.append(self.chances / sizes @ mass == -1)
        elif np.isfinite(self.bottom):
            constraints.append(mass >= np.maximum(self.bottom * sizes, -1e7))
        if len(rows):
            constraints.append(100 * (rows[:, :-1] / sizes @ mass + rows[:, -1]) >= -margin)
        return _value(cp.Problem(cp.Minimize(margin), constraints), "SCIPY")[0]

    def best(self, bottom=-np.inf):
        """Return the best profit with levels above ``bottom`` too, adding tempting deviations."""
        curve = self.case.curve  # A mild floor helps the solver, and does no harm unless it binds.
        mild = curve.level(self.usual) - 1e3 * curve.step(self.usual)
        for _ in range(8):
            profit, levels = self._relaxed(max(self.bottom, bottom, mild))
            if not (np.isfinite(profit) and self.least_worth > 1e-2) and self.bottom < mild:
                profit, levels = self._relaxed(max(self.bottom, bottom))
            if self.case.incentives != "global" or not np.isfinite(profit):
                return profit
            rows, others = self._deterring(np.linspace(0, 1, 401))
            slack = rows @ np.r_[levels, 1]
            if slack.min() > -1e-7 * self.case.curve.step(self.usual):
                return profit
            near = others[slack.argmin()] + np.array([-0.02, -0.005, 0, 0.005, 0.02])
            self.deviations = np.union1d(self.deviations, np.clip(near, 0, 1))
        return np.nan

    def _relaxed(self, bottom):
        case, rows = self.case, self.constraints(self.deviations)
        centre, step = case.curve.level(self.usual), case.curve.step(self.usual)
        rows, constants = rows[:, :-1], (centre * rows[:, :-1].sum(axis=1) + rows[:, -1]) / step
        bottom = (bottom - centre) / step
        x, penalty = cp.Variable(len(self.nodes)), cp.Variable(len(self.nodes), nonneg=True)
        paid, constraints = rows @ x + constants, []
        sizes = np.sqrt(self.chances * np.abs(np.vstack([rows, self.chances])).max(axis=0))
        if deep := bottom < -1e4:  # A vast penalty on a rare output is measured by its mass.
            paid -= rows / sizes @ penalty
            if (some := np.flatnonzero(bottom * sizes > -1e3)).size:
                constraints.append((cp.multiply(sizes, x - bottom) - penalty)[some] >= 0)
        else:
            constraints.append(x >= bottom)
        if len(rows):
            constraints.append(paid >= 0)
        payoff = case.payoff(case.curve.wage(x, self.usual), self.nodes, cp.exp)
        program = cp.Problem(cp.Maximize(self.chances @ payoff), constraints)
        profit, self.spread = _value(program, "CLARABEL")
        if not np.isfinite(profit):
            return np.nan, None
        # What a unit of level at each output is worth. A wage exists only where that is positive.
        worth = constraints[-1].dual_value @ rows if len(rows) else 0 * sizes
        self.least_worth = (worth / self.chances).min() / max(worth.sum(), 1e-9)
        return profit, centre + step * (x.value - (penalty.value / sizes if deep else 0))


def _value(problem, solver):
    """Return the value, and how far attempts that stalled short of their tolerance differ."""
    attempts, stalled = [{"max_step_fraction": fraction} for fraction in (0.9, 0.7, 0.99)], []
    for options in attempts if solver == "CLARABEL" else [{}]:
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(solver=solver, **options)
            if problem.status == "optimal":
                return problem.value, 0.0
            if problem.status == "optimal_inaccurate":
                stalled.append(problem.solution)
    if not stalled:
        return np.nan, np.nan
    problem.unpack(stalled[-1])
    return problem.value, np.ptp([solution.opt_val for solution in stalled])


@np.errstate(all="ignore")
def truth(case):
    """The verdict is "unbounded" if the best profit is approached and never reached."""
    coarse, fine = Oracle(case, 21), Oracle(case, 34)
    shortfall = fine.shortfall()
    if not shortfall < 1e-8:
        return Truth("infeasible") if shortfall > 1e-6 else UNKNOWN
    bottomless = np.isinf(fine.bottom)
    if bottomless and case.outside is None:
        return Truth("unbounded")
    rough = coarse.best()
    fine.deviations = coarse.deviations
    profit = fine.best()
    if np.isfinite(profit) and fine.least_worth < 0 and fine.bottom < -100:
        # A harsh penalty on a few outputs is slow to converge.
        fine = Oracle(case, 150)
        fine.deviations = coarse.deviations
        profit = fine.best()
    error = 3 * (abs(profit - rough) + fine.spread) + 5e-5 * (1 + abs(profit))
    if not error < 1e-2 * (1 + abs(profit)):
        return UNKNOWN
    found = Truth("optimal", profit * case.units[-1], error * case.units[-1])
    if case.kind == "neutral" and not case.aversion:
        # With a rent, the best bonus is on one output alone.
        flat = max(fine.lowest, -np.inf if case.outside is None else case.outside - fine.own[-1])
        rent = fine.chances @ case.payoff(flat, fine.nodes) - profit
        return (
            found
            if rent < 1e-6
            else Truth("unbounded")
            if rent > 3 * abs(profit - rough)
            else UNKNOWN
        )
    if not bottomless or fine.least_worth > 1e-3:
        return found
    # A harsh but finite penalty may come within tol of the limit. Then either verdict is fair.
    loss = profit - fine.best(-20 if case.kind == "log" else -1e6)
    return Truth("unbounded") if loss > 1e-4 else found._replace(verdict="unknown")


def case(seed):
    drawn = Case(seed)
    return drawn.model, functools.partial(truth, drawn)
