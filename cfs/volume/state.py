"""What the parts of a volume share: the catalog, its lock, and the checks that come before a change."""

from __future__ import annotations

import time

from ..store.store import Store

METADATA_ROOM = 512  # bytes that a new name or inode is taken to need


class State:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.catalog = store.catalog
        self.lock = store.lock
        self.last_used = time.monotonic()
        """When a file was last opened, read or changed."""
        self._latest = 0

    def now(self) -> int:
        """Return the time to stamp a change with, under the lock. It never goes back, even if the clock does."""
        now = time.time_ns()
        if now > self._latest:
            self._latest = now
        return self._latest

    def begin_change(self) -> None:
        """Raise unless the volume can be changed. A change that frees space needs only this."""
        self.last_used = time.monotonic()
        self.store.begin_change()

    def begin_growth(self, size: int, wait: bool) -> None:
        """Raise unless `size` more bytes may be stored. Call it without the lock."""
        self.last_used = time.monotonic()
        self.store.admit(size, wait)
