"""Keeping a daemon beside a mount, and no longer."""

from __future__ import annotations

import logging
import subprocess
import sys
import threading
import time
from pathlib import Path

from .priority import lower_priority

log = logging.getLogger(__name__)

_FIRST_DELAY, _LONGEST_DELAY = 1.0, 600.0  # seconds before a daemon that died is started again
_HEAD_START = 2.0  # seconds; starting Python slows the programs that were waiting for the mount


class Supervisor:
    def __init__(self, store: Path) -> None:
        self._store = store
        self._closed = threading.Event()
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, quiet: float) -> None:
        """Start a daemon, in time for it to work once the volume has been `quiet` for so many seconds."""
        threading.Thread(
            target=self._watch, args=(min(quiet, _HEAD_START),), name="supervisor", daemon=True
        ).start()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            if self._process:
                self._process.kill()  # it holds nothing that could be lost
                self._process.wait()

    def _watch(self, head_start: float) -> None:
        self._closed.wait(head_start)
        delay = _FIRST_DELAY
        while True:
            started = time.monotonic()
            with self._lock:
                if self._closed.is_set():
                    return
                process = self._process = subprocess.Popen(
                    [sys.executable, "-m", "cfs", "daemon", "--supervised", "--", self._store],
                    stdin=subprocess.DEVNULL,
                    cwd=Path(__file__).parents[2],  # so that `-m` finds this very package
                    start_new_session=True,  # Ctrl-C is for the mount
                )
                lower_priority(process.pid)
            status = process.wait()
            if self._closed.is_set():
                return
            if time.monotonic() > started + _LONGEST_DELAY:
                delay = _FIRST_DELAY
            log.error("the daemon ended with status %d; starting it again in %g s", status, delay)
            self._closed.wait(delay)
            delay = min(2 * delay, _LONGEST_DELAY)
