"""Connections to the index: one that writes, and one for each thread that reads."""

from __future__ import annotations

import contextlib
import enum
import itertools
import os
import sqlite3
import threading
import urllib.parse
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from . import schema

_ROWS_AT_ONCE = 256  # each statement gives up the GIL and must win it back, so rows go in batches
_WRITER_CACHE_KIB = 32 << 10
_READER_CACHE_KIB = 4 << 10
_WAL_LIMIT = 256 << 10  # what the log shrinks to once it has been copied back
_WAL_PAGES = 4000


class Access(enum.Enum):
    WRITE = "mode=rw"
    FOLLOW = "mode=ro"
    """Read while another process may be writing."""
    FROZEN = "mode=ro&immutable=1"
    """Read a closed index, touching nothing on its disk."""


class _Connection(sqlite3.Connection):
    """One that can be held weakly, so that it closes when its thread ends."""

    def __del__(self) -> None:
        self.close()


class Database:
    def __init__(self, path: Path, access: Access) -> None:
        self.path = path
        self.access = access
        self._local = threading.local()
        self._connections: weakref.WeakSet[_Connection] = weakref.WeakSet()
        self._write_lock = threading.RLock()
        self._writer = self._connect(access, _WRITER_CACHE_KIB)
        try:
            if self._writer.execute("PRAGMA application_id").fetchone()[0] != schema.VERSION:
                raise sqlite3.DatabaseError("it is not an index of this release")
            if access is Access.WRITE:
                # The packs are the truth, so losing the index's last commits to a power cut costs only a replay.
                self._writer.executescript(
                    f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                    f"PRAGMA journal_size_limit = {_WAL_LIMIT}; PRAGMA wal_autocheckpoint = {_WAL_PAGES};"
                )
        except sqlite3.Error:
            self._writer.close()
            raise

    @staticmethod
    def create(path: Path) -> None:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        with contextlib.closing(sqlite3.connect(path)) as connection:
            connection.executescript(
                f"PRAGMA page_size = {schema.PAGE_SIZE}; PRAGMA synchronous = OFF; BEGIN;"
                f"PRAGMA application_id = {schema.VERSION}; {schema.TABLES} {schema.TRIGGERS}"
                "INSERT INTO facts VALUES ('inodes', 0); COMMIT;"
            )

    def rows(self, sql: str, *values: object) -> list[Any]:
        return self._connection().execute(sql, values).fetchall()

    def row(self, sql: str, *values: object) -> Any:
        """Return the only row of a query, or None."""
        found = self._connection().execute(sql, values).fetchall()
        return found[0] if found else None

    def number(self, sql: str, *values: object) -> int:
        found = self.row(sql, *values)
        return int(found[0] or 0) if found else 0

    def stream(self, sql: str, *values: object) -> Iterator[Any]:
        return self._connection().execute(sql, values)

    def run(self, sql: str, *values: object) -> int:
        """Run a statement that writes, and return how many rows it changed."""
        with self.transaction():
            return self._writer.execute(sql, values).rowcount

    def run_each(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        """Run a statement in which `{}` stands for the rows of a VALUES list."""
        rows = iter(rows)
        while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            while batch:
                # Only powers of two, so that few statements are ever compiled.
                count = 1 << len(batch).bit_length() - 1
                marks = f"({','.join('?' * len(batch[0]))})"
                values = list(itertools.chain.from_iterable(batch[:count]))
                self._writer.execute(sql.format(",".join([marks] * count)), values)
                del batch[:count]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Write atomically. Inside, this thread's reads see its own writes."""
        with self._write_lock:
            if self._writer.in_transaction:
                yield
                return
            reader = getattr(self._local, "connection", None)
            self._local.connection = self._writer
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                yield
                self._writer.execute("COMMIT")
            finally:
                self._local.connection = reader
                self._writer.rollback()

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[None]:
        """Give all of this thread's reads one view, while commits go on."""
        connection = self._connection()
        connection.execute("BEGIN")
        try:
            yield
        finally:
            connection.rollback()

    def trim_log(self) -> None:
        """Give back the space of SQLite's log, unless a reader is using it."""
        with self._write_lock:
            self._writer.execute("PRAGMA busy_timeout = 200")
            try:
                self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            finally:
                self._writer.execute("PRAGMA busy_timeout = 10000")

    def vacuum(self) -> None:
        with self._write_lock:
            self._writer.execute("VACUUM")

    def close(self) -> bool:
        """Close every connection, and say whether the file now holds all of the index."""
        for connection in list(self._connections):
            if connection is not self._writer:
                connection.close()
        try:
            if self.access is Access.WRITE:
                self._writer.execute("PRAGMA journal_mode = DELETE")
            return True
        except sqlite3.Error:
            return False  # another process is reading it, or the disk is full: the log stays, and is safe
        finally:
            self._writer.close()

    def _connection(self) -> sqlite3.Connection:
        connection: sqlite3.Connection | None = getattr(self._local, "connection", None)
        if connection is None:
            connection = self._local.connection = self._connect(self.access, _READER_CACHE_KIB)
        return connection

    def _connect(self, access: Access, cache_kib: int) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"file:{urllib.parse.quote(os.fsencode(self.path))}?{access.value}",
            uri=True,
            timeout=10,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=256,
            factory=_Connection,
        )
        self._connections.add(connection)
        connection.execute(f"PRAGMA cache_size = -{cache_kib}")
        return connection
