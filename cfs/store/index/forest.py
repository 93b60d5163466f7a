"""The live tree and its snapshots as one tree, in which a snapshot's files have inode numbers of their own."""

from __future__ import annotations

import errno
import heapq
import itertools
import stat
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from ...errors import refusal
from ..model import (
    INCOMPLETE,
    ROOT,
    SNAPSHOT_SHIFT,
    SNAPSHOTS,
    SNAPSHOTS_NAME,
    Inode,
    Snapshot,
    name_position,
)
from .facts import FactSheet
from .history import History, Row, Versioned
from .layout import Layout
from .live_tree import keys_in_old
from .schema import pair
from .tree import Tree

_CHUNK = 64  # live rows that are read before the old versions among them


class Held(NamedTuple):
    """Bytes of the records that no live file uses."""

    by_one: Counter[int]
    """By snapshot number, those that no other snapshot uses either."""
    by_all: int


class _Routed:
    """One table's rows: the live ones, or a snapshot's with their inode numbers raised."""

    def __init__(self, history: History, table: Versioned) -> None:
        self._history = history
        self._table = table
        self._live = table.live
        self._position = table.live.schema.position

    def get(self, key: Any) -> Any:
        owner = key if type(key) is int else key[0]
        if owner < SNAPSHOTS:
            return self._live.get(key)
        table, (number, own) = self._table, divmod(owner, SNAPSHOTS)
        snapshot = self._history.snapshot(number) if own else None
        if not snapshot:
            rows = self.between(self._position(key), self._position(key) + 1)
            return next((row for row in rows if table.key_of(row) == key), None)
        if own >= snapshot.next_ino:
            return None
        key = own if table.width == 1 else (own, key[1])
        row = self._live.get(key)  # first, as in `_in_snapshot`
        old = next((old for old in table.versions(key) if old[table.width] >= number), None)
        row = table.unlabelled(old) if old else row
        self._require(snapshot)
        return row and self._raise(row, owner - own)

    def between(self, low: int, high: int) -> Iterator[Any]:
        """The range must lie in one tree."""
        if low < pair(SNAPSHOTS):
            return self._live.between(low, high)
        if low < pair(SNAPSHOTS + 1):
            return iter(self._in_snapshots_folder(low, high))
        snapshot = self._history.snapshot(low // pair(SNAPSHOTS))
        return self._in_snapshot(snapshot, low, high) if snapshot else self._in_deleted()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._live)

    def _in_snapshot(self, snapshot: Snapshot, low: int, high: int) -> Iterator[Any]:
        table, raised = self._table, snapshot.number << SNAPSHOT_SHIFT
        low, high = low - pair(raised), min(high - pair(raised), pair(snapshot.next_ino))
        while low < high:
            # The live rows first: if a commit changes one after this, its old version is there by the next line.
            live = list(itertools.islice(self._live.between(low, high), _CHUNK))
            end = self._position(table.key_of(live[-1])) + 1 if len(live) == _CHUNK else high
            kept = (
                old for old in table.old.between(low, end, latest=True) if old[table.width] >= snapshot.number
            )
            old_rows = (
                (table.key_of(versions[0]), table.unlabelled(versions[0])) for versions in table.by_key(kept)
            )
            live_rows = ((table.key_of(row), row) for row in live)
            entries: Iterable[tuple[Any, Row | None]] = old_rows
            if live:  # of two entries for a key, the old one comes first
                entries = heapq.merge(
                    old_rows, live_rows, key=lambda entry: (self._position(entry[0]), entry[0])
                )
            for _, same_key in itertools.groupby(entries, lambda entry: entry[0]):
                row = next(same_key)[1]
                self._require(snapshot)
                if row:
                    yield self._raise(row, raised)
            self._require(snapshot)
            low = end

    def _require(self, snapshot: Snapshot) -> None:
        """Once a snapshot is deleted its old rows go, and what was just read may be a later version."""
        if not self._history.snapshot(snapshot.number):
            raise refusal(errno.ENOENT)

    def _raise(self, row: Row, raised: int) -> Row:
        return (row[0] + raised, *row[1:])

    def _in_snapshots_folder(self, low: int, high: int) -> list[Any]:
        return []

    def _in_deleted(self) -> Iterator[Any]:
        raise refusal(errno.ENOENT)


