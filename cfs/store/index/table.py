"""Tables of rows over the index's groups: cached reads, transactions, and starting anew after damage."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from ...errors import is_full
from . import file
from .database import Access, Connection, IndexDamaged
from .groups import POSITION_BITS, Group, GroupCache, Schema, check, load, peek, stored_key

log = logging.getLogger(__name__)

Row = TypeVar("Row", bound=tuple[Any, ...])
T = TypeVar("T")

Rebuild = Callable[[], Path]
"""Returns the path of a sound, closed index to use in place of a damaged one, or raises."""

_UNWRITTEN_ROWS = 50_000  # of one table, that a transaction keeps in memory
_PEEKS_RECALLED = 128  # a group that is wanted twice within about so many is worth unpacking


class Tables:
    """All the tables of one index. Any thread may read; a transaction sees its own changes, and others don't."""

    def __init__(self, source: Path | Connection, access: Access, rebuild: Rebuild | None = None) -> None:
        """With no `rebuild`, damage raises IndexDamaged."""
        self.access = access
        self._rebuild = rebuild
        self._tables: list[Table[Any]] = []
        self._read_lock = threading.RLock()
        self._write_lock = threading.RLock()
        self._generation = 0
        self._version = -1
        self.writing_thread = 0
        self.is_committing = False
        self.damage: str | None = None
        """What was wrong, if the index has had to be rebuilt."""
        if isinstance(source, Path):
            self._connect(source)
        else:
            self.path, self.writer, self._reader = Path(), source, source

    def add(self, schema: Schema) -> Table[Any]:
        self._tables.append(Table(self, schema))
        return self._tables[-1]

    def initialize(self) -> None:
        """Give each table of a new index its first, empty group."""
        schemas = [table.schema for table in self._tables]
        self.writer.change([], dict(Group(one, one.start, one.end, {}, True).encode() for one in schemas))
        self.writer.commit()

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` as one transaction. It runs again if it meets damage, so it must change nothing else."""
        if self.writing_thread == threading.get_ident():
            return change()
        return self._recovering(lambda: self._transact(change))

    def read(self, action: Callable[[Connection], T]) -> T:
        def locked() -> T:
            with self._read_lock:
                return action(self._reader)

        return self._recovering(locked)

    def manage(self, action: Callable[[Connection], T]) -> T:
        """Do something to the file, between transactions."""

        def locked() -> T:
            with self._write_lock:
                return action(self.writer)

        return self._recovering(locked)

    def verify(self) -> None:
        """Read all of the index from its file, and rebuild it or raise if any of it is damaged."""
        self.read(lambda connection: connection.verify(check))

    def copy(self) -> Connection:
        """Return a private copy that is sound. If the index is not, rebuild it first or raise."""

        def verified() -> Connection:
            with self._read_lock:
                copy = self._reader.copy()
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(copy.close)
                copy.verify(check)
                on_failure.pop_all()
            return copy

        return self._recovering(verified)

    def rebuild(self, cause: str) -> None:
        """Start anew because of damage that another process has seen."""
        with self._write_lock, self._read_lock:
            self._start_anew(IndexDamaged(cause))

    def follow(self) -> None:
        """Forget what the writer, another process, may have changed."""
        with self._read_lock:
            if self.path.stat().st_ino != self._file_number:  # it was rebuilt
                self._reader.close()
                self._connect(self.path)
        version = self.read(Connection.version)
        if version != self._version:
            with self._read_lock:
                self._forget()
                self._version = version

    def close(self) -> bool:
        """Say whether the file now holds all of the index."""
        with self._write_lock, self._read_lock:
            if self._reader is not self.writer:
                self._reader.close()
            return self.writer.close()

    def _connect(self, path: Path) -> None:
        self.path, self._file_number, self._version = path, path.stat().st_ino, -1
        self.writer = self._reader = Connection.open(path, self.access)
        if self.access is Access.WRITE:
            try:
                self._reader = Connection.open(path, Access.FOLLOW)
            except BaseException:
                self.writer.close()
                raise

    def _transact(self, change: Callable[[], T]) -> T:
        with self._write_lock:
            self.writing_thread = threading.get_ident()
            try:
                result = change()
                for table in self._tables:
                    table.write_out()
                self.is_committing = True
                self.writer.commit()
                return result
            finally:
                self.writer.rollback()
                self.writing_thread = 0
                with self._read_lock:
                    for table in self._tables:
                        table.end_transaction()
                self.is_committing = False

    def _recovering(self, action: Callable[[], T]) -> T:
        generation = self._generation
        try:
            return action()
        except IndexDamaged as error:
            if not self._rebuild or self.writing_thread == threading.get_ident():
                raise
            with self._write_lock, self._read_lock:
                if generation == self._generation:  # else another thread has seen to it
                    self._start_anew(error)
        return action()

    def _start_anew(self, error: IndexDamaged) -> None:
        rebuild, self._rebuild = self._rebuild, None  # one that fails isn't tried again at every read
        if not rebuild:
            raise error
        log.warning("%s; rebuilding it from the packs", error.strerror)
        try:
            sound = rebuild()
        except OSError as failure:
            self._rebuild = rebuild if is_full(failure) else None
            raise
        self.close()
        if self.access is Access.WRITE:
            file.remove_companions(self.path)
            os.replace(sound, self.path)
            sound = self.path
        self._connect(sound)
        self._forget()
        self._rebuild, self.damage = rebuild, error.cause
        self._generation += 1

    def _forget(self) -> None:
        for table in self._tables:
            table.forget()


class Table(Generic[Row]):
    """Rows by key. `put` and `remove` need a transaction."""

    def __init__(self, tables: Tables, schema: Schema) -> None:
        self.schema = schema
        self._tables = tables
        self._follows = tables.access is Access.FOLLOW
        self._start = schema.start
        self._position = schema.position
        self._cached = GroupCache()
        self._open = GroupCache()
        """The transaction's own copies."""
        self._removed: list[bytes] = []
        self._written: list[tuple[int, int]] = []
        self._peeks = False
        """Set once the table has outgrown its cache, if its schema allows."""
        self._peeked: set[int] = set()

    def get(self, key: Any) -> Row | None:
        position = self._start + self._position(key)
        if self._peeks and not self._cached.find(position):
            is_answer, peeked = self._peek(key, position)
            if is_answer:
                return peeked
        row: Row | None = self._group(position).get(key)
        return row

    def between(self, low: int, high: int, latest: bool = False) -> Iterator[Row]:
        """Yield the rows from one of the table's positions up to another, in order.

        For a moment after a commit the cache can still give older rows, which `latest` rules out.
        """
        low, high = self._start + low, self._start + min(high, 1 << POSITION_BITS)
        while low < high:
            if latest and self._tables.is_committing:
                group = self._tables.read(functools.partial(load, schema=self.schema, position=low))
            else:
                group = self._group(low)
            yield from group.between(low, high)
            low = group.high

    def batches(self) -> Iterator[list[Row]]:
        """Yield all rows, a group at a time, from the file and past the cache."""
        low, schema = self._start, self.schema
        while low < schema.end:
            if self._tables.writing_thread == threading.get_ident():
                group = self._open.find(low) or load(self._tables.writer, schema, low)
            else:
                group = self._tables.read(functools.partial(load, schema=schema, position=low))
            is_whole = group.low == low and not group.is_changed
            yield list(group.rows.values()) if is_whole else group.between(low, group.high)
            low = group.high

    def __iter__(self) -> Iterator[Row]:
        for batch in self.batches():
            yield from batch

    def all(self) -> list[Row]:
        """Return the rows of a small table, through the cache."""
        return list(self.between(0, 1 << POSITION_BITS))

    def put(self, row: Row) -> Row | None:
        """Add or replace a row, and return the one that it replaces."""
        width = self.schema.key_columns
        key = row[0] if width == 1 else row[:width]
        group = self._open_group(self._start + self._position(key))
        old: Row | None = group.put(key, row)
        if old is None:
            self._open.weight += 1
            if group.count >= 4 * self.schema.group_rows:
                self._open.put(group.low, group.high, group.split())
        return old

    def remove(self, key: Any) -> Row | None:
        old: Row | None = self._open_group(self._start + self._position(key)).remove(key)
        return old

    def write_out(self) -> None:
        """Hand the transaction's groups to SQLite, joining those that are too small and splitting the large."""
        schema, entries, reached = self.schema, [], 0
        for first in self._open:
            if not first.is_changed or first.low < reached:
                continue
            group = first
            while group.count < schema.group_rows // 4 and group.high < schema.end:
                following = self._open.find(group.high) or load(self._tables.writer, schema, group.high)
                self._removed.append(stored_key(following.low))
                group = group.joined(following)
            reached = group.high
            entries += [
                one.encode() for one in (group.split() if group.count > schema.group_rows else [group])
            ]
            self._written.append((group.low, group.high))
        if entries:
            self._tables.writer.change(self._removed, dict(entries))
        self._open, self._removed = GroupCache(), []

    def end_transaction(self) -> None:
        for low, high in self._written:
            self._cached.put(low, high, [])
        self._open, self._removed, self._written = GroupCache(), [], []

    def forget(self) -> None:
        self._cached = GroupCache()

    def _group(self, position: int) -> Group:
        tables = self._tables
        if tables.writing_thread and tables.writing_thread == threading.get_ident():
            return self._open_group(position)
        if self._follows:
            tables.follow()
        return self._cached.find(position) or tables.read(
            lambda connection: self._cache(connection, position)
        )

    def _peek(self, key: Any, position: int) -> tuple[bool, Row | None]:
        """Try to read one row past the cache. Random reads would otherwise each unpack a group, and evict another."""
        if self._tables.writing_thread == threading.get_ident():
            return False, None
        if self._follows:
            self._tables.follow()
        schema, wanted = self.schema, key if isinstance(key, tuple) else (key,)
        low, row = self._tables.read(lambda connection: peek(connection, schema, position, wanted[0]))
        if low in self._peeked:
            return False, None
        if len(self._peeked) >= _PEEKS_RECALLED:
            self._peeked.clear()
        self._peeked.add(low)
        return row is None or row[: len(wanted)] == wanted, row

    def _cache(self, connection: Connection, position: int) -> Group:
        group = load(connection, self.schema, position)
        if self._cached.weight > self.schema.cached_rows:
            self._cached.thin_out()
            self._peeks = self.schema.is_peeked
        self._cached.add(group)
        return group

    def _open_group(self, position: int) -> Group:
        if self._open.weight > _UNWRITTEN_ROWS:
            self.write_out()
        group = self._open.find(position)
        if not group:
            group = load(self._tables.writer, self.schema, position)
            self._open.add(group)
            self._open.weight += 1 + group.count - group.weight  # it may yet be unpacked
        return group
