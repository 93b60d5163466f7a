"""Questions about the whole index, for fsck and stats, and the statements that mend what they find."""

from __future__ import annotations

import contextlib
import functools
import sqlite3
import stat
from collections.abc import Collection, Iterator
from typing import NamedTuple

from xxhash import xxh3_64

from ...text import printable
from ..model import INCOMPLETE, ROOT
from . import schema
from .database import Database

_IS_DIRECTORY = f"mode & 61440 = {stat.S_IFDIR}"
_IS_FILE = f"mode & 61440 = {stat.S_IFREG}"

_USES = "SELECT key, count(*) AS uses FROM extents GROUP BY key"
_LIVE = "SELECT pack, sum(length) AS bytes FROM blocks WHERE refs > 0 AND pack GROUP BY pack"
_TALLIES = (
    "SELECT codec, dictionary, count(*), sum(size), sum(length) FROM blocks "
    "WHERE refs > 0 AND pack GROUP BY codec, dictionary"
)
_LINKS = f"""
    SELECT inodes.ino, nlink, iif({_IS_DIRECTORY}, 2 + ifnull(folders, 0), ifnull(names, 0)) AS links
    FROM inodes
    LEFT JOIN (SELECT ino, count(*) AS names FROM names GROUP BY ino) AS named USING (ino)
    LEFT JOIN (SELECT names.parent AS ino, count(*) AS folders FROM names JOIN inodes USING (ino)
               WHERE {_IS_DIRECTORY} GROUP BY names.parent) AS holding USING (ino)
    WHERE nlink != links AND (nlink OR names)"""
_REACHED = f"""
    WITH RECURSIVE reached (ino) AS (
      VALUES ({ROOT}) UNION SELECT names.ino FROM names JOIN reached ON names.parent = reached.ino)"""


_SCHEMA = "SELECT type, name, tbl_name, sql FROM sqlite_master WHERE name NOT LIKE 'sqlite%'"


@functools.cache
def _sound_schema() -> set[tuple[str, ...]]:
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(schema.TABLES + schema.TRIGGERS)
        return set(connection.execute(_SCHEMA))


def _whole(columns: str, least: int | None = 0) -> str:
    bound = "" if least is None else f" AND {{0}} >= {least}"
    return " AND ".join(f"typeof({{0}}) = 'integer'{bound}".format(name) for name in columns.split())


_SOUND_ROWS = {
    "facts": "name NOT IN ('seq', 'next_ino', 'block_size', 'end_pack', 'end_offset', 'dictionaries') "
    f"OR {_whole('value')}",
    "inodes": f"{_whole('mode uid gid nlink size parent edits')} AND typeof(target) = 'blob' "
    f"AND {_whole('atime mtime ctime rdev', None)}",
    "names": f"{_whole('parent ino')} AND typeof(name) = 'blob'",
    "xattrs": f"{_whole('ino')} AND typeof(name) = 'blob' AND typeof(value) = 'blob'",
    "extents": f"{_whole('ino number')} AND {_whole('key', None)}",
    "blocks": f"{_whole('pack offset length size codec dictionary')} AND {_whole('written refs tried', None)} "
    "AND pack < 1 << 32 AND offset < 1 << 32",
    "notes": f"{_whole('kind number part pack offset length last')} AND pack < 1 << 32 AND offset < 1 << 32",
    "packs": f"{_whole('number size sealed')} AND {_whole('live', None)} AND size < 1 << 32",
    "tallies": _whole("codec dictionary blocks size length", None),
}


def is_transient(error: BaseException) -> bool:
    """Say whether the cause of an error lies outside the index, so that rebuilding it would not help."""
    causes = ("locked", "readonly", "unable to open", "I/O error", "disk is full")
    return isinstance(error, sqlite3.OperationalError) and any(cause in str(error) for cause in causes)


class Totals(NamedTuple):
    files: int
    directories: int
    logical_bytes: int
    referenced_bytes: int
    """What the files' records would take if none were shared."""


