"""Groups: the runs of neighbouring rows in which the index is stored, read and checked.

Every row has a position, a number that orders all rows of all tables. A group holds the rows from its
`low` position up to its `high` one, and its checksum covers both. The groups leave no position out, so
a look-up that finds no row is checked as well as one that does.
"""

from __future__ import annotations

import bisect
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ..format import tables
from .database import CHECKSUM_SIZE, Connection, IndexDamaged

POSITION_BITS = 128
"""Within a table. The table's number comes above them."""

_KEY_SIZE = POSITION_BITS // 8 + 1
_PACKED_IN_A_ROW = 16  # packed rows that count as one, so that the cache holds those of a million blocks
_MOST_OVER_PACKED = 4  # changed rows, past which it is quicker to unpack the rest


class Schema(NamedTuple):
    number: int
    kinds: str
    """Of its columns, as `format.tables` has them."""
    row: type
    key_columns: int
    """A row's key is its first column, or a tuple of its first few."""
    position: Callable[[Any], int]
    """From a key. Two keys may share one."""
    group_rows: int
    """The most in a stored group. More of them store shorter, and make a look-up slower."""
    cached_rows: int = 8192
    is_scattered: bool = False
    """Whether its key is one random number, so that a row's neighbours are seldom wanted with it."""
    is_peeked: bool = False
    """Whether `peek` can usually find a row: the key's first number is enough, or the first row with it is wanted."""

    @property
    def start(self) -> int:
        return self.number << POSITION_BITS

    @property
    def end(self) -> int:
        return self.number + 1 << POSITION_BITS


