"""The layout, and what importing costs."""

import inspect
import os
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import screenlang as sl

ROOT = Path(__file__).parents[1]
HEAVY = {"cvxpy", "pyomo", "numba", "matplotlib"}


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_small_models_load_no_heavy_library():
    code = """
import sys, screenlang
from screenlang._files.model_files import load, locate
for backend in ("auto", "pdhg"):
    load(locate("monopolist"), {"n": 4}).solve(backend)
for name in ("ten_by_ten", "union_and_firm"):
    load(locate(name), {}).solve()
print(*sys.modules)
"""
    assert not HEAVY & set(python(code).split())


def test_a_family_uses_only_its_own_backends():
    for folder in (ROOT / "screenlang/_families").glob("[a-z]*"):
        source = "".join(path.read_text("utf-8") for path in folder.rglob("*.py"))
        assert set(re.findall(r"screenlang_backends\.families\.(\w+)", source)) <= {folder.name}


@pytest.mark.parametrize("name", sl.__all__)
def test_a_public_name_shows_its_source_and_its_types(name):
    thing = getattr(sl, name)
    assert re.search(rf"^(class|def) {name}\b", inspect.getsource(thing), re.M)
    hints = typing.get_type_hints(thing)
    assert hints or inspect.isclass(thing)
    for _, method in inspect.getmembers(thing, inspect.isfunction):
        if method.__module__.startswith("screenlang") and method.__annotations__:
            assert typing.get_type_hints(method)


def test_the_namespace_holds_only_the_public_names():
    assert {name for name in vars(sl) if not name.startswith("_")} == set(sl.__all__)


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_are_cached_outside_the_package_or_not_at_all(tmp_path, writable):
    package = tmp_path / "screenlang_backends"
    shutil.copytree(
        ROOT / "backends/screenlang_backends", package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops even root, whom permissions do not.
    cache = tmp_path / "home"
    cache.mkdir() if writable else cache.touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"HOME": str(cache), "XDG_CACHE_HOME": str(cache), "LOCALAPPDATA": str(cache)}
    code = """
import screenlang as sl
from screenlang_backends.families.screening import projection_kernels as kernels
model = sl.Screening(types=sl.grid(a=[2, 3] * 20), allocation={"x": sl.Real()},
                     utility=lambda t, y: t.a * y.x, cost=lambda t, y: y.x**2 / 2)
print(round(model.solve("pdhg").objective, 4), len(kernels.accelerate.stats.cache_hits))
"""
    outputs = [python(code, cwd=tmp_path, env=env).split() for _ in range(1 + writable)]
    assert outputs == [["2.5", "0"], ["2.5", "1"]][: 1 + writable]
    assert not list(package.rglob("*.nb[ic]"))


def test_ci_runs_the_readmes_commands_in_their_order():
    commands = re.findall(r"```sh\n(.*?)\n```", (ROOT / "README.md").read_text("utf-8"), re.S)
    lines = (ROOT / ".ci/run").read_text().splitlines()
    assert len(commands) == 2
    assert [line for line in lines if line in commands] == commands
