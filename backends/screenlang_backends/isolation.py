"""Running a call in a child process, so that Ctrl-C and time limits can stop foreign code."""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from .records import Answer


def isolated(function: Callable[..., Answer], arguments: tuple[Any, ...], seconds: float) -> Answer:
    """Return ``function(*arguments)``, or a bare answer if it runs out of time or crashes."""
    with tempfile.TemporaryDirectory() as folder:
        mailbox = Path(folder, "call")
        mailbox.write_bytes(cloudpickle.dumps((function, arguments)))
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(mailbox)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            code = child.wait(None if math.isinf(seconds) else max(seconds, 0))
        except subprocess.TimeoutExpired:
            return Answer(native_status="time limit")
        finally:
            _kill(child)
        if code != 0:
            return Answer(native_status=f"crashed with exit code {code}")
        result = pickle.loads(mailbox.read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def _kill(child: subprocess.Popen[bytes]) -> None:
    """End the child and any solver executable that it started."""
    if child.poll() is None:
        for solver in psutil.Process(child.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                solver.kill()
    child.kill()
    child.wait()


def _serve(mailbox: Path) -> None:
    function, arguments = pickle.loads(mailbox.read_bytes())
    try:
        result = function(*arguments)
    except Exception as error:
        result = error
    mailbox.write_bytes(cloudpickle.dumps(result))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
