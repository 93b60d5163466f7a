"""The index's tables. They can be rebuilt from the packs, so a change here needs only a new `database.LAYOUT`."""

from __future__ import annotations

from typing import NamedTuple

from ..format.changes import INODE_KINDS, OLD_KINDS
from ..model import BlockRef, Inode, Note, PackState, Snapshot, Tally, Usage, name_position
from .groups import POSITION_BITS, Schema

END = 1 << POSITION_BITS
_SIGN = 1 << 63

MANY_DEPENDANTS, FEW_DEPENDANTS = 16, 8
"""A base is crowded once it has many, and then gets a spare, which it keeps until it has few."""
_REVIEWED_FROM = 4  # dependants; a smaller family can't gain from another base


class BlockRow(NamedTuple):
    """A `BlockRef`, and more. A block that no file uses keeps its row until its pack goes: it may come again."""

    key: int
    pack: int = 0
    offset: int = 0
    length: int = 0
    size: int = 0
    codec: int = 0
    dictionary: int = 0
    written: int = 0
    base: int = 0
    second_base: int = 0
    uses: int = 0
    """By files."""
    dependants: int = 0
    """The blocks that files use, and that name it as a base."""
    tried: int = 0
    reviewed: int = 0
    """Its `family` when the recompressor last weighed that."""
    sketch: bytes = b""

    @property
    def is_live(self) -> bool:
        return self.uses > 0 or self.dependants > 0

    @property
    def family(self) -> int:
        """How many dependants it has, negative if it is an orphan: a base that no file uses."""
        return self.dependants if self.uses > 0 else -self.dependants

    @property
    def needs_review(self) -> bool:
        """Whether its family has grown by half, or it has become an orphan, or as one has lost a fifth of them."""
        if self.dependants >= max(_REVIEWED_FROM, 1.5 * abs(self.reviewed)):
            return True
        return self.family < 0 and (self.reviewed >= 0 or 5 * self.dependants <= 4 * -self.reviewed)

    @property
    def held_bases(self) -> tuple[int, ...]:
        return self.ref().bases if self.base and self.uses > 0 else ()

    def ref(self) -> BlockRef:
        return BlockRef._make(self[:_REF_COLUMNS])


_REF_COLUMNS = len(BlockRef._fields)


def pair(first: int, second: int = 0) -> int:
    """Return the position of a key of one or two numbers, neither negative."""
    return first << 64 | second


def _by_number(key: tuple[int, int]) -> int:
    return key[0] << 64 | key[1]


def _by_name(key: tuple[int, bytes]) -> int:
    return key[0] << 64 | name_position(key[1])


def block_position(key: int) -> int:
    return key + _SIGN << 64


def note_position(key: tuple[int, int, int, int]) -> int:
    kind, number, part, pack = key
    return kind << 120 | number << 56 | part << 32 | pack


FACTS = Schema(1, "ns", tuple, 1, pair, 4)
"""One row: 0, and the `Facts` in JSON."""

# What the journal says.
INODES = Schema(2, INODE_KINDS, Inode, 1, pair, 80, 50_000, is_peeked=True)
NAMES = Schema(3, "nsn", tuple, 2, _by_name, 96, 100_000)
"""(directory, name, inode)"""
XATTRS = Schema(4, "nsns", tuple, 2, _by_name, 16, 1024)
"""(inode, name, 1, value)"""
EXTENTS = Schema(5, "nnns", tuple, 2, _by_number, 96, 100_000, is_peeked=True)
"""(inode, block number, key, patches)"""
ORPHANS = Schema(6, "n", tuple, 1, pair, 128)
"""The inodes that have no name."""

# What snapshots keep. A row's versions share its position.
SNAPSHOTS = Schema(20, "nnnns", Snapshot, 1, pair, 64, 100_000)
OLD_INODES = Schema(21, OLD_KINDS[0], tuple, 2, lambda key: pair(key[0]), 64)
OLD_NAMES = Schema(22, OLD_KINDS[1], tuple, 3, _by_name, 96)
OLD_XATTRS = Schema(23, OLD_KINDS[2], tuple, 3, _by_name, 16, 1024)
OLD_EXTENTS = Schema(24, OLD_KINDS[3], tuple, 3, _by_number, 96)

# What lies where.
BLOCKS = Schema(
    7, "n" * (len(BlockRow._fields) - 1) + "s", BlockRow, 1, block_position, 48, 100_000, is_scattered=True
)
NOTES = Schema(8, "n" * len(Note._fields), Note, 4, note_position, 128)
PACKS = Schema(9, "n" * len(PackState._fields), PackState, 1, pair, 48, 200_000)
TALLIES = Schema(10, "nnnnn", Tally, 2, _by_number, 64)
CROWDED = Schema(13, "n", tuple, 1, block_position, 128)
"""The keys of the bases that have many dependants."""

# Hints for the recompressor.
AGENDA = Schema(11, "nnn", tuple, 1, pair, 128, 50_000)
"""(bucket, when it is due in milliseconds, gain)"""
USAGE = Schema(12, "nnnn", Usage, 1, pair, 128)
