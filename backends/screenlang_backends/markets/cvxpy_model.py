"""The ``cvxpy`` backends for markets: the textbook program, with a variable for every share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..memory import too_large
from ..records import Answer, Control, Unsuitable
from ..reference import cvxpy_solvers
from ..reference.attempts import attempts
from .problem import Linear, MarketAnswer, MarketProblem, Pieces, Segments, dense


class Formulation:
    """With ``scaled``, gains are in units of each player's span and powers have a mean of 1."""

    def __init__(self, problem: MarketProblem, scaled: bool) -> None:
        agents, bundles, utility = problem.agents, problem.bundles, problem.utility
        x = self.shares = cp.Variable((agents, bundles), nonneg=True, name="shares")
        gain = cp.Variable(len(problem.power), name="gain")
        self.unit = problem.span if scaled else np.ones(len(problem.power))
        self.power_unit = problem.power.mean() if scaled else 1.0
        own, needed = self.unit[:agents, None], gain + problem.disagreement / self.unit

        def total(rates: Any, amounts: Any) -> Any:
            return cp.sum(cp.multiply(dense(rates) / own, amounts), axis=1)

        constraints = [cp.sum(x, axis=1) == 1] * problem.unit_demand
        seats = np.minimum(problem.capacity, 2 * agents if problem.unit_demand else np.inf)
        self.players = np.arange(len(problem.power))
        if isinstance(utility, Linear):
            values = total(utility.values, x)
            if utility.goods is not None:
                values = cp.hstack(
                    [
                        values,
                        cp.sum(cp.multiply(dense(utility.goods) / self.unit[agents:], x), axis=0),
                    ]
                )
            self.pieces = [needed <= values]
        elif isinstance(utility, Pieces):
            self.pieces = [
                needed <= total(utility.slopes[..., k], x) + utility.intercepts[:, k] / own[:, 0]
                for k in range(problem.pieces)
            ]
        elif isinstance(utility, Segments):
            # Each good's utility lies under the line through each of its segments.
            parts, rates = cp.Variable(x.shape, name="utility"), utility.rates / own[..., None]
            longest = 2 * (1 if problem.unit_demand else seats.max())
            ends = np.minimum(np.cumsum(utility.lengths, axis=2), longest)
            heights = np.cumsum(rates * np.diff(ends, axis=2, prepend=0), axis=2)
            for rate, end, height in zip(rates.T, ends.T, heights.T, strict=True):
                constraints.append(parts <= cp.multiply(rate.T, x - end.T) + height.T)
            if (ends[..., -1] < longest / 2).any():
                constraints.append(parts <= heights[..., -1])
            self.pieces = [needed <= cp.sum(parts, axis=1)]
        else:
            amounts = utility.amounts.tocoo()
            self.players = amounts.row
            self.pieces = [
                needed[amounts.row]
                <= cp.multiply(
                    x[amounts.row, amounts.col], 1 / (amounts.data * self.unit[amounts.row])
                )
            ]
        goods = problem.goods_in(np.arange(bundles))
        contains = sp.csr_array(
            (np.ones(goods.size), (goods.ravel(), np.tile(np.arange(bundles), problem.kinds)))
        )
        self.capacity = contains @ cp.sum(x, axis=0) <= seats
        objective = cp.Maximize(problem.power / self.power_unit @ cp.log(gain))
        self.problem = cp.Problem(objective, [*constraints, *self.pieces, self.capacity])


def _size(problem: MarketProblem) -> str | None:
    cells = problem.agents * problem.bundles
    return too_large(
        cells * (1500 * problem.segments + 500 * problem.pieces), f"its {cells:,} shares"
    )


def export(problem: MarketProblem) -> Any:
    if reason := _size(problem):
        raise Unsuitable(reason)
    return Formulation(problem, scaled=False).problem


def refusal(problem: MarketProblem, solver: str) -> str | None:
    logarithm = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    return cvxpy_solvers.unsupported(logarithm, solver) or _size(problem)


def solve(problem: MarketProblem, control: Control, solver: str) -> Iterator[Answer]:
    return attempts(_attempt, problem, solver, control, problem.agents * problem.bundles)


def _attempt(problem: MarketProblem, solver: str, accuracy: float, seconds: float) -> Answer:
    model = Formulation(problem, scaled=True)
    status, iterations = cvxpy_solvers.run(model.problem, solver, accuracy, seconds)
    if model.shares.value is None:
        return Answer(native_status=status, iterations=iterations)
    agent, bundle = np.nonzero(model.shares.value > 0)
    weights = np.column_stack(
        [np.bincount(model.players, piece.dual_value) for piece in model.pieces]
    )
    return MarketAnswer(
        native_status=status,
        iterations=iterations,
        agent=agent,
        bundle=bundle,
        share=model.shares.value[agent, bundle],
        weights=model.power_unit * weights / model.unit[:, None],
        prices=model.power_unit * model.capacity.dual_value,
    )
