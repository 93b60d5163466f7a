"""`st_blocks`: how much of the store a file takes."""

from __future__ import annotations

import stat

from ..store.model import INCOMPLETE, Inode
from .data import Data
from .handles import Handles
from .state import State

_SECTOR = 512


class StoredSizes:
    def __init__(self, state: State, data: Data, handles: Handles) -> None:
        self._store = state.store
        self._allocations = data.allocations
        self._mappable = handles.mappable

    def sectors(self, inode: Inode) -> int:
        """Never 0 for a file that may hold data: tar and cp would take it for one hole."""
        ino, store = inode.ino, self._store
        if not stat.S_ISREG(inode.mode):
            return 0
        with store.lock:
            stored = store.stored_bytes(inode) if inode.size else 0
            if fresh := store.catalog.unjournalled_blocks(ino) + store.contents.buffered_blocks(ino):
                stored = min(inode.size, stored + fresh * store.block_size)
            stored += self._allocations.total(ino)
            if stored or not inode.size:
                return -(-stored // _SECTOR)
            # A mapping may hold data that we haven't seen.
            return int(ino in self._mappable or bool(store.catalog.inode(ino).mode & INCOMPLETE))
