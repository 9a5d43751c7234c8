"""Compilation of kernels. Numba is loaded only when a large problem first needs one."""

from __future__ import annotations

import contextvars
import functools
import math
import os
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

import platformdirs

from .deadline import require_time, time_left

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


_CACHE_SETTING = threading.Lock()

_COMPILING = threading.Lock()
if hasattr(os, "register_at_fork"):  # A child would inherit Numba's own lock, held for ever.
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


def kernel(function: Function) -> Function:
    """Compile on first call, and cache in the user's cache folder if that can be written.

    Numba's own choice is beside the source, where the files would outlive an uninstall. Kernels
    are serial, because Numba's thread pools do not survive a fork by a process pool.
    """
    import numba

    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    with _CACHE_SETTING:
        theirs = numba.config.CACHE_DIR
        folder = theirs or str(platformdirs.user_cache_path("screenlang", appauthor=False))
        numba.config.CACHE_DIR = folder  # Numba reads it here, and not again for this function.
        try:
            dispatcher = numba.njit(cache=_writable(folder), **options)(function)
        finally:
            numba.config.CACHE_DIR = theirs
    if dispatcher is not function:  # As it is under NUMBA_DISABLE_JIT.
        dispatcher.compile = functools.partial(_compile_in_time, dispatcher.compile)
    return cast(Function, dispatcher)


def _compile_in_time(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Wait for the compiler only until the deadline.

    It cannot be stopped, and finishes the kernel on its own thread, for the next solve to use.
    """
    if time_left() == math.inf:  # So it is on that thread, for the kernels that this one calls.
        return compile_for(signature)

    def work() -> Any:
        with _COMPILING:
            return compile_for(signature)

    require_time()
    executor = ThreadPoolExecutor(1, "screenlang compiler")
    result = executor.submit(contextvars.Context().run, work)
    executor.shutdown(wait=False)
    while not wait([result], 0.1).done:
        require_time()
    return result.result()


def _writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


# For a kernel that calls no other, and so can also run as plain Python on a small problem.
compiled = functools.cache(kernel)
