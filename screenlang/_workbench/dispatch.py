"""Running many calls on an executor whose workers may die."""

from __future__ import annotations

import itertools
import logging
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from screenlang_backends.runtime.isolation import end_with

Call = tuple[Callable[..., Any], tuple[Any, ...]]

_QUEUED = 2000  # On a user's executor, whose size is unknown.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def results(
    calls: dict[int, Call], executor: Executor | None
) -> Generator[tuple[int, Any], None, None]:
    """Yield each call's result as it comes, or the exception if it kills its worker by itself."""
    import loky

    waiting, suspects = deque(calls), deque[int]()
    if executor is not None:
        yield from _drain(executor, calls, waiting, _QUEUED, suspects)
        if suspects:
            logging.getLogger("screenlang").warning(
                "The executor broke, so the sweep goes on with local processes."
            )
            waiting.extendleft(reversed(suspects))
            suspects.clear()
    while waiting or suspects:
        workers = min(loky.cpu_count(), len(waiting) + len(suspects))
        pool = loky.ProcessPoolExecutor(
            workers, initializer=end_with, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            # A death breaks the whole pool. Running its calls singly shows which was to blame.
            guilty = deque[int]()
            yield from _drain(pool, calls, suspects, 1, guilty)
            for key in guilty:
                yield key, BrokenExecutor("the worker crashed, or was killed for its memory")
            if not guilty:
                yield from _drain(pool, calls, waiting, 2 * workers, suspects)
        finally:
            pool.shutdown(kill_workers=True)


def _drain(
    executor: Executor, calls: dict[int, Call], waiting: deque[int], room: int, lost: deque[int]
) -> Iterator[tuple[int, Any]]:
    """Work through ``waiting``. If the executor breaks, put the calls under way in ``lost``."""
    running: dict[Future[Any], int] = {}
    try:
        while running or (waiting and not lost):
            for key in list(itertools.islice(waiting, 0 if lost else room - len(running))):
                waiting.popleft()
                try:
                    running[executor.submit(calls[key][0], *calls[key][1])] = key
                except Exception:  # It is broken or closed, which each kind says in its own way.
                    lost.append(key)
                    break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key = running.pop(future)
                if future.cancelled() or isinstance(future.exception(), BrokenExecutor):
                    lost.append(key)
                else:
                    yield key, future.exception() or future.result()
    finally:
        for future in running:
            future.cancel()
