"""What reading leaves behind: access times, and the counts by which the recompressor tells hot from cold."""

from __future__ import annotations

import enum
import stat
import time
from collections.abc import Callable

from ..store.model import SNAPSHOTS, Inode
from .state import State

_DAY_NS = 86_400 * 10**9
_SPELLS = 24  # a file that stays open counts as read again this often in the hot span, while it is being read
_TRACKED_FILES = 4096


class Atime(enum.Enum):
    """When reading sets a file's access time. The values are the mount options."""

    NEVER = "noatime"
    RELATIVE = "relatime"
    STRICT = "strictatime"


class Usage:
    """The methods that take an inode need the lock."""

    def __init__(self, state: State, atime: Atime) -> None:
        self._state = state
        self._store = state.store
        self.atime = atime
        self._atime_of_folders = True
        self._subscribers: list[Callable[[], None]] = []
        self._spell = state.store.config.hot.within / _SPELLS
        self._counted: dict[int, float] = {}

    def set_atime(self, atime: Atime, of_folders: bool) -> None:
        self.atime, self._atime_of_folders = atime, of_folders
        for listener in self._subscribers:
            listener()

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Have `listener` called after each `set_atime`."""
        self._subscribers.append(listener)

    def opened(self, inode: Inode) -> None:
        """An open counts as a read, since the kernel may serve all the reads that follow from its cache."""
        self._note(inode, counts=True)

    def read(self, inode: Inode, touch: bool = True) -> None:
        self._note(inode, counts=False)
        if touch:
            self.accessed(inode)

    def accessed(self, inode: Inode) -> bool:
        """Set the access time of a file, folder or symlink if that is due, and say whether it was."""
        if self.atime is Atime.NEVER or (stat.S_ISDIR(inode.mode) and not self._atime_of_folders):
            return False
        store, now = self._store, self._state.now()
        # As relatime does, but a change that is dated in the future doesn't make every read a write.
        changed = max(inode.ctime, inode.mtime if inode.mtime <= now else 0)
        is_due = inode.atime <= changed or inode.atime < now - _DAY_NS or self.atime is Atime.STRICT
        if not is_due or not store.writable or store.is_failed or store.is_tight or inode.ino >= SNAPSHOTS:
            return False
        store.catalog.put(inode._replace(atime=now))
        return True

    def _note(self, inode: Inode, counts: bool) -> None:
        self._state.last_used = time.monotonic()
        if not self._store.writable or not inode.size or inode.ino >= SNAPSHOTS:
            return
        ino, now = inode.ino, time.time()
        counts = counts or now > self._counted.setdefault(ino, now) + self._spell
        if counts:
            self._counted[ino] = now
        if len(self._counted) > _TRACKED_FILES:
            self._counted.clear()
        self._store.catalog.note_read(ino, now, counts)
