"""Changing the index's tree, and writing all of it out for a checkpoint."""

from __future__ import annotations

import itertools
import stat
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from ..model import HOLE, Changes, Extent, Inode, Snapshot, keys_of
from . import schema
from .history import History, Row, Versioned
from .layout import Layout
from .schema import pair
from .table import Table, Tables
from .tree import Tree, extent_in, extent_row

_PART_ROWS = 16384  # of a checkpoint part: under a megabyte before compression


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


def keys_in_old(old: Row) -> list[int]:
    """Return the blocks that an old version of an extent uses."""
    return keys_of(extent_in((*old[:2], *old[3:])))


class LiveTree(Tree):
    """The tree as of the last commit, which the next one changes."""

    def __init__(self, tables: Tables, layout: Layout, history: History) -> None:
        super().__init__(layout, *(table.live for table in history.tables))
        self._history = history
        self._newest: Snapshot | None = None
        self._kept: dict[tuple[Versioned, Any], Row] = {}
        """Old versions wait here until `apply` ends: a group that has changed is sorted again for each search."""
        self._orphans: Table[tuple[int]] = tables.add(schema.ORPHANS)

    def orphans(self) -> list[int]:
        return [ino for (ino,) in self._orphans]

    def apply(self, changes: Changes, uses: Counter[int]) -> Totals:
        """Bring the tables up to date, in a transaction. Add to `uses` how each block's count changes."""
        history = self._history
        self._newest = next(reversed(history.snapshots()), None)
        self._kept = {}
        self._drop_rows(changes, uses)
        for parent, names in changes.names.items():
            for name, ino in names.items():
                self._set(history.names, (parent, name), (parent, name, ino) if ino else None)
        for ino, xattrs in changes.xattrs.items():
            for name, value in xattrs.items():
                self._set(history.xattrs, (ino, name), None if value is None else (ino, name, 1, value))
        for ino, blocks in sorted(changes.extents.items()):
            for number, extent in sorted(blocks.items()):
                self._set_extent(ino, number, extent, uses)
        totals = self._set_inodes(changes)
        kept, self._kept = self._kept, {}
        for (versioned, _), old in kept.items():
            versioned.old.put(old)
        for table, rows in changes.old_rows.items():
            for old in rows:
                history.tables[table].old.put(old)
        uses.update(
            key
            for old in changes.old_rows.get(history.tables.index(history.extents), ())
            for key in keys_in_old(old)
        )
        for snapshot in changes.snapshots:
            history.add(snapshot)
        for number in changes.dropped_snapshots:
            history.drop(number)
        return totals

    def clear(self, uses: Counter[int]) -> None:
        history = self._history
        uses.subtract(self.all_keys())
        for snapshot in history.snapshots():
            history.drop(snapshot.number)
        for ino in self.orphans():
            self._orphans.remove(ino)
        for table in history.tables:
            for row in table.live:
                table.live.remove(table.key_of(row))
            for old in table.old:
                table.old.remove(old[: table.width + 1])

    def all_keys(self) -> Iterator[int]:
        """Yield a block's key for each use of it, by a live file or by a snapshot."""
        yield from (key for _, _, extent in self.all_extents() for key in keys_of(extent))
        yield from (key for old in self._history.extents.old for key in keys_in_old(old))

    def dump(self, highest_snapshot: int) -> Iterator[Changes]:
        """Yield all metadata in parts of bounded size. No commit may come in between."""
        inodes, names, extents = self.all_inodes(), self.all_names(), self.all_extents()
        while inode_rows := list(itertools.islice(inodes, _PART_ROWS)):
            yield Changes(inodes={inode.ino: inode for inode in inode_rows})
        while name_rows := sorted(itertools.islice(names, _PART_ROWS)):
            part = Changes()
            for parent, name, ino in name_rows:
                part.names.setdefault(parent, {})[name] = ino
            yield part
        for xattr_rows in _in_parts(self.all_xattrs()):
            part = Changes()
            for ino, name, value in xattr_rows:
                part.xattrs.setdefault(ino, {})[name] = value
            yield part
        while extent_rows := list(itertools.islice(extents, _PART_ROWS)):
            part = Changes()
            for ino, number, extent in extent_rows:
                part.extents.setdefault(ino, {})[number] = extent
            yield part
        history = self._history
        for number, table in enumerate(history.tables):
            needed = (old for versions in history.seen(table) for old, viewers in versions if viewers)
            yield from (Changes(old_rows={number: rows}) for rows in _in_parts(needed))
        # Last, or reading the parts back would count as changes after these snapshots.
        snapshots = history.snapshots()
        if highest_snapshot:
            dropped = {highest_snapshot} - {snapshot.number for snapshot in snapshots}
            yield Changes(snapshots=snapshots, dropped_snapshots=dropped)

    def _set(self, table: Versioned, key: Any, row: Row | None) -> tuple[Any, bool]:
        """Add, replace or remove a row. Return the one that was there, and whether a snapshot now keeps that."""
        old = table.live.put(row) if row else table.live.remove(key)
        newest = self._newest
        if not newest or old == row or (key if table.width == 1 else key[0]) >= newest.next_ino:
            return old, False
        if (table, key) in self._kept or table.has_version(key, newest.number):
            return old, False
        self._kept[table, key] = table.labelled(key, old, newest.number)
        return old, True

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
            self._set(self._history.xattrs, key, None)

    def _set_extent(self, ino: int, number: int, extent: Extent, uses: Counter[int]) -> None:
        row = None if extent == HOLE else extent_row(ino, number, extent)
        old, is_kept = self._set(self._history.extents, (ino, number), row)
        for key in keys_of(extent):
            uses[key] += 1
        for key in keys_of(extent_in(old)) if old and not is_kept else ():
            uses[key] -= 1

    def _set_inodes(self, changes: Changes) -> Totals:
        table = self._history.inodes
        replaced = [self._set(table, ino, None)[0] for ino in sorted(changes.gone)]
        replaced += [self._set(table, inode.ino, inode)[0] for inode in sorted(changes.inodes.values())]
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


def _in_parts(rows: Iterable[Row]) -> Iterator[list[Row]]:
    """Cut rows into lists of bounded size. A row's last column may be long."""
    part, weight = [], 0
    for row in rows:
        part.append(row)
        weight += 1 + (len(row[-1]) // 64 if isinstance(row[-1], bytes) else 0)
        if weight >= _PART_ROWS:
            yield part
            part, weight = [], 0
    if part:
        yield part
