"""Groups: the runs of neighbouring rows in which the index is stored, read and checked.

Every row has a position, a number that orders all rows of all tables. A group holds the rows from its
`low` position up to its `high` one, and its checksum covers both. The groups leave no position out, so
a look-up that finds no row is checked as well as one that does.
"""

from __future__ import annotations

import bisect
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ..format import tables
from .database import Connection, IndexDamaged

POSITION_BITS = 128
"""Within a table. The table's number comes above them."""

_KEY_SIZE = POSITION_BITS // 8 + 1
_CHECKSUM_SIZE = 8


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

    @property
    def start(self) -> int:
        return self.number << POSITION_BITS

    @property
    def end(self) -> int:
        return self.number + 1 << POSITION_BITS


class Group:
    __slots__ = ("_ordered", "high", "is_changed", "low", "rows", "schema")

    def __init__(self, schema: Schema, low: int, high: int, rows: dict[Any, Any], is_changed: bool) -> None:
        self.schema = schema
        self.low = low
        self.high = high
        self.rows = rows
        self.is_changed = is_changed
        self._ordered: tuple[list[int], list[Any]] | None = None

    def touch(self) -> None:
        self.is_changed, self._ordered = True, None

    def between(self, low: int, high: int) -> list[Any]:
        """Return the rows from one position up to another, in order."""
        positions, keys = self._order()
        first, end = bisect.bisect_left(positions, low), bisect.bisect_left(positions, high)
        return [self.rows[key] for key in keys[first:end]]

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
            Group(self.schema, low, high, {key: self.rows[key] for key in keys[first:end]}, is_changed=True)
            for low, high, first, end in zip(
                lows, [*lows[1:], self.high], cuts, [*cuts[1:], len(keys)], strict=True
            )
        ]

    def encode(self) -> tuple[bytes, bytes]:
        low, high = stored_key(self.low), stored_key(self.high)
        body = b"%c%b%b" % (len(high), high, tables.pack(self.schema.kinds, sorted(self.rows.values())))
        return low, xxh3_64_digest(body, xxh3_64_intdigest(low)) + body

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


def load(connection: Connection, schema: Schema, position: int) -> Group:
    """Return the group that covers a position, or raise IndexDamaged."""
    low, data = connection.find(stored_key(position))
    if not isinstance(low, bytes) or not isinstance(data, bytes):
        raise IndexDamaged("a group of rows is missing")
    body = data[_CHECKSUM_SIZE:]
    if xxh3_64_digest(body, xxh3_64_intdigest(low)) != data[:_CHECKSUM_SIZE]:
        raise IndexDamaged("a group of rows fails its checksum")
    first, high = _position(low), _position(body[1 : 1 + body[0]])
    if not first <= position < high:
        raise IndexDamaged("a group of rows is missing")
    rows, _ = tables.unpack(schema.kinds, body, 1 + body[0], schema.row)
    keys = map(operator.itemgetter(*range(schema.key_columns)), rows)
    return Group(schema, first, high, dict(zip(keys, rows, strict=True)), is_changed=False)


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
        self.weight += 1 + len(group.rows)

    def thin_out(self) -> None:
        """Drop every other group. One that is in demand soon comes back."""
        kept = self._groups[self.weight % 2 :: 2]
        self._groups, self._lows = kept, [group.low for group in kept]
        self.weight = sum([1 + len(group.rows) for group in kept])
