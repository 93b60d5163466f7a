"""How long the present thread may wait for a bucket, and what cuts that short."""

from __future__ import annotations

import contextlib
import errno
import threading
import time
from collections.abc import Callable, Iterator

from .errors import refusal

_STEP = 0.1  # seconds between looks at the interrupt
_DEAF_FOR = 1.0  # seconds; programs don't expect EINTR from a file, so an ordinary delay never gives it


class _Terms(threading.local):
    is_brief = False
    interrupt: threading.Event | None = None


_terms = _Terms()


def is_brief() -> bool:
    return _terms.is_brief


def be_brief() -> None:
    """Say that this thread serves many callers, who can wait for themselves, so it must not be held up."""
    _terms.is_brief = True


@contextlib.contextmanager
def briefly() -> Iterator[None]:
    """For a read that the caller can do without."""
    before, _terms.is_brief = _terms.is_brief, True
    try:
        yield
    finally:
        _terms.is_brief = before


def interrupt_by(event: threading.Event | None) -> None:
    """Have this thread's waits end in EINTR once `event` is set."""
    _terms.interrupt = event


def until(is_over: Callable[[float], object], deadline: float, since: float | None = None) -> bool:
    """Call `is_over`, which waits at most the seconds that it is given, until it says so or `deadline` has passed."""
    since = since or time.monotonic()
    while not is_over(max(0.0, min(_STEP, deadline - time.monotonic()))):
        now = time.monotonic()
        if now >= deadline:
            return False
        if _terms.interrupt and _terms.interrupt.is_set() and now > since + _DEAF_FOR:
            raise refusal(errno.EINTR)
    return True
