"""Using libraries that change the whole process's state, from solves on several threads."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

from .deadline import require_time

_locks: dict[str, threading.Lock] = {}
if hasattr(os, "register_at_fork"):  # The threads that hold them do not exist in a child.
    os.register_at_fork(after_in_child=_locks.clear)


@contextlib.contextmanager
def taking_turns(resource: str) -> Iterator[None]:
    """Wait until no other thread is using ``resource``, or the work is abandoned."""
    lock = _locks.setdefault(resource, threading.Lock())
    while not lock.acquire(timeout=0.1):
        require_time()
    try:
        yield
    finally:
        lock.release()


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, unless another solve has. That one's limit would be restored as the user's."""
    lock = _locks.setdefault("BLAS", threading.Lock())
    with contextlib.ExitStack() as stack:
        if lock.acquire(blocking=False):
            stack.callback(lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


_quiet = ContextVar("quiet", default=False)


class _AllWhileQuiet(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _quiet.get()


class _Unwanted(Warning, metaclass=_AllWhileQuiet):
    """A category that holds every warning raised inside ``without_warnings``, and no other."""


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore this thread's warnings.

    ``catch_warnings`` would ignore every thread's, and for good if two of its blocks overlapped.
    """
    filters: Any = warnings.filters
    ignore = ("ignore", None, _Unwanted, None, 0)
    token = _quiet.set(True)
    filters.insert(0, ignore)
    try:
        yield
    finally:
        _quiet.reset(token)
        with contextlib.suppress(ValueError):  # Another thread may have reset the filters.
            filters.remove(ignore)
