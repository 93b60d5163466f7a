"""Room on the backing disk: who may take it, and a reserve for what has been accepted, for `rm` and for compaction."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...config import Config
from ...errors import is_full, refusal
from .. import index
from ..backend.lock import Lock
from ..backend.ownership import give_to_owner

T = TypeVar("T")

_SMALLEST_PACK = 64 << 10
_MARGIN = 512 << 10  # what a commit's journal entry and index pages may need
_LOOK_EVERY = 0.5  # seconds; other programs use the disk too
_LARGEST_COMMIT = 64 << 20  # in the index's log
_RESERVE_STEPS = 8
_RESERVE_FILE = "reserve"
_RESERVE_FILE_SIZE = 1 << 20  # enough to open the index and commit some removals
_PATCH_OVERHEAD = 1.08  # room that is held may be filled a page at a time, each with its own metadata


def has_no_room(store: Path) -> bool:
    disk = os.statvfs(store)
    return bool(disk.f_blocks) and disk.f_bavail * disk.f_frsize < _MARGIN


def drop_reserve_file(store: Path) -> None:
    (store / _RESERVE_FILE).unlink(missing_ok=True)


def _allocate(descriptor: int, size: int) -> None:
    """Unlike `os.posix_fallocate`, this doesn't fall back on writing zeros."""
    libc = ctypes.CDLL(None, use_errno=True)
    call = getattr(libc, "fallocate64", None) or libc.fallocate
    while call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        if ctypes.get_errno() != errno.EINTR:
            raise refusal(ctypes.get_errno())


class Space:
    """The reserve is an unnamed file, so no other program can take it and it goes with the process.

    Where the disk can't make such a file or allocate it, `available` still leaves that much alone.
    """

    def __init__(self, store: Path, config: Config, lock: Lock | None) -> None:
        self._store = store
        self._store_lock = lock
        disk, policy = os.statvfs(store), config.store
        capacity = disk.f_blocks * disk.f_frsize or 1 << 60  # some filesystems report no size
        # Compaction needs room for a copy of one pack, so a small disk gets small packs.
        self.pack_size = max(_SMALLEST_PACK, min(policy.pack_size, capacity // 32))
        self.backlog = min(config.cache.dirty, max(_SMALLEST_PACK, capacity // 32))
        """The most that may wait in memory: if another program fills the disk, the reserve must take it."""
        self._least_reserve = min(
            2 * self.pack_size + max(self.pack_size, self.backlog) + 2 * _MARGIN, capacity // 4
        )
        self._overhead = 1.01 + policy.parity
        self._margin = _MARGIN + int(self.pack_size * policy.parity)
        self._reserve: int | None = None
        self._can_allocate = True
        self._in_reserve = 0
        self.held = 0
        """Bytes for which room has been set aside."""
        self._credit = 0.0
        self._looked = 0.0
        self._lock = threading.RLock()
        self.tight = False
        """Whether the last writer was turned away."""

    def check(self) -> None:
        """Raise OSError if the store is no longer there, or no longer ours."""
        if self._store_lock:
            self._store_lock.check()

    def available(self) -> int:
        """Return how many bytes writers may still take."""
        disk = os.statvfs(self._store)
        if not disk.f_blocks:
            return 1 << 60
        owed = self._wanted() - self._in_reserve + self._index_room()
        return max(0, disk.f_bavail * disk.f_frsize - owed - self._margin)

    def take_credit(self, size: int) -> bool:
        """Admit `size` bytes if the last look at the disk allows that. It is quick, and else `admit` decides."""
        self._credit -= size * self._overhead
        return self._credit >= 0 and time.monotonic() <= self._looked + _LOOK_EVERY

    def admit(self, size: int, unwritten: int) -> bool:
        """Say whether `size` more bytes fit, beside `unwritten` bytes that were admitted earlier."""
        self.keep_reserve()
        self._looked = time.monotonic()
        room = self.available() - (size + unwritten) * self._overhead
        self._credit = min(room, self.pack_size // 4)
        self.tight = room < 0
        return not self.tight

    def hold(self, size: int, unwritten: int) -> bool:
        """Set room aside for `size` bytes that don't compress, and say whether there was enough."""
        with self._lock:
            if self.available() < (size * _PATCH_OVERHEAD + unwritten) * self._overhead:
                return False
            self.held += size
            self._credit = 0
            self.keep_reserve()
            if self._can_allocate and self._in_reserve < self._wanted():
                self.held -= size
                return False
            return True

    def release(self, size: int) -> None:
        """Stop holding room. The reserve shrinks later, or as soon as a write needs that."""
        with self._lock:
            self.held -= size

    def keep_reserve(self) -> None:
        with self._lock:
            wanted = self._wanted()
            if self._in_reserve > wanted:
                self._shrink_reserve(wanted)
            elif self._in_reserve < wanted and self._can_allocate and self.available():
                try:
                    if self._reserve is None:
                        self._reserve = os.open(self._store, os.O_TMPFILE | os.O_RDWR | os.O_CLOEXEC, 0o600)
                    _allocate(self._reserve, wanted)
                    self._in_reserve = wanted
                except OSError as error:
                    self._can_allocate = is_full(error) or error.errno in (errno.EMFILE, errno.EFBIG)
                    self._shrink_reserve(self._in_reserve)

    def draw_on_reserve(self) -> bool:
        """Free part of the reserve, if any is left. Not all, since whoever filled the disk may take what we don't."""
        with self._lock:
            self._credit = 0
            if not self._in_reserve:
                return False
            step = self._least_reserve // _RESERVE_STEPS + 1
            self._shrink_reserve(max(0, min(self._wanted(), self._in_reserve - step)))
            return True

    def release_reserve(self) -> None:
        with self._lock:
            descriptor, self._reserve, self._in_reserve, self.held = self._reserve, None, 0, 0
            if descriptor is not None:
                os.close(descriptor)

    def leave_reserve_file(self) -> None:
        """On a disk that is nearly full, hold enough room for the next mount to be able to delete files."""
        with contextlib.suppress(OSError):
            if self.available() < self._least_reserve:
                flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | os.O_CLOEXEC
                descriptor = os.open(self._store / _RESERVE_FILE, flags, 0o600)
                try:
                    give_to_owner(self._store, descriptor)
                    os.posix_fallocate(descriptor, 0, min(_RESERVE_FILE_SIZE, self._least_reserve // 2))
                finally:
                    os.close(descriptor)

    def retry(self, action: Callable[[], T], relieve: Callable[[], None] = lambda: None) -> T:
        """Run `action`. While the disk is full, try again after `relieve` and with the reserve's room."""
        exhausted = False
        while True:
            try:
                return action()
            except OSError as error:
                if exhausted or not is_full(error):
                    raise
            exhausted = not self.draw_on_reserve()
            relieve()

    def _wanted(self) -> int:
        return self._least_reserve + int(self.held * _PATCH_OVERHEAD * self._overhead)

    def _shrink_reserve(self, size: int) -> None:
        if self._reserve is not None:
            os.ftruncate(self._reserve, size)
        self._in_reserve = size

    def _index_room(self) -> int:
        """Removing many files can rewrite every page of the index, and each goes through its log first."""
        size = 0
        for name in (index.NAME, f"{index.NAME}-wal"):
            with contextlib.suppress(FileNotFoundError):
                size += (self._store / name).stat().st_size
        return min(size, _LARGEST_COMMIT)
