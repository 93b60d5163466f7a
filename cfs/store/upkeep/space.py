"""Room on the backing disk: who may take it, and a reserve for `rm` and compaction."""

from __future__ import annotations

import contextlib
import errno
import os
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...config import StoreConfig
from .. import index

T = TypeVar("T")

_SMALLEST_PACK = 64 << 10
_MARGIN = 512 << 10  # what a commit's journal entry and index pages may need
_LOOK_EVERY = 0.5  # seconds; other programs use the disk too
_ROW = 512  # bytes that a row of metadata takes in the journal, the index and its log
_LARGEST_COMMIT = 64 << 20  # in the index's log
_RESERVE_STEPS = 8
_RESERVE_FILE = "reserve"
_RESERVE_FILE_SIZE = 1 << 20  # enough to open the index and commit some removals


def is_full(error: BaseException) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        # SQLite calls it an I/O error when its shared memory can't grow.
        return "disk is full" in str(error) or getattr(error, "sqlite_errorname", "").endswith("_SHMSIZE")
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def has_no_room(store: Path) -> bool:
    disk = os.statvfs(store)
    return bool(disk.f_blocks) and disk.f_bavail * disk.f_frsize < _MARGIN


def drop_reserve_file(store: Path) -> None:
    (store / _RESERVE_FILE).unlink(missing_ok=True)


class Space:
    """The reserve is an unnamed file, so no other program can take it and it goes with the process."""

    def __init__(self, store: Path, config: StoreConfig) -> None:
        self._store = store
        disk = os.statvfs(store)
        capacity = disk.f_blocks * disk.f_frsize or 1 << 60  # some filesystems report no size
        # Compaction needs room for a copy of one pack, so a small disk gets small packs.
        self.pack_size = max(_SMALLEST_PACK, min(config.pack_size, capacity // 32))
        self.backlog = max(_SMALLEST_PACK, capacity // 32)
        """The most that may wait in memory: if another program fills the disk, the reserve must take it."""
        self._reserve_size = min(3 * self.pack_size + 2 * _MARGIN, capacity // 4)
        self._overhead = 1.01 + config.parity
        self._margin = _MARGIN + int(self.pack_size * config.parity)
        self._reserve: int | None = None
        self._held = 0
        self._credit = 0.0
        self._looked = 0.0
        self._lock = threading.Lock()
        self.tight = False
        """Whether the last writer was turned away."""
        self.unwritten_rows: Callable[[], int] = lambda: 0

    def available(self) -> int:
        """Return how many bytes writers may still take."""
        disk = os.statvfs(self._store)
        if not disk.f_blocks:
            return 1 << 60
        owed = self._reserve_size - self._held + self._index_room()
        return max(0, disk.f_bavail * disk.f_frsize - owed - self._margin)

    def admit(self, size: int, unwritten: int) -> bool:
        """Say whether `size` more bytes fit, beside `unwritten` bytes that were admitted earlier."""
        self._credit -= size * self._overhead
        if self._credit < 0 or time.monotonic() > self._looked + _LOOK_EVERY:
            self.keep_reserve()
            self._looked = time.monotonic()
            unwritten += self.unwritten_rows() * _ROW
            room = self.available() - (size + unwritten) * self._overhead
            self._credit = min(room, self.pack_size // 4)
            self.tight = self._credit < 0
        return not self.tight

    def keep_reserve(self) -> None:
        with self._lock:
            if self._held == self._reserve_size or not self.available():
                return
            # Where there are no unnamed files, `available` still leaves the reserve's size alone.
            with contextlib.suppress(OSError):
                if self._reserve is None:
                    self._reserve = os.open(self._store, os.O_TMPFILE | os.O_RDWR | os.O_CLOEXEC, 0o600)
                try:
                    os.posix_fallocate(self._reserve, 0, self._reserve_size)
                    self._held = self._reserve_size
                finally:
                    os.ftruncate(self._reserve, self._held)

    def draw_on_reserve(self) -> bool:
        """Free part of the reserve, if any is left. Not all, since whoever filled the disk may take what we don't."""
        with self._lock:
            self._credit = 0
            if self._reserve is None or not self._held:
                return False
            self._held = max(0, self._held - self._reserve_size // _RESERVE_STEPS - 1)
            os.ftruncate(self._reserve, self._held)
            return True

    def release_reserve(self) -> None:
        with self._lock:
            descriptor, self._reserve, self._held = self._reserve, None, 0
            if descriptor is not None:
                os.close(descriptor)

    def leave_reserve_file(self) -> None:
        """On a disk that is nearly full, hold enough room for the next mount to be able to delete files."""
        if self.available() < self._reserve_size:
            with contextlib.suppress(OSError):
                descriptor = os.open(
                    self._store / _RESERVE_FILE, os.O_CREAT | os.O_WRONLY | os.O_CLOEXEC, 0o600
                )
                try:
                    os.posix_fallocate(descriptor, 0, min(_RESERVE_FILE_SIZE, self._reserve_size // 2))
                finally:
                    os.close(descriptor)

    def _index_room(self) -> int:
        """Removing many files can rewrite every page of the index, and each goes through its log first."""
        size = 0
        for name in (index.NAME, f"{index.NAME}-wal"):
            with contextlib.suppress(FileNotFoundError):
                size += (self._store / name).stat().st_size
        return min(size, _LARGEST_COMMIT)

    def retry(self, action: Callable[[], T], relieve: Callable[[], None] = lambda: None) -> T:
        """Run `action`. While the disk is full, try again after `relieve` and with the reserve's room."""
        exhausted = False
        while True:
            try:
                return action()
            except (OSError, sqlite3.OperationalError) as error:
                if exhausted or not is_full(error):
                    raise
            exhausted = not self.draw_on_reserve()
            relieve()
