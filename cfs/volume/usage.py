"""What reading leaves behind: access times, and the counts by which the recompressor tells hot from cold."""

from __future__ import annotations

import time

from ..store import model
from ..store.model import Inode
from .state import State

_DAY_NS = 86_400 * 10**9
_SPELLS = 24  # a file that stays open counts as read again this often in the hot span, while it is being read
_TRACKED_FILES = 4096


class Usage:
    """Its methods need the lock."""

    def __init__(self, state: State, atime: bool) -> None:
        self._state = state
        self._store = state.store
        self._atime = atime
        self._spell = state.store.config.hot.within / _SPELLS
        self._counted: dict[int, float] = {}

    def opened(self, inode: Inode) -> None:
        """An open counts as a read, since the kernel may serve all the reads that follow from its cache."""
        self._note(inode, counts=True)

    def read(self, inode: Inode) -> None:
        self._note(inode, counts=False)
        store = self._store
        if self._atime and store.writable and not store.is_failed and not store.is_tight:
            now = time.time_ns()
            # As relatime does, but a change that is dated in the future doesn't make every read a write.
            changed = max(inode.ctime, inode.mtime if inode.mtime <= now else 0)
            if inode.atime <= changed or inode.atime < now - _DAY_NS:
                store.catalog.put(inode._replace(atime=now))

    def _note(self, inode: Inode, counts: bool) -> None:
        self._state.last_used = time.monotonic()
        if not self._store.writable or not inode.size:
            return
        ino, now = inode.ino, time.time()
        counts = counts or now > self._counted.setdefault(ino, now) + self._spell
        if counts:
            self._counted[ino] = now
        if len(self._counted) > _TRACKED_FILES:
            self._counted.clear()
        usages = self._store.catalog.draft.usage
        old = usages.get(ino)
        usages[ino] = model.Usage(ino, now, old.since if old else now, (old.reads if old else 0) + counts)
