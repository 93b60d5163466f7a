"""Snapshots in the index: a list of them, and the old versions of the rows that have changed since.

Making a snapshot copies nothing. When a row first changes after the newest snapshot, its old value is kept
with that snapshot's number as its label. A snapshot sees the first version of a row whose label is not
below its own number and, if there is none, the live row. An old extent holds a use on its blocks.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ..model import Snapshot
from . import schema
from .groups import Schema
from .table import Table, Tables

Row = tuple[Any, ...]

_SWEPT_AT_ONCE = 4096


class Versioned:
    """One of the tree's tables with its old versions. An old row is the live one with a label after its key."""

    def __init__(self, tables: Tables, live: Schema, old: Schema, absent: Row) -> None:
        """`absent` is what follows the label where the row didn't exist."""
        self.live: Table[Any] = tables.add(live)
        self.old: Table[Row] = tables.add(old)
        self.width = live.key_columns
        self._absent = absent

    def key_of(self, row: Row) -> Any:
        return row[0] if self.width == 1 else row[: self.width]

    def unlabelled(self, old: Row) -> Row | None:
        """Return the row that an old version stands for, or None if there was none."""
        value = old[self.width + 1 :]
        return None if value == self._absent else old[: self.width] + value

    def versions(self, key: Any) -> list[Row]:
        """Return a row's old versions, the oldest first."""
        position = self.live.schema.position(key)
        return [
            old for old in self.old.between(position, position + 1, latest=True) if self.key_of(old) == key
        ]

    def has_version(self, key: Any, label: int) -> bool:
        """Say whether a snapshot already has its own version of a row."""
        return any(old[self.width] >= label for old in self.versions(key))

    def labelled(self, key: Any, row: Row | None, label: int) -> Row:
        """Return the old version that stands for a row, or for there being none."""
        front = (key,) if self.width == 1 else key
        return (*front, label, *(row[self.width :] if row else self._absent))

    def by_key(self, rows: Iterable[Row]) -> Iterator[list[Row]]:
        """Yield the versions of each key among some old rows that are in order."""
        return (list(versions) for _, versions in itertools.groupby(rows, self.key_of))


class Sweep(NamedTuple):
    """How far a pass over the old versions has come."""

    table: int = 0
    position: int = 0


class History:
    """The methods that change it need a transaction."""

    def __init__(self, tables: Tables) -> None:
        self._snapshots: Table[Snapshot] = tables.add(schema.SNAPSHOTS)
        self.inodes = Versioned(tables, schema.INODES, schema.OLD_INODES, ())
        self.names = Versioned(tables, schema.NAMES, schema.OLD_NAMES, (0,))
        self.xattrs = Versioned(tables, schema.XATTRS, schema.OLD_XATTRS, (0, b""))
        self.extents = Versioned(tables, schema.EXTENTS, schema.OLD_EXTENTS, (0, b""))
        self.tables = (self.inodes, self.names, self.xattrs, self.extents)

    def snapshots(self) -> list[Snapshot]:
        """Return them all, the oldest first."""
        return self._snapshots.all()

    def snapshot(self, number: int) -> Snapshot | None:
        return self._snapshots.get(number)

    def add(self, snapshot: Snapshot) -> None:
        self._snapshots.put(snapshot)

    def drop(self, number: int) -> None:
        """The old versions that only this snapshot saw stay until a `sweep`."""
        self._snapshots.remove(number)

    def seen(
        self, table: Versioned, rows: Iterable[Row] | None = None
    ) -> Iterator[list[tuple[Row, list[Snapshot]]]]:
        """Yield, key by key, each old version with the snapshots that see it."""
        snapshots = self.snapshots()
        numbers, next_inos = [one.number for one in snapshots], [one.next_ino for one in snapshots]
        for versions in table.by_key(table.old if rows is None else rows):
            found, first = [], bisect.bisect_right(next_inos, versions[0][0])  # earlier ones lack the inode
            for old in versions:
                end = bisect.bisect_right(numbers, old[table.width])
                found.append((old, snapshots[first:end]))
                first = max(first, end)
            yield found

    def sweep(self, start: Sweep, release: Callable[[Row], None]) -> Sweep | None:
        """Drop some of the versions that no snapshot sees. Return where to go on, or None at the end.

        `release` is given each old extent that goes.
        """
        table = self.tables[start.table]
        position_of = table.live.schema.position
        rows = list(itertools.islice(table.old.between(start.position, schema.END), _SWEPT_AT_ONCE))
        following = Sweep(start.table + 1) if start.table + 1 < len(self.tables) else None
        if len(rows) == _SWEPT_AT_ONCE:  # the last key may have more versions
            following = Sweep(start.table, position_of(table.key_of(rows[-1])) + 1)
            rows = list(table.old.between(start.position, following.position))
        for old in [old for versions in self.seen(table, rows) for old, viewers in versions if not viewers]:
            table.old.remove(old[: table.width + 1])
            if table is self.extents:
                release(old)
        return following
