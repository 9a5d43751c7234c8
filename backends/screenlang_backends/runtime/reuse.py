"""What one solve leaves for the next. Nothing is kept unless a sweep asks for it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

shelf: ContextVar[dict[str, Any] | None] = ContextVar("shelf", default=None)


@contextlib.contextmanager
def reusing(kept: dict[str, Any] | None) -> Iterator[None]:
    token = shelf.set(kept)
    try:
        yield
    finally:
        shelf.reset(token)
