"""Sweeps on every kind of executor, and what survives a kill."""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import screenlang as sl
from screenlang_backends.runtime.reuse import reusing

TOPS = sl.grid(top=[2.5, 3.0, 4.0])


def market():
    """Agent 0's share of the first good is (2·top − 3) / (2·top − 2)."""
    return lambda top: sl.Market([[top, 1], [2, 1]])


def here(build=None, points=TOPS, **options):
    with ThreadPoolExecutor(1) as executor:
        return sl.sweep(build or market(), points, executor=executor, **options)


def assert_right(executor):
    table = sl.sweep(
        market(), TOPS.set_axis(list("abc")), lambda s: {"share": s.shares.iloc[0, 0]}, executor
    )
    assert table.share.to_dict() == approx({"a": 2 / 3, "b": 3 / 4, "c": 5 / 6}, abs=1e-4)


def test_lambdas_reach_spawned_workers():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_right(executor)


def test_a_dask_cluster_gives_the_same_table():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_right(client.get_executor())


@pytest.mark.parametrize("early", [True, False])
def test_a_sweep_outlives_its_dask_client(caplog, early):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor = client.get_executor()
        honest, futures = executor.submit, []

        def submit(*call):
            futures.append(honest(*call))
            if len(futures) == len(TOPS):
                client.close()
            return futures[-1]

        executor.submit = submit
        if early:
            client.close()
        assert_right(executor)
    assert "goes on with local processes" in caplog.text


def test_failing_points_are_recorded():
    builds = [
        lambda: 1 / 0,
        lambda: 3,
        lambda: sl.Market([[1]], disagreement=1),
        sys.exit,
        lambda: sl.Market([[1]]),
    ]
    table = here(lambda k: builds[k](), sl.grid(k=range(5)))
    assert table.status.tolist() == ["error", "error", "infeasible", "error", "optimal"]
    assert table.error[0] == "ZeroDivisionError: division by zero"
    assert table.error[4] == ""
    assert "name of another column" in here(measure=lambda s: {"top": 1}).error[0]


@pytest.mark.parametrize("own", [False, True])
def test_only_the_point_that_kills_its_worker_is_lost(tmp_path, own):
    def build(top):
        if top == 4 or (top == 3 and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sl.Market([[top, 1], [2, 1]])

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        table = sl.sweep(build, sl.grid(top=[3, 5, 4, 6]), executor=executor if own else None)
    assert table.status.tolist() == ["optimal", "optimal", "crashed", "optimal"]


SCRIPT = """
import os, time, screenlang as sl

def build(k):
    with open("calls", "a") as log:
        log.write(f"{k}\\n")
    while k >= 5 and not os.path.exists("go"):
        time.sleep(0.1)
    return sl.Market([[k + 3, 1], [2, 1]])

sl.sweep(build, sl.grid(k=range(9)), checkpoint="rows").to_csv("table.csv")
"""


def test_a_killed_sweep_resumes(tmp_path):
    (tmp_path / "run.py").write_text(SCRIPT)
    rows, command = tmp_path / "rows", [sys.executable, "run.py"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as first:
        try:
            for _ in range(1200):
                if rows.exists() and rows.read_text().count("\n") == 6:
                    break
                time.sleep(0.1)
            with pytest.raises(sl.ModelError, match="Another sweep"):
                here(checkpoint=rows)
        finally:
            first.kill()
    rows.write_text(rows.read_text() + '{"row": 7, "res')
    (tmp_path / "go").touch()
    subprocess.run(command, cwd=tmp_path, check=True)
    calls = (tmp_path / "calls").read_text().split()
    k = np.arange(9)
    assert [calls.count(str(done)) for done in range(5)] == [1] * 5
    assert rows.read_text().count("\n") == 10
    share = (2 * k + 3) / (2 * k + 4)
    assert pd.read_csv(tmp_path / "table.csv").objective.to_numpy() == approx(
        np.log((1 + (k + 2) * share) * (2 - share))
    )


VERSION_1 = """\
{"format": "screenlang sweep", "version": 1, "points": 3, \
"fingerprint": "f36d59cda8b6e554143a919e133f8436c7d7ee25f0d033e275a27adab790c0c0"}
{"row": 2, "result": {"status": "optimal", "objective": 7.0, "error": "", "tag": "NA"}}
{"row": 0, "result": {"status": "error", "objective": NaN, "error": "kept"}}
"""


def test_a_version_1_checkpoint_opens(tmp_path):
    (path := tmp_path / "rows").write_text(VERSION_1)
    table = here(checkpoint=path)
    assert table.objective.tolist() == approx([np.nan, np.log(2.5 * 1.25), 7], nan_ok=True)
    assert (table.error[0], table.tag[2]) == ("kept", "NA")
    assert here(lambda top: 1 / 0, checkpoint=path).equals(table)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (VERSION_1, {"points": sl.grid(top=[2.5, 3.0, 5.0])}, "other parameters"),
        (VERSION_1, {"tol": 1e-4}, "other parameters"),
        (VERSION_1.replace('n": 1', 'n": 2'), {}, "later screenlang"),
        (VERSION_1.replace('"row": 2', '"row": 3'), {}, "Line 2"),
        ("my thesis", {}, "not a sweep's checkpoint"),
    ],
)
def test_a_foreign_checkpoint_is_left_intact(tmp_path, text, options, message):
    (path := tmp_path / "rows").write_text(text)
    with pytest.raises(sl.ModelError, match=message):
        here(checkpoint=path, **options)
    assert path.read_text() == text


