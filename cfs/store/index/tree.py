"""The index's copy of the journalled metadata: inodes, names, xattrs and extents."""

from __future__ import annotations

import itertools
import stat
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..model import HOLE, ROOT, Changes, Extent, FileBlock, Inode, Patched, keys_of, name_position
from . import schema
from .layout import Layout
from .schema import pair
from .table import Table, Tables

_PART_ROWS = 16384  # of a checkpoint part: under a megabyte before compression
_PATCH = struct.Struct("<IIq")
_FEW = 4  # extents that are quicker to look up one by one

_ExtentRow = tuple[int, int, int, bytes]


class Totals(NamedTuple):
    """The fields of `Facts` that count inodes, or a change to them."""

    inodes: int = 0
    files: int = 0
    directories: int = 0
    logical_bytes: int = 0

    @classmethod
    def of(cls, inodes: Collection[Inode]) -> Totals:
        sizes = [inode.size for inode in inodes if inode.nlink and stat.S_ISREG(inode.mode)]
        directories = sum([bool(inode.nlink) and stat.S_ISDIR(inode.mode) for inode in inodes])
        return cls(len(inodes), len(sizes), directories, sum(sizes))


def _extent(row: _ExtentRow) -> Extent:
    return Patched(row[2], tuple(_PATCH.iter_unpack(row[3]))) if row[3] else row[2]


def _extent_row(ino: int, number: int, extent: Extent) -> _ExtentRow:
    if isinstance(extent, Patched):
        return ino, number, extent.base, b"".join([_PATCH.pack(*patch) for patch in extent.patches])
    return ino, number, extent, b""


class Tree:
    """A volume's files and folders, to read."""

    def __init__(self, tables: Tables, layout: Layout) -> None:
        self._layout = layout
        self._inodes: Table[Inode] = tables.add(schema.INODES)
        self._names: Table[tuple[int, bytes, int]] = tables.add(schema.NAMES)
        self._xattrs: Table[tuple[int, bytes, bytes]] = tables.add(schema.XATTRS)
        self._extents: Table[_ExtentRow] = tables.add(schema.EXTENTS)

    def inode(self, ino: int) -> Inode | None:
        return self._inodes.get(ino)

    def inodes_between(self, first: int, last: int) -> list[Inode]:
        return list(self._inodes.between(pair(first), pair(last + 1)))

    def child(self, parent: int, name: bytes) -> int:
        """Return the inode number under a name, or 0."""
        row = self._names.get((parent, name))
        return row[2] if row else 0

    def children(self, parent: int) -> dict[bytes, int]:
        return {name: ino for _, name, ino in self._names.between(pair(parent), pair(parent + 1))}

    def entries(self, parent: int, after: int = 0) -> Iterator[tuple[int, bytes, int]]:
        """Yield a directory's (position, name, inode number), in order, from after a position."""
        for _, name, ino in self._names.between(pair(parent, after + 1), pair(parent + 1)):
            yield name_position(name), name, ino

    def find(self, path: bytes) -> Inode | None:
        """Return the inode at a path from the volume's root, following no symlinks."""
        ino = ROOT
        for name in path.split(b"/"):
            ino = ino if name in (b"", b".") else self.child(ino, name)
        return self.inode(ino)

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        row = self._xattrs.get((ino, name))
        return row[2] if row else None

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        return dict(sorted(row[1:] for row in self._xattrs.between(pair(ino), pair(ino + 1))))

    def extents(self, ino: int, first: int, last: int) -> dict[int, Extent]:
        """Return, by number, those of a file's blocks from `first` to `last` that are no holes."""
        if last - first < _FEW:
            return {n: _extent(row) for n in range(first, last + 1) if (row := self._extents.get((ino, n)))}
        return {row[1]: _extent(row) for row in self._extents.between(pair(ino, first), pair(ino, last + 1))}

    def extents_from(self, ino: int, first: int = 0) -> Iterator[tuple[int, Extent]]:
        """Yield a file's (block number, extent) in order, leaving out holes."""
        for row in self._extents.between(pair(ino, first), pair(ino + 1)):
            yield row[1], _extent(row)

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
        return iter(self._xattrs)

    def all_extents(self) -> Iterator[tuple[int, int, Extent]]:
        return ((row[0], row[1], _extent(row) if row[3] else row[2]) for row in self._extents)

    def names_of(self, inos: Collection[int]) -> list[tuple[int, bytes, int]]:
        """Return each (directory, name, inode number) of some inodes."""
        wanted = set(inos)
        return [row for row in self.all_names() if row[2] in wanted] if wanted else []