class Group:
    """Its rows may stay packed: unpacking them all for the sake of one would be most of a large store's work."""

    __slots__ = ("_ordered", "_packed", "_rows", "count", "high", "is_changed", "low", "schema")

    def __init__(
        self, schema: Schema, low: int, high: int, rows: dict[Any, Any], is_changed: bool, packed: bytes = b""
    ) -> None:
        self.schema = schema
        self.low = low
        self.high = high
        self._packed = packed
        self._rows = rows
        """They lie over those that are packed."""
        self.count = tables.count(packed) if packed else len(rows)
        self.is_changed = is_changed
        self._ordered: tuple[list[int], list[Any]] | None = None

    @property
    def rows(self) -> Mapping[Any, Any]:
        return self._unpacked()

    @property
    def weight(self) -> int:
        """About as many rows as would take its memory."""
        return 1 + (self.count // _PACKED_IN_A_ROW if self._packed else self.count)

    def get(self, key: Any) -> Any:
        packed = self._packed  # first, since another thread may unpack it
        row = self._rows.get(key)
        return tables.find(self.schema.kinds, packed, key, self.schema.row) if packed and not row else row

    def put(self, key: Any, row: Any) -> Any:
        """Add or replace a row, and return the one that it replaces."""
        if self._packed and len(self._rows) >= _MOST_OVER_PACKED:
            self._unpacked()
        old = self.get(key) if self._packed else self._rows.get(key)
        if row != old:
            self._rows[key] = row
            self.count += old is None
            self.is_changed, self._ordered = True, None
        return old

    def remove(self, key: Any) -> Any:
        if old := self._unpacked().pop(key, None):
            self.count -= 1
            self.is_changed, self._ordered = True, None
        return old

    def joined(self, following: Group) -> Group:
        return Group(self.schema, self.low, following.high, {**self.rows, **following.rows}, is_changed=True)

    def between(self, low: int, high: int) -> list[Any]:
        """Return the rows from one position up to another, in order."""
        positions, keys = self._order()
        first, end = bisect.bisect_left(positions, low), bisect.bisect_left(positions, high)
        return [self._rows[key] for key in keys[first:end]]

    def split(self) -> list[Group]:
        """Return groups of even size that hold these rows, none larger than the schema allows."""
        positions, keys = self._order()
        count = -(-len(keys) // self.schema.group_rows)
        # Rows that share a position stay together.
        cuts = sorted(
            {bisect.bisect_left(positions, positions[len(keys) * n // count]) for n in range(count)}
        )
        lows = [self.low, *[positions[cut] for cut in cuts[1:]]]
        return [
            Group(self.schema, low, high, {key: self._rows[key] for key in keys[first:end]}, is_changed=True)
            for low, high, first, end in zip(
                lows, [*lows[1:], self.high], cuts, [*cuts[1:], len(keys)], strict=True
            )
        ]

    def encode(self) -> tuple[bytes, bytes]:
        low, high = stored_key(self.low), stored_key(self.high)
        kinds, rows = self.schema.kinds, sorted(self._rows.values())
        packed = tables.merge(kinds, self._packed, rows) if self._packed else tables.pack(kinds, rows)
        body = b"%c%b%b" % (len(high), high, packed)
        return low, xxh3_64_digest(body, xxh3_64_intdigest(low)) + body

    def _unpacked(self) -> dict[Any, Any]:
        if packed := self._packed:
            self._rows, self._packed = _unpack(self.schema, packed) | self._rows, b""
        return self._rows

    def _order(self) -> tuple[list[int], list[Any]]:
        if not self._ordered:
            start, position = self.schema.start, self.schema.position
            pairs = sorted([(start + position(key), key) for key in self.rows])
            self._ordered = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        return self._ordered


def stored_key(position: int) -> bytes:
    return position.to_bytes(_KEY_SIZE, "big").rstrip(b"\0")


def _position(key: bytes) -> int:
    return int.from_bytes(key.ljust(_KEY_SIZE, b"\0"), "big")


def check(low: object, data: object) -> None:
    """Raise IndexDamaged unless a stored key and value are a sound group's."""
    if not isinstance(low, bytes) or not isinstance(data, bytes):
        raise IndexDamaged("a group of rows is missing")
    if xxh3_64_digest(data[CHECKSUM_SIZE:], xxh3_64_intdigest(low)) != data[:CHECKSUM_SIZE]:
        raise IndexDamaged("a group of rows fails its checksum")


def load(connection: Connection, schema: Schema, position: int) -> Group:
    """Return the group that covers a position, or raise IndexDamaged."""
    low, high, packed = _fetch(connection, position)
    if schema.is_scattered:
        return Group(schema, low, high, {}, is_changed=False, packed=packed)
    return Group(schema, low, high, _unpack(schema, packed), is_changed=False)


def peek(connection: Connection, schema: Schema, position: int, number: int) -> tuple[int, Any]:
    """Return where the group at a position starts, and its first row that starts with `number`, if it has one."""
    low, _, packed = _fetch(connection, position)
    return low, tables.find(schema.kinds, packed, number, schema.row)


def _fetch(connection: Connection, position: int) -> tuple[int, int, bytes]:
    low, data = connection.find(stored_key(position))
    check(low, data)
    body = data[CHECKSUM_SIZE:]
    first, high = _position(low), _position(body[1 : 1 + body[0]])
    if not first <= position < high:
        raise IndexDamaged("a group of rows is missing")
    return first, high, body[1 + body[0] :]


def _unpack(schema: Schema, packed: bytes) -> dict[Any, Any]:
    rows, _ = tables.unpack(schema.kinds, packed, 0, schema.row)
    return dict(zip(map(operator.itemgetter(*range(schema.key_columns)), rows), rows, strict=True))


class GroupCache:
    """Some groups of one table, by position. `find` needs no lock, and the rest need the same one."""

    def __init__(self) -> None:
        self._lows: list[int] = []
        self._groups: list[Group] = []
        self.weight = 0
        """About how many rows have been put here since it was last emptied."""

    def __iter__(self) -> Iterator[Group]:
        return iter(self._groups[:])

    def find(self, position: int) -> Group | None:
        try:
            group = self._groups[bisect.bisect_right(self._lows, position) - 1]
        except IndexError:
            return None
        return group if group.low <= position < group.high else None

    def put(self, low: int, high: int, groups: list[Group]) -> None:
        """Replace the groups that start from one position up to another."""
        span = slice(bisect.bisect_left(self._lows, low), bisect.bisect_left(self._lows, high))
        self._groups[span] = groups
        self._lows[span] = [group.low for group in groups]

    def add(self, group: Group) -> None:
        self.put(group.low, group.high, [group])
        self.weight += group.weight

    def thin_out(self) -> None:
        """Drop every other group. One that is in demand soon comes back."""
        kept = self._groups[self.weight % 2 :: 2]
        self._groups, self._lows = kept, [group.low for group in kept]
        self.weight = sum([group.weight for group in kept])
