"""`st_blocks`: how much of the store a file takes."""

from __future__ import annotations

import stat
import time
from collections.abc import Callable, Collection

from ..store.model import INCOMPLETE, Inode
from .data import Data
from .handles import Handles
from .state import State

_SECTOR = 512
_CACHED = 50_000
_LARGE = 512  # blocks; adding up such a file again after each commit would slow a database down
_LARGE_REST = 5.0  # seconds


class StoredSizes:
    def __init__(self, state: State, data: Data, handles: Handles) -> None:
        self._state = state
        self._data = data
        self._writers = handles.writers
        self._block_size = state.store.block_size
        self._indexed: dict[int, int] = {}
        self._resting: dict[int, tuple[float, int]] = {}
        self.on_change: Callable[[Collection[int]], None] = lambda inos: None

    def sectors(self, inode: Inode) -> int:
        """Never 0 for a file that may hold data: tar and cp would take it for one hole."""
        ino = inode.ino
        if not stat.S_ISREG(inode.mode):
            return 0
        if not inode.size:
            return int(ino in self._writers)  # the kernel may hold data that we haven't seen
        with self._state.lock:
            catalog = self._state.catalog
            stored = self._indexed_bytes(inode) if catalog.is_indexed(ino) else 0
            if fresh := catalog.unindexed_blocks(ino) + self._data.buffered_blocks(ino):
                stored = min(inode.size, stored + fresh * self._block_size)
            return -(-stored // _SECTOR) or int(
                ino in self._writers or bool(catalog.inode(ino).mode & INCOMPLETE)
            )

    def preload(self, inodes: list[Inode]) -> None:
        """Learn with one query, under the lock, what the files of one block among some inodes take."""
        if small := [inode.ino for inode in inodes if 0 < inode.size <= self._block_size]:
            self._remember(self._state.store.index.tree.stored_bytes_of_small(small))

    def refresh(self, inos: Collection[int]) -> None:
        """Take note that the records of some files have changed."""
        with self._state.lock:
            for ino in inos:
                self._indexed.pop(ino, None)
        self.on_change(inos)

    def _indexed_bytes(self, inode: Inode) -> int:
        ino, blocks = inode.ino, -(-inode.size // self._block_size)
        if ino in self._indexed:
            return self._indexed[ino]
        until, stored = self._resting.pop(ino, (0.0, 0))
        if ino not in self._writers or time.monotonic() > until:
            until = time.monotonic() + _LARGE_REST
            stored = self._state.store.index.tree.stored_bytes(ino, blocks)
            if stored:  # a figure may be out of date for a moment after a commit, and 0 must never be
                self._remember({ino: stored})
        if blocks > _LARGE and ino in self._writers:
            self._resting[ino] = (until, stored)
        return stored

    def _remember(self, sizes: dict[int, int]) -> None:
        if len(self._indexed) > _CACHED:
            self._indexed.clear()
        self._indexed |= sizes
