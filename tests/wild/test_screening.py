"""A few random models, and those that once exposed a fault."""

import pytest

from wild.harness import trial


@pytest.mark.parametrize(
    "seed", [*range(10), 102, 10001, 10061, 10151, 10163, 10237, 10294, 10299, 10450]
)
def test_a_random_model_gets_its_true_verdict(seed):
    grade, truth, remark = trial("screening", seed)
    assert grade == "right", (truth, remark)
