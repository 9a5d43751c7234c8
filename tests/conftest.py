from pathlib import Path
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def data():
    """The folder of other people's published results, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data are not beside this checkout")
    return folder


@pytest.fixture
def example():
    from screenlang._files.model_files import load, locate

    return lambda name, **parameters: load(locate(name), parameters)


@pytest.fixture
def clock(monkeypatch):
    """The clock of every deadline. It stands still until a test sets ``clock.now``."""
    from screenlang_backends.runtime import deadline

    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _forget_own_backends():
    from screenlang._core.own_backends import REGISTERED

    yield
    REGISTERED.clear()
