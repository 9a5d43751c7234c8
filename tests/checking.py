"""Ways in to the solve and the check that several families' tests need."""

import importlib.util
import shutil

import numpy as np
import pytest

import screenlang as sl

# The solvers that an install may lack. They are looked for here, and not by asking the backends.
ABSENT = {
    "cvxpy:ecos": importlib.util.find_spec("ecos") is None,
    "pyomo:pounce": importlib.util.find_spec("pyomo_pounce") is None,
    "pyomo:ipopt": shutil.which("ipopt") is None,
}


def require(backend):
    if ABSENT.get(backend):
        pytest.skip(f"the solver of {backend} is not installed")


def solved(model, backend, **options):
    """Solve on a backend that must take the model."""
    require(backend)
    return model.solve(backend, **options)


def assert_refuses(model, backend, reason):
    """Assert that a backend refuses the model, in words that match ``reason``."""
    if ABSENT.get(backend):
        reason += "|is not installed"
    with pytest.raises(sl.BackendError, match=f"^{backend} cannot take this model: .*({reason})"):
        model.solve(backend)


def status(model, answer):
    """Return what the check makes of a backend's answer."""
    with np.errstate(all="ignore"):
        return model._judge(answer, 1e-6).certificate._status(1e-6)
