"""Answering Ctrl-C at once, even while the main thread is in a long call or has a store to close."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time

INTERRUPTED = 128 + signal.SIGINT
_PATIENCE = 0.4  # seconds that a command gets to end by itself


def answer_interrupts(holds_nothing: bool) -> None:
    """For the rest of the process's life. A command that `holds_nothing` is simply ended."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        return
    heard, tell = os.pipe()
    os.set_blocking(tell, False)

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second one is a kill, which a store survives
        raise KeyboardInterrupt

    def watch() -> None:
        while signal.SIGINT not in os.read(heard, 64):
            pass
        time.sleep(_PATIENCE)
        start = "\r\x1b[K" if os.isatty(2) else ""
        news = (
            "interrupted" if holds_nothing else "interrupted; closing the store (Ctrl-C again quits at once)"
        )
        with contextlib.suppress(OSError):
            os.write(2, f"{start}cfs: {news}\n".encode())
        if holds_nothing:
            os._exit(INTERRUPTED)

    def hide_in_finalizers(unraisable: sys.UnraisableHookArgs) -> None:
        """Python would print it and go on, so it is raised again a moment later."""
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            sys.__unraisablehook__(unraisable)
            return
        signal.signal(signal.SIGINT, interrupt)
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()

    sys.unraisablehook = hide_in_finalizers
    signal.set_wakeup_fd(tell, warn_on_full_buffer=False)
    threading.Thread(target=watch, name="interrupts", daemon=True).start()
    signal.signal(signal.SIGINT, interrupt)
