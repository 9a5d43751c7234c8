"""Refusal of work that would not fit in memory, before anything is allocated."""

from __future__ import annotations

import psutil

from .cgroups import group_limit
from .records import Unsuitable


def memory_limit() -> float:
    """Return the bytes that one solve may plan to use: 80% of the machine, container or job."""
    return 0.8 * min(psutil.virtual_memory().total, group_limit())


def too_large(size: float, what: str) -> str | None:
    """Say why ``what`` is refused, if its ``size`` in bytes is over the limit."""
    limit = memory_limit()
    if size <= limit:
        return None
    return (
        f"{what} would need about {size / 1e9:,.1f} GB of memory, "
        f"and the limit on this machine is {limit / 1e9:,.1f} GB"
    )


def require_memory(size: float, what: str) -> None:
    if reason := too_large(size, what):
        raise Unsuitable(reason)
