"""A few random models, and those that once exposed a fault."""

import pytest

from wild.harness import trial


@pytest.mark.parametrize("seed", [*range(10), 757, 979, 1482, 10004, 10032, 10045])
def test_a_random_model_gets_its_true_verdict(seed):
    grade, truth, remark = trial("bargaining", seed)
    assert grade == "right", (truth, remark)
