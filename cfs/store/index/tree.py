"""The index's copy of the journalled metadata: inodes, names, xattrs and extents."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..model import HOLE, Changes, Inode
from .database import Database

_PART_ROWS = 16384  # of a checkpoint part: about a megabyte before compression
_SAMPLE = 512  # blocks looked at to tell a large file's stored size


def _inode(row: Any) -> Inode:
    ino, mode, uid, gid, nlink, size, atime, mtime, ctime, parent, rdev, edits, target = row
    return Inode(
        ino, mode, uid, gid, nlink, size, atime ^ mtime, mtime, ctime ^ mtime, parent, rdev, edits, target
    )


def _row(inode: Inode) -> tuple[object, ...]:
    return (*inode[:6], inode.atime ^ inode.mtime, inode.mtime, inode.ctime ^ inode.mtime, *inode[9:13])


class Tree:
    def __init__(self, database: Database) -> None:
        self._db = database

    def inode(self, ino: int) -> Inode | None:
        row = self._db.row("SELECT * FROM inodes WHERE ino = ?", ino)
        return _inode(row) if row else None

    def inodes(self, inos: list[int]) -> list[Inode]:
        sql = "SELECT inodes.* FROM json_each(?) CROSS JOIN inodes ON ino = value"
        return list(map(_inode, self._db.rows(sql, str(inos))))

    def inodes_between(self, first: int, last: int) -> list[Inode]:
        return [
            _inode(row)
            for row in self._db.rows("SELECT * FROM inodes WHERE ino BETWEEN ? AND ?", first, last)
        ]

    def orphans(self) -> list[int]:
        return [ino for (ino,) in self._db.rows("SELECT ino FROM inodes WHERE nlink = 0")]

    def child(self, parent: int, name: bytes) -> int:
        row = self._db.row("SELECT ino FROM names WHERE parent = ? AND name = ?", parent, name)
        return int(row[0]) if row else 0

    def children(self, parent: int, most: int = -1) -> dict[bytes, int]:
        return dict(self._db.rows("SELECT name, ino FROM names WHERE parent = ? LIMIT ?", parent, most))

    def names_of(self, inos: Sequence[int]) -> list[tuple[int, bytes, int]]:
        """Return each (parent, name, ino) of some inodes. This reads every name in the volume."""
        return self._db.rows(
            "SELECT * FROM names WHERE ino IN (SELECT value FROM json_each(?))", str(list(inos))
        )

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        row = self._db.row("SELECT value FROM xattrs WHERE ino = ? AND name = ?", ino, name)
        return bytes(row[0]) if row else None

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        return dict(self._db.rows("SELECT name, value FROM xattrs WHERE ino = ?", ino))

    def extents(self, ino: int, first: int, last: int) -> dict[int, int]:
        sql = "SELECT number, key FROM extents WHERE ino = ? AND number BETWEEN ? AND ?"
        return dict(self._db.rows(sql, ino, first, last))

    def next_extents(self, ino: int, first: int, most: int) -> list[int]:
        """Return the numbers of a file's next stored blocks."""
        sql = "SELECT number FROM extents WHERE ino = ? AND number >= ? ORDER BY number LIMIT ?"
        return [number for (number,) in self._db.rows(sql, ino, first, most)]

    def stored_bytes(self, ino: int, blocks: int) -> int:
        """Return the length of a file's records: exact up to 512 blocks, and from a sample beyond."""
        source = "FROM extents JOIN blocks USING (key) WHERE ino = ?1"
        if (
            blocks <= _SAMPLE
            or (count := self._db.number("SELECT count(*) FROM extents WHERE ino = ?", ino)) <= _SAMPLE
        ):
            return self._db.number(f"SELECT sum(max(length, 1)) {source}", ino)
        # Keys are random, so their remainders choose a fair sample without a look at the blocks.
        mean = self._db.number(f"SELECT avg(length) {source} AND extents.key % ?2 = 0", ino, count // _SAMPLE)
        return count * (mean or self._db.number(f"SELECT max(length, 1) {source} LIMIT 1", ino))

    def stored_bytes_of_small(self, inos: list[int]) -> dict[int, int]:
        """Return the length of the first block's record, for those of some files that have one."""
        sql = (
            "SELECT ino, max(length, 1) FROM json_each(?) AS wanted CROSS JOIN extents ON ino = value AND number = 0 "
            "CROSS JOIN blocks ON blocks.key = extents.key"
        )
        return dict(self._db.rows(sql, str(inos)))

    def apply(self, changes: Changes) -> None:
        """Bring the tables up to date, inside a transaction."""
        db = self._db
        for ino, first in changes.cuts.items():
            db.run("DELETE FROM extents WHERE ino = ? AND number >= ?", ino, first)
        for table in ("extents", "xattrs", "usage", "inodes") if changes.gone else ():
            db.run_each(f"DELETE FROM {table} WHERE ino IN (VALUES {{}})", ((ino,) for ino in changes.gone))

        fields = ", ".join(f"{name} = excluded.{name}" for name in Inode._fields[1:13])
        db.run_each(
            f"INSERT INTO inodes VALUES {{}} ON CONFLICT DO UPDATE SET {fields}",
            map(_row, changes.inodes.values()),
        )

        names = [(parent, name, ino) for parent, held in changes.names.items() for name, ino in held.items()]
        self._delete("names", "parent, name", [row[:2] for row in names if not row[2]])
        db.run_each("REPLACE INTO names VALUES {}", (row for row in names if row[2]))

        xattrs = [(ino, name, value) for ino, held in changes.xattrs.items() for name, value in held.items()]
        self._delete("xattrs", "ino, name", [row[:2] for row in xattrs if row[2] is None])
        db.run_each("REPLACE INTO xattrs VALUES {}", (row for row in xattrs if row[2] is not None))

        extents = [
            (ino, number, key) for ino, held in changes.extents.items() for number, key in held.items()
        ]
        self._delete("extents", "ino, number", [row[:2] for row in extents if row[2] == HOLE])
        db.run_each(
            "INSERT INTO extents VALUES {} ON CONFLICT DO UPDATE SET key = excluded.key",
            (row for row in extents if row[2] != HOLE),
        )

    def clear(self) -> None:
        for table in ("extents", "xattrs", "names", "inodes"):
            self._db.run(f"DELETE FROM {table}")

    def dump(self) -> Iterator[Changes]:
        """Yield all metadata in parts of bounded size. Call it inside a snapshot."""
        part, weight = Changes(), 0
        extents: dict[int, dict[int, int]] = {}
        tables = ("inodes", "names", "xattrs", "extents")
        for table, row in itertools.chain.from_iterable(
            zip(itertools.repeat(table), self._db.stream(f"SELECT * FROM {table} ORDER BY 1, 2"))
            for table in tables
        ):
            if weight >= _PART_ROWS:
                part.extents = extents
                yield part
                part, weight, extents = Changes(), 0, {}
            weight += 1
            if table == "inodes":
                part.inodes[row[0]] = _inode(row)
            elif table == "names":
                part.names.setdefault(row[0], {})[row[1]] = row[2]
            elif table == "extents":
                extents.setdefault(row[0], {})[row[1]] = row[2]
            else:
                part.xattrs.setdefault(row[0], {})[row[1]] = row[2]
                weight += len(row[2]) // 64
        part.extents = extents
        yield part

    def _delete(self, table: str, key: str, rows: Sequence[Sequence[object]]) -> None:
        # Through a subquery: given a bare VALUES list of pairs, SQLite scans the table.
        self._db.run_each(
            f"DELETE FROM {table} WHERE ({key}) IN (SELECT column1, column2 FROM (VALUES {{}}))", rows
        )
