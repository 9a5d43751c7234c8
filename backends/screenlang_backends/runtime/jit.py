"""Compilation of kernels. Numba is loaded only when a large problem first needs one."""

from __future__ import annotations

import functools
import os
import tempfile
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


_CACHE_SETTING = threading.Lock()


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
            return cast(Function, numba.njit(cache=_writable(folder), **options)(function))
        finally:
            numba.config.CACHE_DIR = theirs


def _writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


# For a kernel that calls no other, and so can also run as plain Python on a small problem.
compiled = functools.cache(kernel)
