"""What a mount's main thread sleeps on: a signal, the end of the mount, or a change in the mount table."""

from __future__ import annotations

import contextlib
import os
import select
import signal

_ENDING = ("TERM", "INT", "HUP", "QUIT", "USR1", "USR2", "ALRM", "VTALRM", "XCPU", "PWR", "IO", "ABRT")
"""Left alone, each of these would end the process with no last commit. So would the real-time signals."""


class Events:
    """Make it on the main thread. It catches the signals for good: a second must not cut the last commit short."""

    def __init__(self) -> None:
        self.is_ended = False
        self._bell, self._clapper = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._poll = select.poll()
        self._poll.register(self._bell, select.POLLIN)
        self._poll.register(os.open("/proc/self/mountinfo", os.O_RDONLY), select.POLLPRI)
        signal.set_wakeup_fd(self._clapper, warn_on_full_buffer=False)  # any thread may get the signal
        named = [getattr(signal, f"SIG{name}") for name in _ENDING]
        for number in (*named, *range(signal.SIGRTMIN, signal.SIGRTMAX + 1)):
            signal.signal(number, lambda *_: self.end())

    def end(self) -> None:
        self.is_ended = True
        with contextlib.suppress(BlockingIOError):
            os.write(self._clapper, b"\0")

    def wait(self) -> None:
        if not self.is_ended:
            self._poll.poll()
        with contextlib.suppress(BlockingIOError):
            os.read(self._bell, 4096)
