"""The lottery program as backends see it, and the answer that they give back.

A *table* has the axes (action, output, consumption), of length 1 where it does not vary. A *pay*
schedule is π(c | q, a), outputs by consumptions. Conditional probabilities avoid dividing by
p(q | a), so an output that the recommended action rules out can still punish a deviation.
"""

from __future__ import annotations

from dataclasses import dataclass

from screenlang_backends.runtime.records import Answer, Array, Mask


def of_action(table: Array, action: int) -> Array:
    return table[action if len(table) > 1 else 0]


@dataclass(frozen=True, eq=False)
class Coupling:
    """The mean of ``table`` over the whole contract is at most zero, or exactly zero."""

    name: str
    table: Array
    equality: bool
    in_utility: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class LotteryProblem:
    """Choose π(a) and each action's pay, on the ``allowed`` points and ``available`` actions.

    The objective is the mean of ``weights[0]`` · agent + ``weights[1]`` · principal. An agent told
    to take a must not prefer any b with ``deviations[a, b]``. A unit of utility ``coarser`` times
    as large may suit the agent's table better, and the couplings that are ``in_utility``.
    """

    probability: Array
    agent: Array
    principal: Array
    weights: tuple[float, float]
    allowed: Mask
    available: Mask
    deviations: Mask
    couplings: tuple[Coupling, ...]
    action_lottery: bool
    coarser: float = 1.0

    linear = True

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.probability), self.probability.shape[1], self.agent.shape[2]

    @property
    def tables(self) -> list[Array]:
        return [self.agent, self.principal, *(coupling.table for coupling in self.couplings)]


@dataclass(frozen=True, eq=False, kw_only=True)
class LotteryAnswer(Answer):
    """``pay`` has an entry for each action that ``lottery`` recommends.

    Row a of ``prices`` and of ``multipliers`` bounds what action a can add, through the couplings
    and through its own deviations. With an action lottery all rows of ``prices`` are the same.
    Where ``refuted``, they instead prove that the action is impossible.
    """

    lottery: Array
    pay: dict[int, Array]
    prices: Array
    multipliers: Array
    refuted: Mask
