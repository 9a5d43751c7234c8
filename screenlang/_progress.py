"""The progress bar. It runs on its own thread, so it moves even while a kernel compiles."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 2.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the bar's text. None shows it late, and only to a person."""
    latest = ["preparing"]
    finished, started = threading.Event(), time.time()

    def draw() -> None:
        if not show and finished.wait(_DELAY):
            return
        from tqdm import tqdm

        with tqdm(desc=latest[0], bar_format="solving [{elapsed}] {desc}", leave=False) as bar:
            bar.start_t = started
            while not finished.wait(0.2):
                bar.set_description_str(latest[0])

    painter = threading.Thread(target=draw, daemon=True)
    if show or (show is None and _watched()):
        painter.start()
    try:
        yield lambda text: latest.__setitem__(0, text)
    finally:
        finished.set()
        if painter.is_alive():
            painter.join()


def counter(show: bool | None, total: int, done: int) -> Any:
    """Return a bar that counts points, on the same terms."""
    from tqdm import tqdm

    hidden = not (show or (show is None and _watched()))
    return tqdm(
        total=total, initial=done, unit="point", disable=hidden, delay=0 if show else _DELAY
    )
