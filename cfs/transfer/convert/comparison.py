"""Comparing a plain file with what a store has committed, before one of the two is removed."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable

from ...store.model import INCOMPLETE, Inode
from ...store.store import Store
from .. import source
from ..descent import pinned
from ..extraction import read_block

_PIECE = 1 << 20


def portable(xattrs: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Leave out what only says how btrfs is to store a file."""
    return {name: value for name, value in xattrs.items() if not name.startswith(b"btrfs.")}


class Comparison:
    """Make one after each commit: it has each pack read from the disk or the bucket again, not from a cache.

    Its methods raise Damaged where the store can't be read, and Unreadable where the plain file can't.
    """

    def __init__(self, store: Store, evict: bool) -> None:
        self._store = store
        self._tree = store.tree()
        self._evicts = evict
        self._evicted: set[int] = set()

    def is_same_special(self, inode: Inode, folder: int, name: bytes) -> bool:
        """For all but folders and regular files."""
        with source.reading(), pinned(folder, name) as path:
            status = os.stat(path)
            target = os.readlink(name, dir_fd=folder) if stat.S_ISLNK(status.st_mode) else b""
            is_alike = (target, status.st_rdev) == (inode.target, inode.rdev)
            return is_alike and self._has_attributes(inode, status, path)

    def is_same_file(self, inode: Inode, file: int, pace: Callable[[int], object]) -> bool:
        """`pace` is told of bytes that were compared, and may raise."""
        status, block_size = os.fstat(file), self._store.block_size
        if status.st_size != inode.size or not self._has_attributes(inode, status, file):
            return False
        end = 0
        for block in self._tree.file_blocks(inode.ino):
            offset = block.number * block_size
            if offset >= inode.size:
                break
            self._evict(block.ref.pack)
            size = min(block_size, inode.size - offset)
            stored = read_block(self._store, inode, block, size).ljust(size, b"\0")
            if not self._is_zeros(file, status, end, offset, pace) or stored != _read(file, offset, size):
                return False
            end = offset + size
            pace(size)
        return self._is_zeros(file, status, end, inode.size, pace)

    def _has_attributes(self, inode: Inode, status: os.stat_result, file: int | str) -> bool:
        if inode.mode & INCOMPLETE:
            return False
        mode = inode.mode if stat.S_ISLNK(inode.mode & status.st_mode) else status.st_mode
        if (mode, status.st_uid, status.st_gid) != (inode.mode, inode.uid, inode.gid):
            return False
        stored, plain = self._tree.xattrs(inode.ino), portable(source.xattrs(file))
        # A security module labels every new file by itself.
        return all(plain.get(name) == value for name, value in stored.items()) and all(
            name in stored or name.startswith(b"security.") for name in plain
        )

    def _is_zeros(
        self, file: int, status: os.stat_result, start: int, end: int, pace: Callable[[int], object]
    ) -> bool:
        if start >= end:
            return True
        for part in source.data_ranges(file, status, self._store.block_size, start):
            for offset in range(part.start, min(part.stop, end), _PIECE):
                size = min(_PIECE, part.stop - offset, end - offset)
                if _read(file, offset, size) != bytes(size):
                    return False
                pace(0)
            if part.stop >= end:
                break
        pace(end - start)
        return True

    def _evict(self, pack: int) -> None:
        if self._evicts and pack not in self._evicted:
            self._evicted.add(pack)
            self._store.evict_pack(pack)


def _read(file: int, offset: int, size: int) -> bytes:
    with source.reading():
        return os.pread(file, size, offset)
