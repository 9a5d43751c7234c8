"""From a wage contract's statement to the problem record: its units, floor and structure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from screenlang_backends.formula import KINKS, Formula, is_affine
from screenlang_backends.separation import separate
from screenlang_backends.wages.problem import (
    ACTION,
    OUTPUT,
    WAGE,
    SplineShape,
    WageProblem,
    partial,
    values,
)

from .._algebra.curvature import Curvature
from .._algebra.monotone import change_of
from .._algebra.symbolic import Translator
from .._errors import ModelError
from .shapes import Spline
from .statement import Statement, fine_rule

_LADDER = 10.0 ** np.arange(-30, 30, 0.05)
RIDGE = 2e-8


@dataclass(frozen=True, eq=False)
class Compiled:
    """``problem`` has the agent's utility over ``utility_unit``, the principal's over ``scale``.

    ``lowest`` is the least wage allowed. Where utility falls without limit towards it, the
    problem's floor is an artificial one, far down. ``concave`` says that a given action's problem
    is convex.
    """

    statement: Statement
    problem: WageProblem
    utility_unit: float
    scale: float
    lowest: float
    bottomless: bool
    concave: bool

    @property
    def export(self) -> WageProblem:
        return replace(self.problem, principal=self.problem.principal * self.scale)


def compile_statement(statement: Statement) -> Compiled:
    translator = Translator(statement.scope)
    translator.variables = (WAGE, OUTPUT, ACTION)
    density, agent, principal = (
        _smooth(translator, statement, name) for name in ("density", "agent", "principal")
    )
    edges = [
        -e.subs(WAGE, 0) / e.diff(WAGE)
        for e in translator.domain
        if e.free_symbols == {WAGE} and is_affine(e, (WAGE,)) and e.diff(WAGE) > 0
    ]
    minimum = -np.inf if statement.shape.minimum is None else float(statement.shape.minimum)
    domain = float(max(edges, default=-np.inf))
    if minimum == 0 and not np.isfinite(statement.agent(np.float64(0), np.mean(statement.actions))):
        domain = max(domain, 0.0)
    lowest = max(minimum, domain)
    typical, unit, utility_unit, scale = _units(statement, lowest)
    floor, bottomless = _floor(statement, lowest, typical, unit, utility_unit)

    shape, spline = statement.shape, None
    if isinstance(shape, Spline):
        spline = SplineShape(
            int(shape.pieces or 1),
            int(shape.degree),
            bool(shape.concave),
            None if shape.knots is None else tuple(shape.knots),
        )
    products = {a: b for a, b in (separate(agent, {WAGE}) or {}).items() if a != 1}
    curve = _one_curve(products)
    change = (
        None if curve is None else change_of(curve, WAGE, np.array([lowest]), np.array([np.inf]))
    )
    neutral = partial(agent, "cc") == 0 and partial(principal, "cc") == 0
    problem = WageProblem(
        outputs=statement.outputs,
        actions=statement.actions,
        target=statement.target,
        density=density,
        agent=agent / utility_unit,
        principal=principal / scale,
        outside=None if statement.outside is None else statement.outside / utility_unit,
        incentives=statement.incentives,
        spline=spline,
        floor=floor,
        domain=domain,
        typical_wage=typical,
        wage_unit=unit,
        panels=statement.panels,
        ridge=RIDGE
        * float(np.abs(values(principal, ["c"], q=np.mean(statement.outputs))[0]))
        * unit
        / scale
        if neutral and spline is None
        else 0.0,
        levels=None if change is None else (change.new, change.forward, change.inverse),
    )
    concave = curve is not None and _concave_and_monotone(statement, agent, principal, lowest)
    return Compiled(statement, problem, utility_unit, scale, lowest, bottomless, concave)


def _smooth(translator: Translator, statement: Statement, name: str) -> sympy.Expr:
    expr = translator.formula(getattr(statement, name).term, name).expr
    if expr.has(*KINKS):
        raise ModelError(
            f"{name} has a kink, and wage contracts need smooth functions. Smooth it, or use "
            "sl.MoralHazard."
        )
    return expr


def _one_curve(products: dict[sympy.Expr, sympy.Expr]) -> sympy.Expr | None:
    """Return φ if the agent's utility is α(a) · φ(c) + β(a)."""
    ratios = [sympy.cancel(b / next(iter(products.values()))) for b in products.values()]
    return (
        sum(r * a for r, a in zip(ratios, products, strict=True))
        if ratios and all(r.is_number for r in ratios)
        else None
    )


