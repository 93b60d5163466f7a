"""Stopping a transfer at a point from which it can go on: after Ctrl-C, or on a full disk."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Callable, Iterator

from ..errors import CfsError, is_full
from .report import Report


@contextlib.contextmanager
def stoppable(report: Report, if_full: str) -> Iterator[None]:
    """Note a Ctrl-C in the report, and turn a full disk into an error that starts with `if_full`."""
    try:
        yield
    except KeyboardInterrupt:
        report.interrupted = True
    except OSError as error:
        if not is_full(error):
            raise
        raise CfsError(f"{if_full}; free some space, and run this again to go on") from None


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
