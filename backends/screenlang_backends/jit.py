"""Compilation of kernels. Numba is loaded only when a large problem first needs one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first call, and cache beside the source or else in the user's cache folder.

    Kernels are serial, because Numba's thread pools do not survive a fork by a process pool.
    """
    import numba

    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable.
        return cast(Function, numba.njit(**options)(function))


# For a kernel that calls no other, and so can also run as plain Python on a small problem.
compiled = functools.cache(kernel)
