"""Shared mappings: the one way in which a program can change a file before cfs knows of it.

The kernel writes such pages back when it likes, and doesn't say that a file is mapped. But only a file that
is open for both reading and writing can be, and it counts as open for as long as the mapping lasts.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from pathlib import Path

from ..volume import Volume
from ._syncfs import sync_own_mount

_QUIET = 0.05  # seconds with no page written back, after which the kernel is taken to have no more
_LONGEST = 5.0  # seconds; a program may dirty pages for ever

Evict = Callable[[int, int, int], None]
"""Drops from the kernel's cache a file's bytes from an offset on, so many or with 0 all.

That is the one way to wait for dirty pages, since syncfs doesn't wait for FUSE. But it also drops the clean ones,
writes a page at a time, and can't be killed meanwhile, so it is used for as little as possible.
"""


class Mappings:
    """While any file may be mapped, a thread has its pages written back twice in every commit interval."""

    def __init__(self, volume: Volume, point: Path, device: int, evict: Evict) -> None:
        self._volume = volume
        self._point = point
        self._device = device
        self.evict = evict
        self.last_written = 0.0
        self._mappable = volume.handles.mappable
        self._changed = threading.Condition()
        self._is_closed = False
        self._thread = threading.Thread(target=self._attend, name="mappings", daemon=True)
        self._thread.start()

    def opened(self) -> None:
        """Take note that a file has become mappable."""
        with self._changed:
            self._changed.notify()

    def close(self) -> None:
        """Write back for the last time."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._thread.join()
        if self._mappable:
            self._start_write_back()
            started = time.monotonic()
            while time.monotonic() < min(started + _LONGEST, max(started, self.last_written) + _QUIET):
                time.sleep(_QUIET / 5)
            self._evict_all()

    def _start_write_back(self) -> None:
        try:
            sync_own_mount(self._point, self._device)
        except OSError:  # the mount has been detached, moved or covered
            self._evict_all()

    def _evict_all(self) -> None:
        for ino in list(self._mappable):
            self.evict(ino, 0, 0)

    def _attend(self) -> None:
        period = self._volume.store.config.store.commit_interval / 2
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._mappable or self._is_closed)
                if self._changed.wait_for(lambda: self._is_closed, period):
                    return
            if self._mappable:
                self._start_write_back()
