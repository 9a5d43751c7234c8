"""The progress bar. It runs on its own thread, so it moves even while a kernel compiles."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 2.0


def _wanted(show: bool | None) -> bool:
    """None shows a bar only to a person: in a notebook or on a terminal."""
    if show is not None:
        return show
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the bar's text. None shows it late, and only to a person."""
    latest = "preparing"
    started = time.time()
    finished = threading.Event()

    def set_text(text: str) -> None:
        nonlocal latest
        latest = text

    def draw() -> None:
        if not show and finished.wait(_DELAY):
            return
        from tqdm import tqdm

        with tqdm(desc=latest, bar_format="solving [{elapsed}] {desc}", leave=False) as bar:
            bar.start_t = started
            while not finished.wait(0.2):
                bar.set_description_str(latest)

    painter = threading.Thread(target=draw, daemon=True)
    if _wanted(show):
        painter.start()
    try:
        yield set_text
    finally:
        finished.set()
        if painter.is_alive():
            painter.join()


def counter(show: bool | None, total: int, done: int) -> Any:
    """Return a bar that counts points, on the same terms."""
    from tqdm import tqdm

    delay = 0 if show else _DELAY
    return tqdm(total=total, initial=done, unit="point", disable=not _wanted(show), delay=delay)
