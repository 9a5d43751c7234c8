"""Global optimality where utility is x · y + f(x) g(y), with g convex.

Such a model is not convex in y, but often is in the slope of the rent (Figalli, Kim and McCann
2011). No change of variables is needed to prove an answer optimal. It is enough that each type's
Lagrangian lies under a concave function that touches it at the type's allocation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from screenlang._algebra.curvature import Curvature
from screenlang_backends.engines.pairwise.problem import PairwiseAnswer, PairwiseProblem
from screenlang_backends.formulas.formula import Column, Formula, is_affine
from screenlang_backends.formulas.separation import separate
from screenlang_backends.runtime.records import Array


def has_perturbed_form(problem: PairwiseProblem) -> bool:
    """Say whether the gain from mimicking is linear in every variable, plus a multiple of one g."""
    gain, variables = problem.mimicking, problem.mimicking.variables
    shapes = separate(gain.expr, set(variables)) or {}
    curved = [shape for shape in shapes if not is_affine(shape, variables)]
    if problem.kinked or not curved or not all(v in shapes for v in variables):
        return False
    if not all(sympy.cancel(shapes[shape] / shapes[curved[0]]).is_number for shape in curved):
        return False
    g = sum(shape * sympy.cancel(shapes[shape] / shapes[curved[0]]) for shape in curved)
    curvature = Curvature(gain.using(g), problem.lower, problem.upper, np.arange(problem.size))
    return bool(np.all(curvature.convex(g)))


def tangents_bound(problem: PairwiseProblem, answer: PairwiseAnswer, each: Array) -> bool:
    """Say whether every type's Lagrangian provably lies under its tangent at the answer."""
    types = np.arange(problem.size)
    variables = problem.surplus.variables
    y = answer.allocation
    # Each function of the allocation that is in the Lagrangian, with its weight for each type.
    weights: dict[sympy.Expr, Array] = {}

    def add(formula: Formula, weight: Array, owner: Any = types, mimicker: Any = None) -> bool:
        products = separate(formula.expr, set(variables))
        for shape, factor in (products or {}).items():
            share = weight * formula.using(factor).at(owner, mimicker).value(y[owner])
            weights[shape] = weights.get(shape, 0.0) + np.bincount(owner, share, problem.size)
        return products is not None

    parts = [
        add(problem.surplus, problem.weights),
        add(problem.mimicking, -answer.flow, answer.owner, answer.mimicker),
    ]
    parts += [add(r.formula, -prices) for r, prices in zip(problem.each, each, strict=True)]
    parts += [
        add(r.formula, -price * problem.weights)
        for r, price in zip(problem.average, answer.average, strict=True)
    ]
    # A root or logarithm of h lies under its tangent in h. Where it counts in favour, use that.
    for shape in list(weights):
        is_root = shape.is_Pow and shape.exp.is_number and 0 < shape.exp < 1
        if is_root or isinstance(shape, sympy.log):
            inner = problem.surplus.using(shape.args[0])
            favour = np.maximum(weights[shape], 0.0)
            power = float(shape.exp) if shape.is_Pow else 0.0
            slope = (power or 1.0) * inner.at(types).value(y) ** (power - 1)
            if inner.expr.is_Add:
                weights[shape] = weights[shape] - favour
                parts.append(add(inner, favour * slope))
    if not (all(parts) and np.isfinite(list(weights.values())).all()):
        return False
    columns = {sympy.Dummy(real=True): Column(weight) for weight in weights.values()}
    majorant = sympy.Add(*(c * shape for c, shape in zip(columns, weights, strict=True)))
    formula = Formula(majorant, variables, columns)
    curvature = Curvature(formula, problem.lower, problem.upper, types)
    return bool(np.all(curvature.convex(majorant, -1)))
