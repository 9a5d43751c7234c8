"""The notebooks, the generated pages, the site and the replication."""

import ast
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import screenlang as sl

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/course/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path):
    cells, names = json.loads(path.read_text("utf-8"))["cells"], {}
    plt.close("all")
    for source in ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
        *body, last = ast.parse(source).body
        exec(compile(ast.Module(body, []), path.name, "exec"), names)
        if not isinstance(last, ast.Expr):
            exec(ast.unparse(last), names)
        elif show := getattr(eval(ast.unparse(last), names), "_repr_html_", None):
            show()
    assert plt.get_fignums()
    assert any(cell["source"][0] == "## Exercise\n" for cell in cells)
    plt.close("all")


def test_the_reference_has_exactly_the_public_names():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert re.findall(r"::: screenlang\.(\w+)", text) == sl.__all__


def test_the_table_of_backends_is_the_registrys():
    script = runpy.run_path(str(ROOT / "docs/backend_table.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"]()


def test_the_site_builds_without_warnings(tmp_path):
    pytest.importorskip("mkdocs")
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True
    )
    assert "Solve the model, and check the answer" in (tmp_path / "api/index.html").read_text(
        "utf-8"
    )


def test_the_replication_matches_the_published_numbers(tmp_path):
    command = [sys.executable, "-m", "models", tmp_path, "--quick"]
    printed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    pairs = re.findall(r"(\d+\.\d{4}) +(\d+\.\d{4})$", printed, re.M)
    assert len(pairs) == 9 and all(published == ours for published, ours in pairs)
    assert len(list(tmp_path.glob("*.png"))) == 11
