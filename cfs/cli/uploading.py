"""Showing how far the upload to a bucket has come, while a command waits for it."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from ..errors import CfsError
from . import common

_EVERY = 0.25  # seconds between looks


@contextlib.contextmanager
def progress(store: Path) -> Iterator[None]:
    """A terminal gets a bar, and anything else a line."""
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(store, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_EVERY)


def _show(store: Path, done: threading.Event) -> None:
    from ..control import ask

    with contextlib.ExitStack() as stack, contextlib.suppress(CfsError):
        bar, left, problem = None, 0, ""
        while not done.wait(_EVERY) and (status := ask(store, "bucket")):
            unsent = status["unsent_bytes"]
            if unsent and not bar:
                if not sys.stderr.isatty():
                    print(f"uploading {common.size(unsent)} to {status['url']}", file=sys.stderr)
                bar, left = stack.enter_context(common.progress_bar("uploading", unsent)), unsent
            if bar and unsent < left:
                bar(left - unsent)
                left = unsent
            if status["problem"] and not problem:
                problem = status["problem"]
                print(f"cfs: waiting for the upload: {problem}", file=sys.stderr)
