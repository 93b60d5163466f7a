"""The index's file: one SQLite table that maps keys to bytes, in order. All of cfs's SQL is here."""

from __future__ import annotations

import bisect
import contextlib
import enum
import errno
import mmap
import os
import sqlite3
import urllib.parse
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...errors import refusal
from ...text import printable
from ..backend.ownership import give_to_owner

LAYOUT = 0x63667305
"""Kept as SQLite's application id. An index with another is rebuilt, so any change to it needs only a new one."""

CHECKSUM_SIZE = 8
"""Each value starts with its checksum. One more entry holds the exclusive or of them all, which shows a mixture of
old and new pages: SQLite leaves one if its log is damaged after being copied back."""

_SCHEMA = "CREATE TABLE groups (low BLOB NOT NULL UNIQUE, data BLOB NOT NULL)"
_PUT = "INSERT INTO groups VALUES (?, ?) ON CONFLICT (low) DO UPDATE SET data = excluded.data"
_SUM_KEY = b""  # before every other
_PAGE_SIZE = 4096
_PAGE_HEADER, _ROW_OVERHEAD = 8, 12  # bytes, at most
_CACHE_KIB = 8 << 10
_LOG_LIMIT = 256 << 10  # what the log shrinks to once it has been copied back
_LOG_PAGES = 1000
_PATIENCE_MS = 60_000
_COPIED_IN_MEMORY = 96 << 20  # a larger copy goes to a temporary file


class IndexDamaged(OSError):
    """The index gave something other than what was written to it."""

    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, f"the index is damaged: {cause}")
        self.cause = cause


class Access(enum.Enum):
    WRITE = "mode=rw"
    FOLLOW = "mode=ro"
    """Read while another process may be writing."""
    FROZEN = "mode=ro&immutable=1"
    """Read a closed index, touching nothing on its disk."""


@contextlib.contextmanager
def _translated(writing: bool = False, is_writable: bool = False) -> Iterator[None]:
    """Turn SQLite's errors into OSErrors. Before Python 3.11 only their text tells them apart.

    If the file `is_writable`, SQLite calls it read-only only because its header is damaged, or it was deleted.
    """
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:  # SQLite quotes a damaged schema
        text = " ".join(printable(str(error)).split())
        if "disk is full" in text:
            raise refusal(errno.ENOSPC) from None
        elsewhere = (
            ["locked", "unable to open", "closed"]
            + ["I/O error"] * writing
            + ["readonly"] * (not is_writable)
        )
        if any(cause in text for cause in elsewhere):
            raise OSError(errno.EIO, f"the index can't be used: {text}") from None
        raise IndexDamaged(text) from None


def create(path: Path) -> None:
    descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY | os.O_CLOEXEC, 0o600)
    give_to_owner(path.parent, descriptor)
    os.close(descriptor)
    with _translated(writing=True), contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(
            f"PRAGMA page_size = {_PAGE_SIZE}; PRAGMA synchronous = OFF; BEGIN;"
            f"PRAGMA application_id = {LAYOUT}; {_SCHEMA}; COMMIT;"
        )


