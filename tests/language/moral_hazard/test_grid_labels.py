"""Labels keep their type and their order."""

import numpy as np
import pytest
from pytest import approx

import screenlang as sl
from moral_hazard_cases import simple


def textbook(**changes):
    """The simple model, in functions that also take words."""
    functions = {
        "agent": lambda c, a: np.sqrt(c) - (a != 0),
        "principal": lambda c, q: 10 * (q != 0) - c,
    }
    return simple(**functions | changes)


@pytest.mark.parametrize("changes", [{"actions": [0, "work"]}, {"outputs": [0, "high"]}])
def test_a_number_among_words_stays_a_number(changes):
    assert textbook(**changes).solve().objective == approx(0.75 * (10 - 4))


def test_neighbouring_words_are_those_listed_together():
    def profit(actions):
        cost = dict(zip(actions, [0, 0.9, 1], strict=True))
        model = textbook(
            actions=actions,
            probability=[[0.75, 0.25], [0.5, 0.5], [0.25, 0.75]],
            agent=lambda c, a: np.sqrt(c) - cost[a],
            constraints=[sl.IC(pairs="local")],
        )
        return model.solve().objective

    assert profit(["low", "middle", "high"]) == approx(profit([0, 1, 2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": [(0, 1), (1,)]}, "nested lists"),
        ({"outputs": np.array(3)}, "list of values"),
        ({"consumption": frozenset([0, 1])}, "list of values"),
        ({"agent": lambda c, a: [1, 2] if c > 1 else 1}, "one number for each point"),
    ],
)
def test_what_is_not_flat_is_refused(changes, message):
    with pytest.raises(sl.ModelError, match=message):
        textbook(**changes)
