"""The index's copy of the journalled metadata: inodes, names, xattrs and extents."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterator
from typing import Any, Protocol

from ..model import Extent, FileBlock, Inode, Patched, name_position
from .layout import Layout
from .schema import pair

_PATCH = struct.Struct("<IIq")
_FEW = 4  # extents that are quicker to look up one by one

_ExtentRow = tuple[int, int, int, bytes]


def extent_in(row: _ExtentRow) -> Extent:
    return Patched(row[2], tuple(_PATCH.iter_unpack(row[3]))) if row[3] else row[2]


def extent_row(ino: int, number: int, extent: Extent) -> _ExtentRow:
    if isinstance(extent, Patched):
        return ino, number, extent.base, b"".join([_PATCH.pack(*patch) for patch in extent.patches])
    return ino, number, extent, b""


class Rows(Protocol):
    """One of a tree's tables, as `Table` has them."""

    def get(self, key: Any) -> Any: ...

    def between(self, low: int, high: int) -> Iterator[Any]: ...

    def __iter__(self) -> Iterator[Any]: ...


class Tree:
    """A volume's files and folders, to read."""

    def __init__(self, layout: Layout, inodes: Rows, names: Rows, xattrs: Rows, extents: Rows) -> None:
        self._layout = layout
        self._inodes, self._names, self._xattrs, self._extents = inodes, names, xattrs, extents
        self.strays: dict[int, tuple[int, bytes]] = {}
        """By inode, a link outside the directory that it recalls, as `Paths` last found them. Any may be stale."""

    def inode(self, ino: int) -> Inode | None:
        inode: Inode | None = self._inodes.get(ino)
        return inode

    def inodes_between(self, first: int, last: int) -> list[Inode]:
        return list(self._inodes.between(pair(first), pair(last + 1)))

    def child(self, parent: int, name: bytes) -> int:
        """Return the inode number under a name, or 0."""
        row = self._names.get((parent, name))
        return int(row[2]) if row else 0

    def children(self, parent: int) -> dict[bytes, int]:
        return {name: ino for _, name, ino in self._names.between(pair(parent), pair(parent + 1))}

    def entries(self, parent: int, after: int = 0) -> Iterator[tuple[int, bytes, int]]:
        """Yield a directory's (position, name, inode number), in order, from after a position."""
        for _, name, ino in self._names.between(pair(parent, after + 1), pair(parent + 1)):
            yield name_position(name), name, ino

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        row = self._xattrs.get((ino, name))
        return bytes(row[3]) if row else None

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        return dict(sorted((row[1], row[3]) for row in self._xattrs.between(pair(ino), pair(ino + 1))))

    def extents(self, ino: int, first: int, last: int) -> dict[int, Extent]:
        """Return, by number, those of a file's blocks from `first` to `last` that are no holes."""
        if last - first < _FEW:
            return {n: extent_in(row) for n in range(first, last + 1) if (row := self._extents.get((ino, n)))}
        return {
            row[1]: extent_in(row) for row in self._extents.between(pair(ino, first), pair(ino, last + 1))
        }

    def extents_from(self, ino: int, first: int = 0) -> Iterator[tuple[int, Extent]]:
        """Yield a file's (block number, extent) in order, leaving out holes."""
        for row in self._extents.between(pair(ino, first), pair(ino + 1)):
            yield row[1], extent_in(row)

    def file_blocks(self, ino: int) -> Iterator[FileBlock]:
        """Yield a file's stored blocks in order, with the places of their records."""
        row_of = self._layout.row_or_blank
        for number, extent in self.extents_from(ino):
            if isinstance(extent, Patched):
                base, patches = row_of(extent.base), extent.map(lambda key: row_of(key).ref()).patches
            else:
                base, patches = row_of(extent), ()
            yield FileBlock(number, base.ref(), base.tried, patches)

    # Each of these reads a whole table.

    def all_inodes(self) -> Iterator[Inode]:
        return iter(self._inodes)

    def all_names(self) -> Iterator[tuple[int, bytes, int]]:
        """Yield each (directory, name, inode number)."""
        return iter(self._names)

    def all_xattrs(self) -> Iterator[tuple[int, bytes, bytes]]:
        return ((ino, name, value) for ino, name, _, value in self._xattrs)

    def all_extents(self) -> Iterator[tuple[int, int, Extent]]:
        return ((row[0], row[1], extent_in(row) if row[3] else row[2]) for row in self._extents)

    def names_of(self, inos: Collection[int]) -> list[tuple[int, bytes, int]]:
        """Return each (directory, name, inode number) of some inodes."""
        wanted = set(inos)
        return [row for row in self.all_names() if row[2] in wanted] if wanted else []
