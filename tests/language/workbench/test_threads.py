"""Solves on several threads leave the process as they found it."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import screenlang as sl
from checking import require
from screening_cases import line
from screenlang_backends.registry import Backend
from screenlang_backends.runtime.deadline import abandonable, within
from screenlang_backends.runtime.threads import taking_turns


def overlap(monkeypatch, owner, name, backend, meanwhile):
    """Run two solves that are both inside a function at once, and end in the order they began."""
    honest = getattr(owner, name)
    gates = [(threading.Event(), threading.Event()) for _ in range(2)]
    waiting = list(gates)

    def held(*args, **kwargs):
        if waiting:
            inside, leave = waiting.pop(0)
            inside.set()
            leave.wait(60)
        return honest(*args, **kwargs)

    monkeypatch.setattr(owner, name, held)
    with ThreadPoolExecutor(2) as pool:
        solves = []
        for inside, _ in gates:
            solves.append(pool.submit(line(3).solve, backend))
            assert inside.wait(60)
        try:
            meanwhile()
        finally:
            for solve, (_, leave) in zip(solves, gates, strict=True):
                leave.set()
                assert solve.result().status == "optimal"


def test_the_users_warnings_are_heard_during_and_after(monkeypatch):
    def assert_heard():
        with pytest.raises(UserWarning, match="mine"):
            warnings.warn("mine", stacklevel=1)

    line(3).solve("cvxpy:clarabel")
    warnings.filterwarnings("error", "mine")
    before = list(warnings.filters)
    overlap(monkeypatch, SolvingChain, "solve_via_data", "cvxpy:clarabel", assert_heard)
    assert_heard()
    assert warnings.filters == before


def test_a_solvers_own_warnings_are_not_shown(monkeypatch):
    honest = SolvingChain.solve_via_data

    def noisy(*args, **kwargs):
        warnings.warn("theirs", stacklevel=1)
        return honest(*args, **kwargs)

    monkeypatch.setattr(SolvingChain, "solve_via_data", noisy)
    warnings.filterwarnings("error", "theirs")
    assert line(3).solve("cvxpy:clarabel").status == "optimal"


def test_blas_gets_its_threads_back(monkeypatch):
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    line(3).solve()
    # From a thread that ends, since some versions let only one living thread set the limit.
    with ThreadPoolExecutor(1) as pool:
        users = pool.submit(threadpool_limits, 2, "blas").result()
    try:
        before, during = counts(), []
        overlap(monkeypatch, Backend, "solve", "interior", lambda: during.extend(counts()))
        assert sum(during) < sum(before) or max(before, default=1) == 1
        assert counts() == before
    finally:
        users.restore_original_limits()


@pytest.mark.parametrize("backend", ["pyomo:highs", "pyomo:pounce", "cvxpy:ecos", "cvxpy:scs"])
def test_a_sweep_on_threads_ends_with_the_streams_and_the_log_intact(backend):
    def state():
        log = logging.getLogger("pyomo")
        return sys.stdout, sys.stderr, log.level, log.propagate, list(log.handlers)

    require(backend)
    line(2).solve(backend)
    before, tops = state(), sl.grid(top=[2.2, 2.4, 2.6, 2.8, 3.0, 3.2])
    with ThreadPoolExecutor(3) as pool:
        table = sl.sweep(lambda top: line([2.0, top]), tops, executor=pool, backend=backend)
    # The virtual values are top and 4 − top, and each type yields half its square.
    assert table.objective.tolist() == approx(((tops.top**2 + (4 - tops.top) ** 2) / 4).tolist())
    assert state() == before


def test_waiting_for_a_turn_ends_at_the_deadline():
    with taking_turns("it"), within(0), abandonable(), taking_turns("it"):
        pytest.fail("two had their turn at once")