class Connection:
    """One thread may use it at a time."""

    def __init__(self, connection: sqlite3.Connection, access: Access) -> None:
        self._connection = connection
        self._access = access
        self._sum_change = 0

    @classmethod
    def open(cls, path: Path, access: Access) -> Connection:
        """With Access.WRITE, this process must have no other connection to the file."""
        has_log = access is Access.WRITE and _can_share_memory(path)
        address = f"file:{urllib.parse.quote(os.fsencode(path))}?{access.value}"
        with _translated(writing=True), contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(contextlib.closing(_connect(address)))
            if access is Access.WRITE:
                _choose_journal(connection, has_log)
                # Or a damaged pointer could lead to a freed page, whose old rows pass their checksums.
                connection.execute("PRAGMA secure_delete = ON")
            connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            _require_layout(connection)
            on_failure.pop_all()
        return cls(connection, access)

    def find(self, key: bytes) -> tuple[Any, Any]:
        """Return the last entry at or before `key`. Damage can give it values of any type."""
        sql = "SELECT low, data FROM groups WHERE low <= ? ORDER BY low DESC LIMIT 1"
        try:
            rows = self._connection.execute(sql, (key,)).fetchall()
        except Exception:
            with _translated():  # only now, since this is the hot path
                raise
        return rows[0] if rows else (None, None)

    def change(self, removed: Collection[bytes], entries: Mapping[bytes, bytes]) -> None:
        with self._writing():
            if not self._connection.in_transaction:
                self._connection.execute("BEGIN IMMEDIATE")
            for key in {*removed, *entries}:
                self._sum_change ^= self._checksum_at(key) ^ _checksum_in(entries.get(key, b""))
            self._connection.executemany("DELETE FROM groups WHERE low = ?", [(key,) for key in removed])
            self._connection.executemany(_PUT, entries.items())

    def commit(self) -> None:
        with self._writing():
            if self._sum_change:
                total = self._checksum_at(_SUM_KEY) ^ self._sum_change
                self._connection.execute(_PUT, (_SUM_KEY, total.to_bytes(CHECKSUM_SIZE, "big")))
            self._connection.commit()
            self._sum_change = 0

    def rollback(self) -> None:
        self._sum_change = 0
        with contextlib.suppress(sqlite3.Error):
            self._connection.rollback()

    def version(self) -> int:
        """Return a number that changes whenever another connection commits."""
        return self._pragma("data_version")

    def sizes(self) -> tuple[int, int]:
        """Return the index's size, and how much of that is free pages."""
        return _PAGE_SIZE * self._pragma("page_count"), _PAGE_SIZE * self._pragma("freelist_count")

    def verify(self, check_entry: Callable[[Any, Any], None]) -> None:
        """Read all of the file, or raise IndexDamaged."""
        total = 0
        with _translated():
            _require_layout(self._connection)
            (verdict,), *_ = self._connection.execute("PRAGMA integrity_check(1)").fetchall()
            if verdict != "ok":
                raise IndexDamaged(" ".join(printable(str(verdict)).split()))
            with contextlib.closing(self._connection.execute("SELECT low, data FROM groups")) as entries:
                for key, value in entries:
                    if key != _SUM_KEY:
                        check_entry(key, value)
                    total ^= _checksum_in(value)
        if total:
            raise IndexDamaged("its groups of rows are of different ages")

    def copy(self) -> Connection:
        """Return a private copy. Reading that for long doesn't make the log of the original grow."""
        copy = _connect(":memory:" if self.sizes()[0] <= _COPIED_IN_MEMORY else "")
        with _translated(writing=True), contextlib.ExitStack() as on_failure:
            self._connection.backup(on_failure.enter_context(contextlib.closing(copy)))
            on_failure.pop_all()
        return Connection(copy, Access.FROZEN)

    def save(self, path: Path) -> None:
        """Write a copy to a new file."""
        create(path)
        with _translated(writing=True), contextlib.closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def trim_log(self) -> None:
        """Give back the space of SQLite's log, unless a reader is using it."""
        self._pragma("busy_timeout = 200")
        try:
            self._pragma("wal_checkpoint(TRUNCATE)")
        finally:
            self._pragma(f"busy_timeout = {_PATIENCE_MS}")

    def vacuum(self) -> None:
        """Make the file small. VACUUM copies rows in the order of their ids, so that is made to fill each page."""
        with self._writing():
            sizes = self._connection.execute(
                "SELECT length(low) + length(data), rowid FROM groups"
            ).fetchall()
            first = 1 + max(row for _, row in sizes)
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                moves = enumerate(_page_order(sizes), first)
                self._connection.executemany("UPDATE groups SET rowid = ? WHERE rowid = ?", moves)
                self._connection.commit()
            finally:
                self.rollback()
            self._connection.execute("VACUUM")

    def close(self) -> bool:
        """Say whether the file now holds all of the index."""
        try:
            if self._access is Access.WRITE:
                self._connection.execute("PRAGMA busy_timeout = 200")
                self._connection.execute("PRAGMA journal_mode = DELETE")
            return True
        except (sqlite3.Error, UnicodeDecodeError):
            return False  # another process is reading it, or the disk is full: the log stays, and is safe
        finally:
            self._connection.close()

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return _translated(writing=True, is_writable=self._access is Access.WRITE)

    def _checksum_at(self, key: bytes) -> int:
        rows = self._connection.execute("SELECT data FROM groups WHERE low = ?", (key,)).fetchall()
        return _checksum_in(rows[0][0]) if rows else 0

    def _pragma(self, name: str) -> int:
        with self._writing():
            return int(self._connection.execute(f"PRAGMA {name}").fetchall()[0][0])


def _require_layout(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA application_id").fetchall() != [(LAYOUT,)]:
        raise IndexDamaged("it is not an index of this release")


def _checksum_in(value: object) -> int:
    if not isinstance(value, bytes):
        raise IndexDamaged("a group of rows is missing")
    return int.from_bytes(value[:CHECKSUM_SIZE], "big")


def _connect(address: str) -> sqlite3.Connection:
    return sqlite3.connect(
        address, uri=True, timeout=_PATIENCE_MS / 1000, isolation_level=None, check_same_thread=False
    )


def _page_order(rows: list[tuple[int, int]]) -> Iterator[int]:
    """Yield the id of each (size, id), always taking the largest that still fits in the page."""
    rows, room = sorted(rows), 0
    while rows:
        place = bisect.bisect_left(rows, (room - _ROW_OVERHEAD + 1,))
        if not place:
            place, room = len(rows), _PAGE_SIZE - _PAGE_HEADER
        size, row = rows.pop(place - 1)
        room -= size + _ROW_OVERHEAD
        yield row


def _choose_journal(connection: sqlite3.Connection, has_log: bool) -> None:
    if has_log:
        mode = f"journal_mode = WAL; PRAGMA wal_autocheckpoint = {_LOG_PAGES}"
    else:
        # A log that was made on another disk can be read with no shared memory only under an exclusive lock.
        mode = "locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE; PRAGMA locking_mode = NORMAL"
    # The packs are the truth, so losing the index's last commits to a power cut costs only a replay.
    connection.executescript(
        f"PRAGMA {mode}; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = {_LOG_LIMIT};"
    )


def _can_share_memory(path: Path) -> bool:
    """SQLite's write-ahead log needs a shared mapping of a file, which pools such as mergerfs refuse."""
    with path.open("r+b") as file:
        try:
            mmap.mmap(file.fileno(), 1).close()
        except (OSError, ValueError):
            return False
    return True
