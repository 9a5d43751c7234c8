"""The pairs of utilities that contracts can reach."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from screenlang._core.errors import NotConverged
from screenlang._core.solve import numerics
from screenlang._shared.lotteries.statement import Statement
from screenlang_backends.engines.lotteries.block import Interrupted
from screenlang_backends.engines.lotteries.decomposition import Decomposition
from screenlang_backends.runtime.records import Array, Control, Index


class Reach:
    """Explores utilities under IC and Each, and with ``averages`` under Average too."""

    def __init__(self, statement: Statement, averages: bool) -> None:
        problem = statement.problem(scaled=True)
        kept = [averages and not limit.participation for limit in statement.limits]
        couplings = tuple(c for c, keep in zip(problem.couplings, kept, strict=True) if keep)
        self._method = Decomposition(replace(problem, couplings=couplings), Control(1e-9))
        self._middle = np.array([statement.agent_middle, statement.principal_middle])
        self._unit = np.array([statement.agent_unit, statement.principal_unit])
        self._all = np.flatnonzero(statement.available)

    def implementable(self) -> Index:
        indifferent = np.zeros(len(self._method.problem.tables))
        with _solving():
            found = [self._method.contract(int(a), indifferent) is not None for a in self._all]
        return self._all[found]

    def frontier(self, accuracy: float) -> Array:
        """Return the Pareto frontier's vertices, from the agent's worst to the agent's best."""
        points = self._outline(self._all, [(0, 1), (1, 0)], accuracy)
        # The two ends are extreme for one party, and may be needlessly bad for the other.
        while len(points) > 1 and points[1][1] > points[0][1] - accuracy:
            points = points[1:]
        while len(points) > 1 and points[-2][0] > points[-1][0] - accuracy:
            points = points[:-1]
        return self._middle + self._unit * np.reshape(points, (-1, 2))

    def utility_set(self, action: int, accuracy: float) -> Array:
        """Return the boundary of the utilities that one action can give."""
        all_round = [(0, 1), (1, 0), (0, -1), (-1, 0), (0, 1)]
        points = self._outline(np.array([action]), all_round, accuracy)
        return self._middle + self._unit * np.reshape(points, (-1, 2))

    def _furthest(self, actions: Index, direction: Array) -> Array | None:
        *_, last = self._method.improve((direction[0], direction[1]), actions)
        self._method.control.history.clear()
        return last.means[:2] if last.contracts else None

    def _outline(
        self, actions: Index, directions: list[tuple[int, int]], accuracy: float
    ) -> list[Array]:
        """Go clockwise, pushing out each chord until nothing lies ``accuracy`` beyond it."""
        with _solving():
            corners = [self._furthest(actions, np.array(d, float)) for d in directions]
            ahead = [corner for corner in corners[::-1] if corner is not None]
            points, ahead = ahead[-1:], ahead[:-1]
            while ahead:
                chord = ahead[-1] - points[-1]
                if np.hypot(*chord) <= accuracy:
                    ahead.pop()
                    continue
                normal = np.array([-chord[1], chord[0]]) / np.hypot(*chord)
                found = self._furthest(actions, normal)
                if found is not None and normal @ (found - points[-1]) > accuracy:
                    ahead.append(found)
                    continue
                # A search can land in the middle of an edge, which is no vertex.
                if len(points) > 1 and _height(points[-2], points[-1], ahead[-1]) <= accuracy / 100:
                    points.pop()
                points.append(ahead.pop())
        return points


def _height(start: Array, middle: Array, end: Array) -> float:
    x, y = end - start
    u, v = middle - start
    between = 0 <= x * u + y * v <= x * x + y * y
    return abs(x * v - y * u) / np.hypot(x, y) if between and (x or y) else np.inf


@contextlib.contextmanager
def _solving() -> Iterator[None]:
    try:
        with numerics():
            yield
    except (Interrupted, ArithmeticError) as error:
        raise NotConverged(
            f"A linear program failed ({error}). Bring the most extreme utilities nearer the rest."
        ) from None
