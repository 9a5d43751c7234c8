"""What each release let users write and store still works. ``record.py`` wrote the folders."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import scipy
from pytest import approx

import screenlang as sl
from released import record

SCIPY = tuple(map(int, scipy.__version__.split(".")[:2]))
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/promises.jsonl"))


def promised(part):
    lines = [
        (r, line) for r in RELEASES for line in (r / "promises.jsonl").read_text().splitlines()
    ]
    rows = [(release, *json.loads(line)) for release, line in lines]
    return [(release, name, value) for release, kind, name, value in rows if kind == part]


def accepts(now, before):
    """Say whether every call that fitted the old parameters means the same under the new."""
    kept = [p for p in now if p[0] in {name for name, *_ in before}]
    positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
    optional = all(p[2] is not None or p[1].startswith("VAR") for p in now if p not in kept)
    return sorted(kept) == sorted(before) and now[: len(positional)] == positional and optional


def test_a_changed_signature_is_noticed():
    a, b = (["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"])
    assert accepts([a, b, ["c", "KEYWORD_ONLY", "0"]], [a, b])
    for now in ([b, a], [a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert not accepts(now, [a, b])


def test_released_names_and_arguments_remain():
    models = record.models()
    solutions = [model.solve() for model in models.values()]
    comparison = pickle.loads((RELEASES[0] / "comparison.pickle").read_bytes())
    now = record.surface([*solutions, solutions[0].certificate, comparison])
    for _, name, before in promised("surface"):
        assert name in now
        assert before is None or accepts(now[name], before), name
    for _, name, stored in promised("stored"):
        assert set(stored["backends"]) <= set(record.backends(models[name]))


def test_released_flags_remain():
    now = record.flags()
    for _, name, (default, choices) in promised("flags"):
        assert now[name][0] == default, name
        assert set(choices) <= set(now[name][1]), name


@pytest.mark.parametrize(
    ("release", "name", "stored"), promised("stored"), ids=lambda x: x if isinstance(x, str) else ""
)
def test_a_pickled_model_and_its_solution_open_whole(release, name, stored):
    if stored["python"] not in (None, list(sys.version_info[:2])):
        pytest.skip("it holds a user's function as another Python's bytecode")
    if (release.name, name) == ("fbbbbc9", "spline wage") and SCIPY >= (1, 18):
        pytest.skip("it holds a spline in an earlier SciPy's format, which SciPy itself refuses")
    found = pickle.loads((release / f"{name.replace(' ', '_')}.pickle").read_bytes())
    facts = stored["facts"]
    again = found["model"].solve()
    assert again.status == facts["status"]
    assert again.objective == approx(facts["objective"], rel=1e-5, abs=1e-8)
    for solution in (found["unread"], found["read"], pickle.loads(pickle.dumps(found["unread"]))):
        shown = record.facts(solution)
        assert (shown["status"], shown["objective"]) == (facts["status"], facts["objective"])
        for part in facts.keys() - {"status", "objective"}:
            before, now = pd.DataFrame(facts[part]), pd.DataFrame(shown[part])
            pd.testing.assert_frame_equal(now[before.columns], before, atol=1e-9)
        assert facts["status"].title() in repr(solution)
        assert solution.plot().axes


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_pickled_comparison_opens(release):
    comparison = pickle.loads((release / "comparison.pickle").read_bytes())
    assert comparison.agree
    assert comparison.table.backend.tolist() == ["interior", "pdhg"]
    assert comparison.plot().axes[0].lines


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_sweeps_checkpoint_resumes_without_solving_again(release, tmp_path):
    table = record.sweep(lambda top: 1 / 0, shutil.copy(release / "sweep.jsonl", tmp_path))
    assert table.status.tolist() == ["optimal", "optimal", "error"]
    assert table.objective[:2].tolist() == approx([1, 1.5])
    assert table.price[:2].tolist() == approx([1, 3])


def test_a_script_can_still_catch_every_error_by_its_base():
    errors = [
        sl.BackendError,
        sl.InfeasibleError,
        sl.ModelError,
        sl.NotConverged,
        sl.UnboundedError,
    ]
    assert all(issubclass(error, sl.ScreenlangError) for error in errors)
    assert issubclass(sl.ModelError, ValueError)
