"""A few random wage contracts. tests/wild/harness.py runs thousands."""

import pytest

from wild.harness import trial

# Sated agents, a wage at a logarithm's edge, a minimum far below, costless effort, and a wage
# that dips sharply.
HARD = [109, 353, 487, 10089, 10138, 10198, 10280, 10312, 10371, 10385, 10566, 10743, 10787]


@pytest.mark.parametrize("seed", [*range(10), *HARD])
def test_a_random_contract_gets_the_oracles_verdict(seed):
    grade, truth, remark = trial("wages", seed)
    assert grade == "right", (truth, remark)
