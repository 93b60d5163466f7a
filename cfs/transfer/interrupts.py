"""Ctrl-C, put off until the work is at a point where it can stop."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """Give a function that raises KeyboardInterrupt once Ctrl-C has come. A second one ends the process."""
    came = False

    def note(*_: object) -> None:
        nonlocal came
        came = True
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def check() -> None:
        if came:
            raise KeyboardInterrupt

    before = signal.getsignal(signal.SIGINT)
    if before is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, note)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, before)


def has_come(check: Callable[[], None]) -> Callable[[], bool]:
    """Turn what `deferred` gives into a question, for work that stops when told "enough"."""

    def ask() -> bool:
        try:
            check()
        except KeyboardInterrupt:
            return True
        return False

    return ask