def test_reuse_never_changes_an_objective():
    def build(tilt, top, cost, cap):
        return sl.Screening(
            types=sl.grid(a=np.linspace(1, top, 4), b=np.linspace(1, 2, 4)),
            weights=lambda t: np.exp(tilt * t.a),
            allocation={"x": sl.Real(0, 1), "z": sl.Real(0, 1)},
            utility=lambda t, y: t.a * y.x + t.b * y.z,
            cost=lambda t, y: cost * y.x,
            constraints=[sl.IC(), sl.IR()] + [sl.Average(lambda t, y: y.z) <= cap] * (cap < 1),
        )

    points = sl.grid(top=[2, 3], cost=[0, 1.2], cap=[0.4, 1], tilt=[-3, 0, 2])
    table = here(build, points, measure=lambda s: {"backend": s.backend})
    assert set(table.backend) == {"simplex"}
    assert table.objective.tolist() == approx(
        [build(**p).solve().objective for p in points.to_dict("records")], rel=1e-6
    )
    with reusing({}):
        cold, warm = (build(tilt, 2, 0, 1).solve() for tilt in (1, 1.001))
    assert warm.iterations < cold.iterations / 5


def test_the_bundling_sweep_draws_its_figure(root):
    names = runpy.run_path(str(root / "models/bundling.py"))
    table = here(names["model"], sl.grid(mu=[3.7, 5], rho=[-0.06, 0.5]), measure=names["prices"])
    assert table.loc[0, ["objective", "single", "bundle"]].tolist() == approx([4.99295268, 5.5, 7])
    assert names["figure"](table).axes[2].collections[0].get_array()[0, 0] == approx(1 - 7 / 11)


def test_mistakes_are_refused_before_any_point(tmp_path):
    with pytest.raises(sl.ModelError, match="cannot take the parameters 'tpo'"):
        here(points={"tpo": [3]}, checkpoint=tmp_path / "rows.jsonl")
    assert not list(tmp_path.iterdir())
    with pytest.raises(sl.ModelError, match="name of a file"):
        here(checkpoint=True)


def test_an_executor_that_was_shut_down():
    (executor := ThreadPoolExecutor(1)).shutdown()
    assert sl.sweep(market(), TOPS[:1], executor=executor).status.tolist() == ["optimal"]


def test_a_checkpoint_tells_lambdas_apart(tmp_path):
    def sweep(*tops):
        rules = {"rule": [lambda top=top: top for top in tops]}
        return here(lambda rule: market()(rule()), rules, checkpoint=tmp_path / "rows.jsonl")

    assert sweep(3, 4).objective.equals(sweep(3, 4).objective)
    with pytest.raises(sl.ModelError, match="other parameters"):
        sweep(4, 3)


def test_an_unknown_backend_is_refused_before_any_point():
    with pytest.raises(sl.BackendError, match="Did you mean 'interior'"):
        here(backend="interoir")
