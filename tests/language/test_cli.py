import io
import json
import os
import stat
import sys

import pandas as pd
import pytest

from screenlang._cli.commands import main
from screenlang._files.model_files import examples
from screenlang._files.writing import replacing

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


def under(encoding, monkeypatch, *arguments):
    """Return the bytes that a command sends to a file, where the console has this encoding."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
        assert main(arguments) == 0
    stream.flush()
    return stream.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_a_saved_example_is_the_example_on_any_console(monkeypatch, encoding):
    for name, path in examples().items():
        assert under(encoding, monkeypatch, "examples", name) == path.read_bytes()
        assert name.encode() in under(encoding, monkeypatch, "examples")


def test_names_that_the_console_lacks_are_escaped_there_and_whole_in_files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text("who,Łódź,Café\nΩmega,3,1\nJosé,1,3\n", encoding="utf-8")
    match = ("match", "r.csv", "--draw", "1")
    files = ("--out", "o.csv", "--draw-out", "d.csv", "--report", "p.html")
    assert rb"\u03a9mega" in under("cp1252", monkeypatch, *match, *files)
    assert (
        json.loads(under("cp1252", monkeypatch, *match, "--json"))["assignment"]["Ωmega"] == "Łódź"
    )
    for name in files[1::2]:
        assert "Łódź" in (tmp_path / name).read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="its files have no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_replaced_files_keep_their_modes(run, tmp_path, mode):
    files = {"--out": "t.csv", "--plot": "t.svg", "--report": "t.html"}
    for name in files.values():
        (tmp_path / name).touch()
        (tmp_path / name).chmod(mode)
    assert run("solve", "mine.py", *(word for pair in files.items() for word in pair))[0] == 0
    for name in files.values():
        found = (tmp_path / name).stat()
        assert (stat.S_IMODE(found.st_mode), found.st_size > 0) == (mode, True)


@pytest.mark.skipif(sys.platform == "win32", reason="its files have no modes")
def test_a_private_file_is_private_while_written_and_a_new_one_follows_the_umask(tmp_path):
    path, before = tmp_path / "t.csv", os.umask(0o022)
    try:
        with replacing(path):
            pass
        assert stat.S_IMODE(path.stat().st_mode) == 0o644
        path.chmod(0o600)
        with replacing(path) as scratch:
            assert stat.S_IMODE(scratch.stat().st_mode) == 0o600
    finally:
        os.umask(before)