class _Inodes(_Routed):
    def _raise(self, row: Row, raised: int) -> Row:
        inode = Inode(*row)
        return inode._replace(
            ino=inode.ino + raised, parent=SNAPSHOTS if inode.ino == ROOT else inode.parent + raised
        )

    def _in_snapshots_folder(self, low: int, high: int) -> list[Any]:
        root, snapshots = self._live.get(ROOT), self._history.snapshots()
        assert root
        time = snapshots[-1].created if snapshots else root.btime
        return [
            Inode(
                SNAPSHOTS,
                stat.S_IFDIR | 0o555,
                root.uid,
                root.gid,
                2 + len(snapshots),
                0,
                time,
                time,
                time,
                ROOT,
            )
        ]

    def _in_deleted(self) -> Iterator[Any]:
        return iter(())


class _Names(_Routed):
    def _raise(self, row: Row, raised: int) -> Row:
        return row[0] + raised, row[1], row[2] + raised

    def _in_snapshots_folder(self, low: int, high: int) -> list[Any]:
        entries = sorted(
            (pair(SNAPSHOTS, name_position(one.name)), one.name, one.root)
            for one in self._history.snapshots()
        )
        return [(SNAPSHOTS, name, ino) for position, name, ino in entries if low <= position < high]


class Forest(Tree):
    """The methods that read a whole table keep to the live tree."""

    def __init__(self, layout: Layout, history: History, facts: FactSheet) -> None:
        routed = (_Routed(history, history.xattrs), _Routed(history, history.extents))
        super().__init__(layout, _Inodes(history, history.inodes), _Names(history, history.names), *routed)
        self._history = history
        self._facts = facts

    def has_snapshots_folder(self) -> bool:
        """It comes with the first snapshot, so that until then its name is free like any other."""
        return bool(self._facts.get().highest_snapshot)

    def find(self, path: bytes, root: int = ROOT) -> Inode | None:
        """Return the inode at a path from the volume's root or a snapshot's, following no symlinks."""
        ino = root
        for name in path.split(b"/"):
            if name not in (b"", b"."):
                is_snapshots = ino == ROOT and name == SNAPSHOTS_NAME and self.has_snapshots_folder()
                ino = self.child(ino, name) or SNAPSHOTS * is_snapshots
        return self.inode(ino)

    def snapshots(self) -> list[Snapshot]:
        """Return them all, the oldest first."""
        return self._history.snapshots()

    def snapshot_named(self, name: bytes) -> Snapshot | None:
        return next((snapshot for snapshot in self.snapshots() if snapshot.name == name), None)

    def has_changed_since(self, snapshot: Snapshot) -> bool:
        """Say whether more than access times has changed. Any other change gives some old inode a new ctime."""
        table = self._history.inodes
        for versions in table.by_key(old for old in table.old if old[1] >= snapshot.number):
            then, now = Inode(*table.unlabelled(versions[0]) or ()), self.inode(versions[0][0])
            if then.ino < snapshot.next_ino and then.nlink and (not now or now.ctime != then.ctime):
                return True
        return False

    def files_between(self, first: int, last: int) -> list[Inode]:
        """Return some live inodes, and then those of their versions in snapshots that have other blocks."""
        table = self._history.extents
        found = self._history.seen(table, table.old.between(pair(first), pair(last + 1)))
        inos = {
            viewers[-1].number << SNAPSHOT_SHIFT | old[0]
            for versions in found
            for old, viewers in versions
            if viewers and table.unlabelled(old)
        }
        old_files = [inode for ino in sorted(inos, reverse=True) if (inode := self.inode(ino))]
        return self.inodes_between(first, last) + old_files

    def suspects(self, keys: Collection[int]) -> set[int]:
        """Return the live inode numbers of which an old version uses some blocks, or is incomplete."""
        history = self._history
        users = {old[0] for old in history.extents.old if any(key in keys for key in keys_in_old(old))}
        return users | {old[0] for old in history.inodes.old if old[2] & INCOMPLETE}

    def old_names_of(self, inos: Collection[int]) -> list[tuple[int, bytes, int]]:
        """Return each (directory, name, inode number) that some live inode numbers have had and have no longer."""
        return [(parent, name, ino) for parent, name, _, ino in self._history.names.old if ino in inos]

    def held_bytes(self) -> Held:
        uses: Counter[int] = Counter()
        holders: dict[int, int] = {}  # by key, the one snapshot that uses it, or 0 if several do
        for versions in self._history.seen(self._history.extents):
            for old, viewers in versions:
                for key in keys_in_old(old):
                    uses[key] += 1
                    if viewers:
                        holder = viewers[0].number if len(viewers) == 1 else 0
                        holders[key] = holder if holders.get(key, holder) == holder else 0
        by_one: Counter[int] = Counter()
        for key in sorted(holders):
            if (row := self._layout.row_or_blank(key)).pack and row.uses == uses[key]:
                by_one[holders[key]] += row.length
        return Held(by_one, by_one.total())
