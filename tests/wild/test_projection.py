import pytest

from wild.harness import trial

# Light weights that need their pull, twins, and points in line but for their last digit.
HARD = [10096, 10131, 10844, 10194, 10645]


@pytest.mark.parametrize("seed", [*range(10), *HARD])
def test_a_random_model_gets_the_oracles_verdict(seed):
    grade, truth, remark = trial("projection", seed)
    assert grade == "right", (truth, remark)
