"""Room on the backing disk: who may take it, and a reserve for `rm` and compaction."""

from __future__ import annotations

import errno
import os
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..config import StoreConfig

T = TypeVar("T")

_SMALLEST_PACK = 64 << 10
_MARGIN = 512 << 10  # what a commit's journal entry and index pages may need
_LOOK_EVERY = 0.5  # seconds; other programs use the disk too


def is_full(error: BaseException) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        return "disk is full" in str(error)
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class Space:
    """The reserve is an unnamed file, so no other program can take it and it goes with the process."""

    def __init__(self, store: Path, config: StoreConfig) -> None:
        self._store = store
        disk = os.statvfs(store)
        capacity = disk.f_blocks * disk.f_frsize or 1 << 60  # some filesystems report no size
        # Compaction needs room for a copy of one pack, so a small disk gets small packs.
        self.pack_size = max(_SMALLEST_PACK, min(config.pack_size, capacity // 32))
        self._reserve_size = min(2 * self.pack_size + 2 * _MARGIN, capacity // 4)
        self._overhead = 1.01 + config.parity
        self._margin = _MARGIN + int(self.pack_size * config.parity)
        self._reserve: int | None = None
        self._credit = 0.0
        self._looked = 0.0
        self._lock = threading.Lock()
        self.tight = False
        """Whether the last writer was turned away."""

    def available(self) -> int:
        """Return how many bytes writers may still take."""
        disk = os.statvfs(self._store)
        if not disk.f_blocks:
            return 1 << 60
        owed = self._reserve_size if self._reserve is None else 0
        return max(0, disk.f_bavail * disk.f_frsize - owed - self._margin)

    def admit(self, size: int, unwritten: int) -> bool:
        """Say whether `size` more bytes fit, beside `unwritten` bytes that were admitted earlier."""
        self._credit -= size * self._overhead
        if self._credit < 0 or time.monotonic() > self._looked + _LOOK_EVERY:
            self.keep_reserve()
            self._looked = time.monotonic()
            self._credit = self.available() - (size + unwritten) * self._overhead
            self.tight = self._credit < 0
        return not self.tight

    def keep_reserve(self) -> None:
        with self._lock:
            if self._reserve is not None or not self.available():
                return
            try:
                descriptor = os.open(self._store, os.O_TMPFILE | os.O_RDWR | os.O_CLOEXEC, 0o600)
            except OSError:
                return  # no unnamed files here: `available` still leaves the reserve's size alone
            try:
                os.posix_fallocate(descriptor, 0, self._reserve_size)
                self._reserve = descriptor
            except OSError:
                os.close(descriptor)

    def release_reserve(self) -> bool:
        with self._lock:
            descriptor, self._reserve = self._reserve, None
            self._credit = 0
            if descriptor is not None:
                os.close(descriptor)
            return descriptor is not None

    def insist(self, action: Callable[[], T]) -> T:
        """Run `action`, and on a full disk once more with the reserve's room."""
        try:
            return action()
        except (OSError, sqlite3.OperationalError) as error:
            if not is_full(error):
                raise
        self.release_reserve()
        return action()
