"""The layout, and what importing costs."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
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
from screenlang._model_files import load, locate
for backend in ("auto", "pdhg"):
    load(locate("monopolist"), {"n": 4}).solve(backend)
for name in ("ten_by_ten", "union_and_firm"):
    load(locate(name), {}).solve()
print(*sys.modules)
"""
    assert not HEAVY & set(python(code).split())


def test_backends_never_import_the_language():
    for path in (ROOT / "backends").rglob("*.py"):
        assert not re.search(r"^\s*(from|import) screenlang\b", path.read_text("utf-8"), re.M), path


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(path.parent.relative_to(top.parent).parts)
        for top in (ROOT / "screenlang", ROOT / "backends/screenlang_backends")
        for path in top.rglob("__init__.py")
    ]
    assert sorted(listed) == sorted([*found, "screenlang._examples"])


def test_the_namespace_holds_only_the_public_names():
    assert {name for name in vars(sl) if not name.startswith("_")} == set(sl.__all__)


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_are_cached_where_they_can_be_and_work_where_not(tmp_path, writable):
    package = tmp_path / "screenlang_backends"
    shutil.copytree(
        ROOT / "backends/screenlang_backends", package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops even root, whom permissions do not.
    (package / "screening/__pycache__").touch()
    cache = tmp_path / "home"
    cache.mkdir() if writable else cache.touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"HOME": str(cache), "XDG_CACHE_HOME": str(cache), "LOCALAPPDATA": str(cache)}
    code = """
import screenlang as sl
from screenlang_backends.screening import projection_kernels as kernels
model = sl.Screening(types=sl.grid(a=[2, 3] * 20), allocation={"x": sl.Real()},
                     utility=lambda t, y: t.a * y.x, cost=lambda t, y: y.x**2 / 2)
print(round(model.solve("pdhg").objective, 4), len(kernels.accelerate.stats.cache_hits))
"""
    outputs = [python(code, cwd=tmp_path, env=env).split() for _ in range(1 + writable)]
    assert outputs == [["2.5", "0"], ["2.5", "1"]][: 1 + writable]
