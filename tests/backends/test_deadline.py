"""The deadline that a solve shares with everything that it calls. The clock here is a fake."""

import math
from types import SimpleNamespace

import pytest

from screenlang_backends.runtime import deadline
from screenlang_backends.runtime.deadline import overdue, time_is_up, time_left, within
from screenlang_backends.runtime.records import Control


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.mark.parametrize(("own", "left"), [(None, 7), (100, 7), (2, 2)])
def test_nothing_inside_a_deadline_outlasts_it(clock, own, left):
    with within(10):
        clock.now = 3
        assert Control(1e-6, own).remaining == left
        with within(own):
            assert time_left() == left
        assert time_left() == 7
    assert time_left() == math.inf


def test_a_check_has_a_little_longer_than_a_search(clock):
    states = []
    with within(10):
        for clock.now in (9.9, 10.1, 11):
            states.append((time_is_up(), overdue()))
    assert states == [(False, False), (True, False), (True, True)]


def test_a_hurried_value_serves_one_solve_and_an_unhurried_one_is_kept(clock):
    class Slow:
        @deadline.unhurried_property
        def finished(self):
            clock.now += 5
            return clock.now

    slow = Slow()
    with within(1):
        assert (slow.finished, slow.finished) == (5, 5)
        with within(None):
            assert slow.finished == 5
    with within(6):
        assert slow.finished == 10
    assert slow.finished == 10
