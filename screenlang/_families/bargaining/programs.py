"""The convex programs behind a bargain, each stated as a pairwise program with one type.

That gives them the shared proofs of convexity, solvers and check. Each player's gain is a
further variable, at most (utility − disagreement) / unit, so that a solver may start anywhere.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from screenlang._core.constraints import Each
from screenlang._core.errors import (
    InfeasibleError,
    ModelError,
    UnboundedError,
    quote,
    quoted,
    together,
)
from screenlang._core.solve import numerics
from screenlang._core.variables import Real
from screenlang._shared.pairwise import unboundedness
from screenlang._shared.pairwise.program import Outcome, Program
from screenlang._shared.pairwise.search import search
from screenlang._shared.pairwise.statement import Statement as Stated
from screenlang._shared.pairwise.survey import Survey
from screenlang_backends.runtime.deadline import time_is_up
from screenlang_backends.runtime.records import Array

from .statement import Statement

# Gains under this share of a player's stakes cannot be told from none.
_NO_GAIN = 1e-8
_SEARCHES = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """A point in the bounds, the variables' typical ranges, and the players' typical gains.

    ``escapes`` says that some player's utility kept rising as far as a search went.
    """

    start: Array
    unit: Array
    gain: Array
    escapes: bool = False


def _named(statement: Statement, y: Any) -> dict[str, Any]:
    return {name: y[f"v{k}"] for k, name in enumerate(statement.variables)}


def _model(
    statement: Statement, surplus: Callable[..., Any], extra: Sequence[Real], more: list[Each]
) -> Program[Outcome]:
    def holds(condition: Callable[..., Any]) -> Each:
        return Each(lambda t, y: condition(_named(statement, y)))

    stated = Stated(
        types=pd.DataFrame({"only": [0]}),
        allocation={f"v{k}": v for k, v in enumerate([*statement.variables.values(), *extra])},
        surplus=surplus,
        constraints=[*map(holds, statement.feasible), *more],
        rent_weight=0,
        weights=None,
        utility=None,
        cost=None,
    )
    return Program(stated)


def _selfish(statement: Statement, player: Any, more: list[Each]) -> Program[Outcome]:
    return _model(statement, lambda t, y: statement.players[player](_named(statement, y)), [], more)


def _gain(statement: Statement, k: int, y: Any) -> Any:
    return list(statement.players.values())[k](_named(statement, y)) - statement.disagreement[k]


def with_gains(
    statement: Statement,
    frame: Frame,
    objective: Callable[[list[Any]], Any],
    gain: Real,
    shared: bool = False,
) -> Program[Outcome]:
    """Maximise a function of the gains, which with ``shared`` are all one variable."""
    first = len(statement.variables)
    players = range(len(statement.players))
    names = [f"v{first if shared else first + k}" for k in players]

    def attainable(k: int, t: Any, y: Any) -> Any:
        return y[names[k]] <= _gain(statement, k, y) / frame.gain[k]

    count = len(set(names))
    links = [Each(functools.partial(attainable, k)) for k in players]
    model = _model(statement, lambda t, y: objective([y[n] for n in names]), [gain] * count, links)

    # The program's own survey knows nothing of gains, so give it the frame's start and units.
    compiled = model._compiled
    unit = np.r_[frame.unit, np.ones(count)]
    margin = np.minimum(unit, compiled.upper - compiled.lower) / 100
    start = np.r_[frame.start, np.full(count, 0.5)]
    start = np.clip(start, compiled.lower + margin, compiled.upper - margin)
    stakes = statement.power.sum()
    survey = Survey(start=start, unit=unit, stakes=stakes, floor=stakes, escapes=False)
    natural = replace(compiled.natural, start=start)
    vars(model)["_compiled"] = replace(compiled, natural=natural, survey=survey)
    return model


def rough_frame(statement: Statement) -> Frame:
    """Take units from a search for each player's favourite point."""
    with _in_own_words():
        surveys = [_selfish(statement, player, [])._compiled.survey for player in statement.players]
    # A search reports a unit of 1 for a variable that its player does not care about.
    units, starts = np.array([(survey.unit, survey.start[0]) for survey in surveys]).swapaxes(0, 1)
    # Loose bounds can mislead one player's search, so take the middle one of the rest.
    ranked = np.argsort(np.where(units == 1, np.inf, units), axis=0)
    variables = np.arange(units.shape[1])
    middle = ranked[np.maximum((units != 1).sum(axis=0) - 1, 0) // 2, variables], variables
    stakes = np.array([survey.stakes for survey in surveys])
    return Frame(starts[middle], units[middle], stakes, any(survey.escapes for survey in surveys))


def fair_frame(statement: Statement, rough: Frame) -> Frame:
    """Move to the point that does most for the worst-off player, or raise if all cannot gain.

    Loose bounds make the rough units far too large, so a search that finds no gain is repeated in
    the units of the point where it ended.
    """
    frame, total, blame = rough, statement.power.sum(), None
    for _ in range(_SEARCHES):
        with _in_own_words():
            model = with_gains(statement, frame, lambda g: g[0] * total, Real(None, 1), shared=True)
            answer, verdict = search(model._compiled, 1e-4)
            point, least = answer.allocation[0, :-1], answer.allocation[0, -1]
            gains = statement.utilities(point) - statement.disagreement
            if least > 1e-3 and verdict.certificate.violation <= 1e-6 and (gains > 0).all():
                return Frame(point, frame.unit, gains)
            if time_is_up():
                return rough
            # A clear loss needs no fine tolerance to prove.
            found = model._attempt("auto", 1e-6 if least < -1e-3 else 1e-9)
        point = found._answer.allocation[0, :-1]
        bound = found.certificate.bound
        gains = statement.utilities(point) - statement.disagreement
        if bound is not None and bound <= _NO_GAIN * total:
            blame = found._answer.each[len(statement.feasible) :, 0]
            if bound < -_NO_GAIN * total:
                break
        elif (gains > 0).all() and (blame is None or found.status != "inaccurate"):
            return Frame(point, frame.unit, gains)
        frame = _closer(statement, frame, point if np.isfinite(point).all() else frame.start)
    if blame is None:
        return rough
    names = list(itertools.compress(statement.players, blame > 1e-6 * blame.max()))
    raise InfeasibleError(
        "No feasible point gives every player more than their disagreement utility. "
        f"It cannot be done for {quoted(names)}{together(len(names))}. "
        "Lower their disagreement utilities, or enlarge the feasible set."
    )


def _closer(statement: Statement, frame: Frame, point: Array) -> Frame:
    """Shrink the units to the size of the numbers that make up each gain at ``point``."""
    level = statement.utilities(point)
    nudged = np.array([statement.utilities(x) for x in point + 1e-6 * np.diag(point)])
    size = np.abs(level) + np.abs(statement.disagreement)
    size += 1e6 * np.nansum(np.abs(nudged - level), axis=0)
    gain = np.fmin(frame.gain, np.where(size > 0, 1e-3 * size, np.inf))
    return Frame(point, np.clip(np.abs(point), 1e-6 * frame.unit, frame.unit), gain)


def nash_program(statement: Statement, frame: Frame) -> Program[Outcome]:
    def objective(gains: list[Any]) -> Any:
        terms = zip(statement.power, gains, frame.gain, strict=True)
        return sum(power * (np.log(gain) + np.log(unit)) for power, gain, unit in terms)

    return with_gains(statement, frame, objective, Real(0))


def refuse_if_unbounded(statement: Statement) -> None:
    """Raise if a player's utility can grow without limit while nobody falls below disagreement."""

    def content(k: int, t: Any, y: Any) -> Any:
        return _gain(statement, k, y) >= 0

    others = [Each(functools.partial(content, k)) for k in range(len(statement.players))]
    for player in statement.players:
        try:
            unboundedness.refuse_if_unbounded(_selfish(statement, player, others)._compiled)
        except UnboundedError:
            raise UnboundedError(
                f"The utility of {quote(player)} can grow without limit. "
                "Bound the variables, or add a condition to feasible."
            ) from None


def frontier(statement: Statement, frame: Frame, below: float) -> Array:
    """Return two players' utilities along the Pareto frontier, down to ``below`` units of loss."""
    points = []
    for angle in np.linspace(1e-4, np.pi / 2 - 1e-4, 33):

        def blend(gains: list[Any], angle: float = angle) -> Any:
            return np.cos(angle) * gains[0] + np.sin(angle) * gains[1]

        model = with_gains(statement, frame, blend, Real(-below))
        with numerics():
            answer, verdict = search(model._compiled, 1e-4)
        if verdict.certificate.violation < 1e-4:
            points.append(statement.utilities(answer.allocation[0, :-2]))
    return np.reshape(points, (-1, 2))


@contextlib.contextmanager
def _in_own_words() -> Iterator[None]:
    """Restate the program's errors, which speak of types and of renamed variables."""
    try:
        yield
    except InfeasibleError:
        raise InfeasibleError(
            "The feasible set is empty: no point within the bounds meets every condition. "
            "Loosen one."
        ) from None
    except ModelError as error:
        raise ModelError(
            "A root or logarithm is undefined everywhere within the bounds. "
            "Change the bounds or the function."
        ) from error
