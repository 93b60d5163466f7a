"""Shared mappings: the one way in which a program can change a file before cfs knows of it.

The kernel writes such pages back when it likes, and doesn't say that a file is mapped. But only a file that
is open for both reading and writing can be, and it counts as open for as long as the mapping lasts.
"""

from __future__ import annotations

import errno
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ..errors import refusal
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
        self._evict = evict
        self._evictions = 0
        self._has_ended = False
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

    def evict(self, ino: int, offset: int, length: int) -> None:
        """See `Evict`. Once the mount is ending this raises, since nobody would take the pages."""
        with self._changed:
            if self._has_ended:
                raise refusal(errno.ENOTCONN)
            self._evictions += 1
        try:
            self._evict(ino, offset, length)
        finally:
            with self._changed:
                self._evictions -= 1
                if self._has_ended:
                    self._changed.notify_all()

    def close(self) -> None:
        """Write back for the last time. Requests must be served until this returns."""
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
        with self._changed:
            self._has_ended = True
            self._changed.wait_for(lambda: not self._evictions)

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
