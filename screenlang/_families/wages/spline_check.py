"""The part of the check that only a spline wage needs."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import nnls

from screenlang_backends.families.wages.problem import NARROWEST, WageAnswer
from screenlang_backends.runtime.records import Array

from .compile import Compiled
from .lagrangian import Lagrangian
from .shapes import Spline


def shape_breach(compiled: Compiled, answer: WageAnswer) -> float:
    """Return how far the wage is from concave if it must be, and infinity if it is not as asked."""
    shape, wage = compiled.statement.shape, answer.wage
    if not isinstance(shape, Spline):
        return 0.0
    if not isinstance(wage, BSpline):
        return np.inf
    if wage.k != shape.degree or len(wage.c) - wage.k != shape.pieces:
        return np.inf
    for knots in (answer.breaks[1:-1], shape.knots):
        if knots is not None and not _same(inner_knots(wage), knots, np.ptp(answer.breaks)):
            return np.inf
    if not shape.concave:
        return 0.0
    return float(_curvatures(wage, answer.breaks).max(initial=0.0)) / compiled.problem.wage_unit


def inner_knots(wage: object) -> Array:
    return wage.t[wage.k + 1 : -wage.k - 1] if isinstance(wage, BSpline) else np.empty(0)


def _same(ours: Array, theirs: Any, width: float) -> bool:
    return len(ours) == len(theirs) and bool((np.abs(ours - theirs) <= 1e-9 * width).all())


def _curvatures(spline: BSpline, breaks: Array) -> Array:
    """Return each piece's second derivative, or for lines the rise in slope at each knot."""
    middles = (breaks[1:] + breaks[:-1]) / 2
    widths = np.diff(breaks)
    if spline.k == 2:
        return spline(middles, 2) * widths**2
    return np.diff(spline(middles, 1)) * np.minimum(widths[1:], widths[:-1])


def spline_gain(compiled: Compiled, lagrangian: Lagrangian) -> float:
    """Return the gradient in the coefficients and knots that the shape's constraints leave."""
    answer, shape = lagrangian.contract.answer, compiled.problem.spline
    if not isinstance(answer.wage, BSpline) or shape is None:
        return np.inf
    count = len(answer.wage.c)
    free_knots = len(answer.breaks) - 2 if shape.knots is None else 0

    def state(change: Array) -> Array:
        return _moved(compiled, lagrangian, change[:count], change[count:])

    steps = np.diag(np.r_[np.ones(count), np.full(free_knots, 1e-8)])
    slopes = np.array([(state(step) - state(-step)) / (2 * step.max()) for step in steps])
    if not np.isfinite(slopes).all():
        return np.inf
    gradient, normals = slopes[:, 0], slopes[:, 1:]
    slack = np.maximum(state(np.zeros(len(steps)))[1:], 0.0)
    # The floor absorbs any downward slope, and a huge one would drown the rest in rounding.
    resting = np.flatnonzero(slack[:count] == 0)
    gradient[resting] = np.maximum(gradient[resting], -1e4)
    # The constraints' multipliers are whatever explains most, at the price of their slack.
    matrix = np.vstack([normals, np.diag(slack)])
    wanted = np.r_[-gradient, np.zeros(len(slack))]
    prices = nnls(matrix, wanted, maxiter=2000)[0]
    return float(np.abs(gradient + normals @ prices).sum() + prices @ slack) * compiled.scale


def _moved(compiled: Compiled, lagrangian: Lagrangian, raises: Array, shifts: Array) -> Array:
    """Raise the coefficients and shift the inner knots, each in its own unit.

    Return the Lagrangian's first-order change, and then the slack of each constraint on the shape.
    """
    problem, contract = compiled.problem, lagrangian.contract
    spline, breaks = contract.answer.wage, contract.answer.breaks
    assert isinstance(spline, BSpline) and problem.spline is not None
    width = np.ptp(breaks)
    knots = breaks + np.pad(shifts, 1) * width if len(shifts) else breaks
    coefficients = spline.c + raises * problem.wage_unit
    moved = BSpline(np.pad(knots, spline.k, mode="edge"), coefficients, spline.k)
    change = contract.weights @ (lagrangian.in_wage * (moved(contract.nodes) - contract.wage))
    # Where the wage has no lower limit, the solvers' own floor excuses nothing.
    over_floor = (coefficients - problem.floor) / problem.wage_unit
    if np.isinf(compiled.lowest):
        over_floor += 1e3
    slacks = [over_floor, np.diff(knots) / width - NARROWEST]
    if problem.spline.concave:
        slacks.append(-_curvatures(moved, breaks) / problem.wage_unit)
    return np.concatenate([[change / compiled.scale], *slacks])
