"""Which files are open, and so how long an unlinked one lives."""

from __future__ import annotations

import errno
from collections import Counter
from collections.abc import Callable

from ..errors import refusal
from ..store.store import require_live
from .data import Data
from .state import State
from .usage import Usage


class Handles:
    def __init__(self, state: State, data: Data, usage: Usage) -> None:
        self._state = state
        self._data = data
        self._usage = usage
        self._orphans: set[int] = set()
        self._unnamed: set[int] = set()
        self.opens: Counter[int] = Counter()
        self.writers: Counter[int] = Counter()
        self.mappable: Counter[int] = Counter()
        """Those of the writers that could map the file, and so change it unseen."""
        self._is_held: Callable[[int], bool] = lambda ino: False

    def keep_while(self, is_held: Callable[[int], bool]) -> None:
        """Let an unlinked inode also live while the kernel holds it. Call `forget` when it no longer does."""
        self._is_held = is_held

    def open(self, ino: int, writing: bool = False, may_map: bool = False) -> None:
        if writing:
            require_live(ino)
            self._state.begin_change()
        with self._state.lock:
            inode = self._state.catalog.inode(ino)
            self.opens[ino] += 1
            if may_map:
                self.mappable[ino] += 1
            if writing:
                self.writers[ino] += 1
            else:
                self._usage.opened(inode)

    def count_open(self, ino: int, is_read: bool) -> bool:
        """Take note of a reader whose file the kernel holds, and say whether the access time changed.

        `is_read`: the kernel has the file in its cache, so the reads that follow may never get here.
        """
        with self._state.lock:
            inode = self._state.catalog.inode(ino)
            self._usage.opened(inode)
            return is_read and self._usage.accessed(inode)

    def release(self, ino: int, writing: bool = False, may_map: bool = False) -> None:
        with self._state.lock:
            for counts in [self.opens] + [self.writers] * writing + [self.mappable] * may_map:
                counts[ino] -= 1
                if counts[ino] <= 0:
                    del counts[ino]
            self._drop_if_unused(ino)
            if writing:
                self._data.submit_blocks(ino)

    def unlinked(self, ino: int) -> None:
        """Take note, under the lock, that an inode has lost its last name."""
        self._orphans.add(ino)
        self._drop_if_unused(ino)

    def open_unnamed(self, ino: int) -> None:
        """Open for writing, under the lock, a new inode that has no name yet."""
        self.open(ino, writing=True)
        self._orphans.add(ino)
        self._unnamed.add(ino)

    def name_unnamed(self, ino: int) -> None:
        """Let an inode with no links live on, under the lock. One that has lost its last name can't."""
        if ino not in self._unnamed:
            raise refusal(errno.ENOENT)
        self._unnamed.remove(ino)
        self._orphans.remove(ino)

    def forget(self, ino: int) -> None:
        if ino in self._orphans:
            with self._state.lock:
                self._drop_if_unused(ino)

    def drop_orphans(self) -> None:
        with self._state.lock:
            for ino in list(self._orphans):
                self._drop(ino)

    def _drop_if_unused(self, ino: int) -> None:
        if ino in self._orphans and ino not in self.opens and not self._is_held(ino):
            self._drop(ino)

    def _drop(self, ino: int) -> None:
        self._orphans.discard(ino)
        self._unnamed.discard(ino)
        self._data.discard(ino)
        self._state.catalog.remove(ino)
        if self._state.store.is_tight:
            self._state.store.request_commit()
