"""What the parts of a volume share: the catalog, its lock, and the checks that come before a change."""

from __future__ import annotations

import errno
import time

from ..errors import refusal
from ..store.store import Store
from .cache import WouldBlock

_COMMIT_AT_WEIGHT = 20_000  # rows; bounds the memory of a draft and the length of its commit
METADATA_ROOM = 512  # bytes that a new name or inode is taken to need


class State:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.catalog = store.catalog
        self.lock = store.lock
        self.last_used = time.monotonic()
        """When a file was last opened, read or changed."""

    def begin_change(self) -> None:
        """Raise unless the volume can be changed. A change that frees space needs only this."""
        store = self.store
        if not store.writable:
            raise refusal(errno.EROFS)
        store.log.check()
        self.last_used = time.monotonic()
        if store.space.tight or self.catalog.draft.weight > _COMMIT_AT_WEIGHT:
            store.upkeep.request_commit()

    def begin_growth(self, size: int, wait: bool, buffered: int = 0) -> None:
        """Raise unless `size` more bytes may be stored. Call it without the lock."""
        self.begin_change()
        store = self.store
        swamped = self.catalog.draft.weight > 4 * _COMMIT_AT_WEIGHT
        if not swamped and store.space.admit(size, store.ingest.unwritten + buffered):
            return
        if not wait:
            raise WouldBlock
        if swamped:
            store.commit()
        if not store.space.admit(size, store.ingest.unwritten + buffered):
            store.upkeep.make_room()
            if not store.space.admit(size, store.ingest.unwritten):
                raise refusal(errno.ENOSPC)