class Audit:
    def __init__(self, database: Database) -> None:
        self._db = database

    def totals(self) -> Totals:
        files, directories, logical = self._db.row(
            f"SELECT total({_IS_FILE}), total({_IS_DIRECTORY}), total(iif({_IS_FILE}, size, 0)) "
            "FROM inodes WHERE nlink > 0"
        )
        referenced = self._db.number("SELECT sum(length * refs) FROM blocks WHERE pack")
        return Totals(int(files), int(directories), int(logical), referenced)

    def structure_faults(self) -> list[str]:
        """Look for damage that would make other queries fail, or return values of the wrong kind."""
        db = self._db
        try:
            if faults := [text for (text,) in db.rows("PRAGMA integrity_check(5)") if text != "ok"]:
                return faults
            if set(db.rows(_SCHEMA)) != _sound_schema():
                return ["its schema is damaged"]
            return [
                f"its table of {table} is damaged"
                for table, sound in _SOUND_ROWS.items()
                if db.row(f"SELECT 1 FROM {table} WHERE ({sound}) IS NOT 1 LIMIT 1")
            ]
        except UnicodeDecodeError:
            return ["its schema is damaged"]
        except sqlite3.DatabaseError as error:
            if is_transient(error):
                raise
            return [printable(str(error))]

    def fingerprint(self) -> int:
        """Return a hash of all the journalled metadata."""
        state = xxh3_64()
        for table in ("inodes", "names", "xattrs", "extents"):
            for row in self._db.stream(f"SELECT * FROM {table} ORDER BY 1, 2"):
                state.update(repr(row).encode())
        return state.intdigest()

    def wrong_counts(self) -> list[str]:
        """Name the kinds of derived count that differ from a recount."""
        db = self._db
        kept_tallies = db.rows("SELECT * FROM tallies WHERE blocks ORDER BY codec, dictionary")
        checks = {
            "block reference counts": db.row(
                f"SELECT * FROM ({_USES}) EXCEPT SELECT key, refs FROM blocks LIMIT 1"
            )
            or db.number("SELECT sum(abs(refs)) FROM blocks") != db.number("SELECT count(*) FROM extents"),
            "live bytes of packs": db.rows("SELECT number, live FROM packs WHERE live") != db.rows(_LIVE),
            "totals by codec": kept_tallies != db.rows(_TALLIES),
            "count of inodes": db.number("SELECT value FROM facts WHERE name = 'inodes'")
            != db.number("SELECT count(*) FROM inodes"),
        }
        return [name for name, wrong in checks.items() if wrong]

    def recount(self) -> None:
        db = self._db
        with db.transaction():
            db.run("UPDATE blocks SET refs = 0 WHERE refs AND key NOT IN (SELECT key FROM extents)")
            db.run(
                f"INSERT INTO blocks (key, refs) SELECT * FROM ({_USES}) WHERE true "
                "ON CONFLICT DO UPDATE SET refs = excluded.refs WHERE refs != excluded.refs"
            )
            db.run("UPDATE packs SET live = 0")
            db.run(f"INSERT INTO packs (number, live) {_LIVE} ON CONFLICT DO UPDATE SET live = excluded.live")
            db.run("DELETE FROM tallies")
            db.run(f"INSERT INTO tallies {_TALLIES}")
            db.run("REPLACE INTO facts SELECT 'inodes', count(*) FROM inodes")

    def wrong_links(self) -> list[tuple[int, int, int]]:
        """Return (inode, link count, links found) where the two differ."""
        return self._db.rows(_LINKS)

    def unreachable(self) -> list[int]:
        """Return the linked inodes that no path leads to, those that no directory names first."""
        return [
            ino
            for (ino,) in self._db.rows(
                f"{_REACHED} SELECT ino FROM inodes WHERE nlink > 0 AND ino NOT IN reached "
                "ORDER BY ino IN (SELECT ino FROM names), ino"
            )
        ]

    def dangling_names(self) -> list[tuple[int, bytes, int]]:
        """Return (parent, name, ino) for names whose inode is missing."""
        return self._db.rows("SELECT * FROM names WHERE ino NOT IN (SELECT ino FROM inodes)")

    def missing_directories(self) -> list[int]:
        sql = "SELECT DISTINCT parent FROM names WHERE parent NOT IN (SELECT ino FROM inodes)"
        return [ino for (ino,) in self._db.rows(sql)]

    def missing_files(self) -> list[tuple[int, int, int]]:
        """Return (ino, last block's number, its size) for extents whose inode is missing."""
        return self._db.rows(
            "SELECT ino, max(number), size FROM extents JOIN blocks USING (key) "
            "WHERE ino NOT IN (SELECT ino FROM inodes) GROUP BY ino"
        )

    def misplaced_directories(self) -> list[tuple[int, bytes, int]]:
        """Return (parent, name, ino) for names of a directory that has another parent."""
        return self._db.rows(
            f"SELECT names.* FROM names JOIN inodes USING (ino) WHERE {_IS_DIRECTORY} "
            "AND names.parent != inodes.parent"
        )

    def oversized(self, block_size: int) -> list[int]:
        """Return the files that have stored bytes past their end."""
        sql = (
            "SELECT DISTINCT ino FROM extents JOIN inodes USING (ino) JOIN blocks USING (key) "
            "WHERE number * ? + max(blocks.size, 1) > inodes.size"
        )
        return [ino for (ino,) in self._db.rows(sql, block_size)]

    def incomplete(self) -> list[int]:
        return [ino for (ino,) in self._db.rows(f"SELECT ino FROM inodes WHERE mode & {INCOMPLETE}")]

    def doubt_holes(self, block_size: int) -> None:
        """Mark every file that has a hole as incomplete."""
        self._db.run(
            f"UPDATE inodes SET mode = mode | {INCOMPLETE} WHERE {_IS_FILE} "
            "AND size > ? * (SELECT count(*) FROM extents WHERE extents.ino = inodes.ino)",
            block_size,
        )

    def highest_ino(self) -> int:
        columns = (
            ("inodes", "ino"),
            ("extents", "ino"),
            ("names", "ino"),
            ("names", "parent"),
            ("xattrs", "ino"),
        )
        return max(self._db.number(f"SELECT max({column}) FROM {table}") for table, column in columns)

    def users_of(self, keys: Collection[int]) -> Iterator[tuple[int, int]]:
        """Yield (inode, block number) for each use of some blocks, in order."""
        sql = "SELECT ino, number FROM extents WHERE key IN (SELECT value FROM json_each(?)) ORDER BY 1, 2"
        return self._db.stream(sql, str(list(keys)))

    def table_bytes(self) -> tuple[int, int]:
        """Return the index's size, and how much of that is free pages."""
        page = self._db.number("PRAGMA page_size")
        return page * self._db.number("PRAGMA page_count"), page * self._db.number("PRAGMA freelist_count")