class LiveTree(Tree):
    """The tree as of the last commit, which the next one changes."""

    def __init__(self, tables: Tables, layout: Layout) -> None:
        super().__init__(tables, layout)
        self._orphans: Table[tuple[int]] = tables.add(schema.ORPHANS)

    def orphans(self) -> list[int]:
        return [ino for (ino,) in self._orphans]

    def apply(self, changes: Changes, uses: Counter[int]) -> Totals:
        """Bring the tables up to date, in a transaction. Add to `uses` how each block's count changes."""
        self._drop_rows(changes, uses)
        for parent, names in changes.names.items():
            for name, ino in names.items():
                if ino:
                    self._names.put((parent, name, ino))
                else:
                    self._names.remove((parent, name))
        for ino, xattrs in changes.xattrs.items():
            for name, value in xattrs.items():
                if value is None:
                    self._xattrs.remove((ino, name))
                else:
                    self._xattrs.put((ino, name, value))
        for ino, blocks in sorted(changes.extents.items()):
            for number, extent in sorted(blocks.items()):
                self._set_extent(ino, number, extent, uses)
        return self._set_inodes(changes)

    def clear(self, uses: Counter[int]) -> None:
        for ino, number, _ in self.all_extents():
            self._set_extent(ino, number, HOLE, uses)
        for table in (self._names, self._xattrs):
            for row in table:
                table.remove(row[:2])
        for inode in self._inodes:
            self._inodes.remove(inode.ino)
            self._orphans.remove(inode.ino)

    def dump(self) -> Iterator[Changes]:
        """Yield all metadata in parts of bounded size. No commit may come in between."""
        inodes, names, extents = self.all_inodes(), self.all_names(), self.all_extents()
        while inode_rows := list(itertools.islice(inodes, _PART_ROWS)):
            yield Changes(inodes={inode.ino: inode for inode in inode_rows})
        while name_rows := sorted(itertools.islice(names, _PART_ROWS)):
            part = Changes()
            for parent, name, ino in name_rows:
                part.names.setdefault(parent, {})[name] = ino
            yield part
        part, weight = Changes(), 0
        for ino, name, value in self.all_xattrs():
            part.xattrs.setdefault(ino, {})[name] = value
            weight += 1 + len(value) // 64
            if weight >= _PART_ROWS:
                yield part
                part, weight = Changes(), 0
        if weight:
            yield part
        while extent_rows := list(itertools.islice(extents, _PART_ROWS)):
            part = Changes()
            for ino, number, extent in extent_rows:
                part.extents.setdefault(ino, {})[number] = extent
            yield part

    def _drop_rows(self, changes: Changes, uses: Counter[int]) -> None:
        # All are found before any goes: a group that has changed must be sorted again for the next search.
        cuts = sorted((changes.cuts | dict.fromkeys(changes.gone, 0)).items())
        extents = [
            row[:2] for ino, first in cuts for row in self._extents.between(pair(ino, first), pair(ino + 1))
        ]
        xattrs = [
            row[:2] for ino in sorted(changes.gone) for row in self._xattrs.between(pair(ino), pair(ino + 1))
        ]
        for ino, number in extents:
            self._set_extent(ino, number, HOLE, uses)
        for key in xattrs:
            self._xattrs.remove(key)

    def _set_extent(self, ino: int, number: int, extent: Extent, uses: Counter[int]) -> None:
        table = self._extents
        old = table.remove((ino, number)) if extent == HOLE else table.put(_extent_row(ino, number, extent))
        for key in keys_of(extent):
            uses[key] += 1
        for key in keys_of(_extent(old)) if old else ():
            uses[key] -= 1

    def _set_inodes(self, changes: Changes) -> Totals:
        replaced = [self._inodes.remove(ino) for ino in sorted(changes.gone)]
        replaced += [self._inodes.put(inode) for inode in sorted(changes.inodes.values())]
        old = [inode for inode in replaced if inode]
        for inode in old:
            if not inode.nlink:
                self._orphans.remove(inode.ino)
        for inode in changes.inodes.values():
            if not inode.nlink:
                self._orphans.put((inode.ino,))
        return Totals(
            *(now - was for now, was in zip(Totals.of(changes.inodes.values()), Totals.of(old), strict=True))
        )
