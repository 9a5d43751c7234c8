"""The layout, what importing costs, and the examples in the docs."""

import doctest
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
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


@pytest.mark.parametrize("name", sl.__all__)
def test_docstring_examples_hold(name):
    thing = getattr(sl, name)
    assert ">>>" in thing.__doc__
    test = doctest.DocTestParser().get_doctest(thing.__doc__, {"sl": sl, "np": np}, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(test).failed == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_manuals_examples_hold_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for language, block in re.findall(r"```(python|pycon)\n(.*?)```", text, re.S):
        if language == "python":
            exec(block, names)
        else:
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            runner = doctest.DocTestRunner(
                optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
            )
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