def _concave_and_monotone(
    statement: Statement, agent: sympy.Expr, principal: sympy.Expr, lowest: float
) -> bool:
    variables = (WAGE, OUTPUT, ACTION)
    lower, upper = np.array([[(lowest, np.inf), statement.outputs, statement.actions]]).transpose(
        2, 0, 1
    )
    box = Curvature(Formula(agent, variables, {}), lower, upper, np.arange(1))
    falling = (
        -partial(agent, "c"),
        partial(principal, "c"),
        partial(agent, "cc"),
        partial(principal, "cc"),
    )
    return all(np.all(box.range(expr).high <= 0) for expr in falling)


def _first(candidates: Any, holds: Any, default: float) -> float:
    return float(candidates[np.argmax(holds)]) if holds.any() and not holds[0] else default


def _units(statement: Statement, lowest: float) -> tuple[float, float, float, float]:
    """Return a typical wage, the raise that makes up for all effort, and its two values."""
    action = np.mean(statement.actions) if statement.target is None else statement.target
    nodes, weights = fine_rule(np.array(statement.outputs), statement.panels)
    chances = statement.density(
        nodes, np.array([action, *statement.actions])[:, None]
    ) * weights + np.zeros((3, 1))
    deviation = float(np.sqrt(chances[0] @ (nodes - chances[0] @ nodes) ** 2))

    def utility(wage: Any, at: Any = action) -> Any:
        return (
            statement.agent(np.asarray(wage, float), at) + 0 * np.asarray(wage) + 0 * np.asarray(at)
        )

    wages = lowest + _LADDER if np.isfinite(lowest) else np.r_[-_LADDER[::-1], _LADDER]
    fallback = (
        lowest
        if np.isfinite(utility(lowest))
        else (lowest if np.isfinite(lowest) else 0) + deviation
    )
    typical = _first(
        wages,
        utility(wages) >= (-np.inf if statement.outside is None else statement.outside),
        fallback,
    )
    effort = float(np.ptp(utility(typical, np.linspace(*statement.actions, 9))))
    unit = (
        _first(_LADDER, utility(typical + _LADDER) - utility(typical) >= effort, deviation)
        if effort > 0
        else deviation
    )
    typical = max(typical, lowest + unit / 4)
    rise = float(utility(typical + unit) - utility(typical))
    payoffs = statement.principal(typical + np.array([[0.0], [1e-3 * unit]]), nodes) + np.zeros(
        (2, len(nodes))
    )
    cost = 1e3 * float(chances[0] @ (payoffs[0] - payoffs[1]))
    for party, change, way in (("agent", rise, "rise"), ("principal", cost, "fall")):
        if not 0 < change < np.inf:
            raise ModelError(
                f"The {party}'s utility does not {way} with the wage near {typical:.6g}, or is "
                "undefined "
                "there at some output. Check its formula, and the wage's minimum."
            )
    stakes = np.ptp(chances @ payoffs[0]) * (1.0 if statement.target is None else 1e-3)
    return typical, unit, rise, cost + float(stakes)


def _floor(
    statement: Statement, lowest: float, typical: float, unit: float, utility_unit: float
) -> tuple[float, bool]:
    """Return the least wage that solvers try, and whether utility falls without limit below it."""
    action = np.mean(statement.actions)
    if np.isfinite(lowest) and np.isfinite(statement.agent(np.float64(lowest), action)):
        hair = (
            0.0
            if np.isfinite(statement.agent.jet(lowest, action)[2]).all()
            else max(1e-28 * unit, 4e-16 * abs(lowest))
        )
        return lowest + hair, False
    wages = (
        typical - unit * _LADDER[_LADDER < 1e6]
        if np.isinf(lowest)
        else lowest + (typical - lowest) * _LADDER[_LADDER < 1][::-1]
    )
    fall = statement.agent(np.float64(typical), action) - statement.agent(wages, action)
    if statement.incentives == "none":  # No penalty is sought, and sharing risk may go far down.
        return float(wages[(fall < 1e20 * utility_unit) & (wages > lowest)][-1]), True
    # The wage follows from 1 / marginal utility, a sum of multipliers that rounding soon swamps.
    steep = statement.agent.jet(wages, action)[1][0] > 1e9 * utility_unit / unit
    return float(wages[(fall < 1e6 * utility_unit) & ~steep & (wages > lowest)][-1]), True
