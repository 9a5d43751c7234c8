import json

import pandas as pd
import pytest

from screenlang._cli.commands import main
from screenlang._files.model_files import examples

MODEL = """\
import pandas as pd
import screenlang as sl

print("building")
model = sl.Screening(
    types=pd.DataFrame({"a": [2, 3], "who": ["=1+1", "b"]}, index=["@x", "y"]),
    allocation={"x": sl.Real(0)},
    utility=lambda t, y: t.a * y.x,
    cost=lambda t, y: y.x**2 / 2,
)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, source=MODEL):
        (tmp_path / "mine.py").write_text(source)
        return main(arguments), *capsys.readouterr()

    return run


def test_the_readme_model_is_certified_and_drawn(run, root, tmp_path):
    code, out, _ = run("solve", str(root / "models/monopolist.py"), "--plot", "range.png")
    assert code == 0
    assert "Optimal: objective 1.522493" in out
    assert "2,500 types" in out
    assert (tmp_path / "range.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", examples())
def test_every_example_is_listed_and_solves(run, name):
    assert name in run("examples")[1]
    assert "def model(" in run("examples", name)[1]
    assert run("solve", name)[0] == 0


def test_json_is_one_object_whatever_the_model_prints(run):
    result = json.loads(run("solve", "mine.py", "--json", "--backend", "pdhg")[1])
    assert (result["status"], result["backend"]) == ("optimal", "pdhg")
    assert result["objective"] == pytest.approx(2.5)


def test_parameters_reach_the_model(run):
    assert "1.6221489" in run("solve", "monopolist", "--set", "n=5")[1]


def test_labels_stay_text_in_the_table(run, tmp_path):
    assert run("solve", "mine.py", "--out", "t.csv")[0] == 0
    table = pd.read_csv(tmp_path / "t.csv")
    assert table.iloc[0][["index", "who"]].tolist() == ["'@x", "'=1+1"]
    assert table.price.tolist() == pytest.approx([2, 8])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine.py", "t.csv"]


def test_an_unsolved_model_exits_with_1_and_overwrites_nothing(run, tmp_path):
    (tmp_path / "t.csv").write_text("kept")
    assert run("solve", "mine.py", "--time-limit", "0", "--out", "t.csv")[0] == 1
    assert (tmp_path / "t.csv").read_text() == "kept"
    code, out, _ = run("solve", "mine.py", "--json", source=MODEL.replace("y.x**2 / 2", "0"))
    assert (code, json.loads(out)["status"]) == (1, "unbounded")


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        (["monopolsit"], MODEL, "Did you mean 'monopolist'"),
        (["monopolist", "--set", "m=5"], MODEL, "no parameter 'm'"),
        (["monopolist", "--set", "n"], MODEL, "no value"),
        (["mine.py", "--backend", "best"], MODEL, "no backend 'best'"),
        (["mine.py", "--out", "nowhere/t.csv"], MODEL, "no folder nowhere"),
        (["mine.py", "--plot", "p.doc"], MODEL, ".png"),
        (
            ["mine.py"],
            MODEL.replace("t.a *", "t.b *"),
            "mine.py, line 8:\n    utility=lambda t, y: t.b",
        ),
        (["mine.py"], "\nmodel = (", "mine.py, line 2"),
        (["mine.py"], "1 / 0", "line 1:\n    1 / 0\nZeroDivisionError"),
        (
            ["mine.py", "--backend", "own"],
            MODEL + "sl.register_backend(sl.Screening, 'own', lambda *_: 1 / 0)",
            "mine.py, line 11",
        ),
        (["mine.py"], "", "defines no `model`"),
        (["mine.py"], "model = 3", "is a int"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(run, arguments, source, message):
    code, _, err = run("solve", *arguments, source=source)
    assert code == 2
    assert message in err
    assert "Traceback" not in err
