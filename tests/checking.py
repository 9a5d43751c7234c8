"""Ways in to the solve and the check that several families' tests need."""

import numpy as np
import pytest

import screenlang as sl


def solved(model, backend, may_refuse, **options):
    """Solve, or skip the test if the backend refuses and its name ends in one of ``may_refuse``."""
    try:
        return model.solve(backend, **options)
    except sl.BackendError as refusal:
        assert backend.endswith(may_refuse)
        pytest.skip(str(refusal).split(". ")[0])


def status(model, answer):
    """Return what the check makes of a backend's answer."""
    with np.errstate(all="ignore"):
        return model._judge(answer, 1e-6).certificate._status(1e-6)
