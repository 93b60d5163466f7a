"""Showing on a terminal what a long command is doing. A thread redraws it, so it moves even when the work doesn't."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

_REDRAW = 0.25  # seconds
_TIME_TO_JUDGE = 2.0  # seconds before which the pace says little of the time left
_WITH_TOTAL = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
_CLEAR = "\r\x1b[K"

_phases: list[_Phase] = []
"""Those under way. Only the innermost is shown."""
_drawing = threading.Lock()


class _Phase:
    def __init__(self, label: str, total: int | None) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._began = time.monotonic()
        self.ended = threading.Event()

    def advance(self, amount: int) -> None:
        self._done += amount

    def keep_drawn(self) -> None:
        with contextlib.suppress(OSError):  # the terminal may go
            while not self.ended.wait(_REDRAW):
                self.draw()

    def draw(self) -> None:
        from tqdm import tqdm

        elapsed, done = time.monotonic() - self._began, min(self._done, self._total or 0)
        layout = _WITH_TOTAL if self._total else "{desc}: {elapsed}"
        if done and done != self._total and elapsed > _TIME_TO_JUDGE:
            layout += ", {remaining} left"  # at the pace of the whole phase: that of the last moments swings
        width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
        is_ascii = not (sys.stderr.encoding or "").lower().startswith("utf")
        line = tqdm.format_meter(
            done, self._total or 0, elapsed, width, self._label, is_ascii, bar_format=layout
        )
        with _drawing:
            if _phases[-1:] == [self] and not self.ended.is_set():
                print(_CLEAR + line, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Show a phase until it ends, and give a function to tell of how much more of `total` is done."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    phase = _Phase(label, total)
    _phases.append(phase)
    try:
        threading.Thread(target=phase.keep_drawn, name="progress", daemon=True).start()
        if total:
            phase.draw()
        yield phase.advance
    finally:
        phase.ended.set()
        clear_line()
        _phases.remove(phase)


def clear_line(_: object = None) -> bool:
    """Make way for other output. As a logging filter, it lets every record pass."""
    with _drawing:
        if _phases:
            print(_CLEAR, end="", file=sys.stderr, flush=True)
    return True
