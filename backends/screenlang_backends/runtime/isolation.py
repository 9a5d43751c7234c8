"""Running a call in a child process, so that Ctrl-C and limits can stop foreign code."""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from .deadline import overdue, time_left, within

_START_UP = 120.0  # Seconds that a child may take to load its call.
_MARK = "SCREENLANG_ISOLATED"


class Stopped(Exception):
    """The child gave no result. ``reason`` is "time limit", "memory limit" or "crashed"."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason} {detail}".strip())
        self.reason = reason


def already_isolated() -> bool:
    """Say whether a parent is watching this process, so that a child of its own gains nothing."""
    return _MARK in os.environ


def isolated(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    seconds: float = math.inf,
    memory: float = math.inf,
) -> Any:
    """Return ``function(*arguments)``. The ``seconds`` start once the child has loaded them.

    Within a solve, the child shares its deadline, and is stopped soon after that in any case.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        mailbox = Path(folder, "call")
        mailbox.write_bytes(cloudpickle.dumps((function, arguments, time.time() + time_left())))
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(mailbox), str(os.getpid())],
            env=os.environ | {"PYTHONPATH": path, "TMPDIR": folder},  # A killed child cannot tidy.
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            _watch(child, mailbox, seconds, memory)
        finally:
            if child.poll() is None:
                _kill(child.pid)
            child.wait()
        if child.returncode != 0 or not (reply := mailbox.with_name("reply")).exists():
            raise Stopped("crashed", f"with exit code {child.returncode}")
        result = pickle.loads(reply.read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def _watch(child: subprocess.Popen[bytes], mailbox: Path, seconds: float, memory: float) -> None:
    deadline = time.monotonic() + _START_UP
    loading = True
    while child.poll() is None:
        if loading and not mailbox.exists():
            deadline = time.monotonic() + seconds
            loading = False
        if time.monotonic() > deadline or overdue():
            raise Stopped("time limit")
        with contextlib.suppress(psutil.Error):
            if memory < math.inf and sum(p.memory_info().rss for p in _family(child.pid)) > memory:
                raise Stopped("memory limit", f"of {memory / 1e9:.3g} GB")
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(0.1)


def _family(pid: int) -> list[psutil.Process]:
    """Return any solver executables that a process started, and then the process."""
    try:
        return [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    except psutil.Error:
        return []


def _kill(pid: int) -> None:
    for process in _family(pid):
        with contextlib.suppress(psutil.Error):
            process.kill()


def end_with(parent: int) -> None:
    """Make this process stop when ``parent`` does, even if that is killed outright."""

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        _kill(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def _serve(mailbox: Path) -> None:
    try:
        function, arguments, end = pickle.loads(mailbox.read_bytes())
        mailbox.unlink()
        with within(end - time.time()):
            result = function(*arguments)
    except Exception as error:
        result = error
    mailbox.with_name("reply").write_bytes(cloudpickle.dumps(result))


if __name__ == "__main__":
    os.environ[_MARK] = "1"
    end_with(int(sys.argv[2]))
    _serve(Path(sys.argv[1]))
