import pytest

from wild.harness import trial


@pytest.mark.parametrize("seed", range(10))
def test_a_random_model_gets_the_oracles_verdict(seed):
    grade, truth, remark = trial("moral_hazard", seed)
    assert grade == "right", (truth, remark)
