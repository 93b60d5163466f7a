"""Reading journal entries and checkpoint parts as format 1 laid them out."""

from __future__ import annotations

import itertools
import struct

from ...codecs import Bytes
from ...errors import Damaged
from ..model import Changes, Inode

_COUNTS = struct.Struct("<Q6I")
_U64 = (1 << 64) - 1
_SIGN = 1 << 63
_INODE_NUMBERS = 12  # the columns before the link target


def decode(content: bytes) -> Changes:
    """Return the changes in a note's content, or raise Damaged."""
    reader = _Reader(content)
    next_ino, cuts, gone, inodes, names, xattrs, extents = _COUNTS.unpack(reader.take(_COUNTS.size))
    if next_ino >= _SIGN:
        raise Damaged("a metadata record has an impossible inode number")
    changes = Changes(next_ino)
    changes.cuts = dict(zip(reader.numbers(cuts), reader.numbers(cuts), strict=True))
    changes.gone = set(reader.numbers(gone))
    columns = [reader.numbers(inodes) for _ in range(_INODE_NUMBERS)]
    changes.inodes = {row[0]: Inode(*row) for row in zip(*columns, reader.strings(inodes), strict=True)}
    for parent, ino, name in zip(
        reader.numbers(names), reader.numbers(names), reader.strings(names), strict=True
    ):
        changes.names.setdefault(parent, {})[name] = ino
    owners, present = reader.numbers(xattrs), reader.numbers(xattrs)
    for ino, kept, name, value in zip(
        owners, present, reader.strings(xattrs), reader.strings(xattrs), strict=True
    ):
        changes.xattrs.setdefault(ino, {})[name] = value if kept else None
    owners, numbers = reader.numbers(extents), reader.numbers(extents)
    keys = struct.unpack(f"<{extents}q", reader.take(8 * extents))
    for ino, number, key in zip(owners, numbers, keys, strict=True):
        changes.extents.setdefault(ino, {})[number] = key
    return changes


class _Reader:
    """Every count is checked against the bytes that are left before anything is allocated for it."""

    def __init__(self, data: Bytes) -> None:
        self._data = bytes(data)
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self.left:
            raise Damaged("a metadata record ends early")
        self._at += count
        return self._data[self._at - count : self._at]

    def numbers(self, count: int) -> list[int]:
        if not count:
            return []
        width = self.take(1)[0]
        if not 1 <= width <= 8:
            raise Damaged("a metadata record has a malformed column")
        planes = [self.take(count) for _ in range(width)]
        whole = bytearray(8 * count)
        for place, plane in enumerate(planes):
            whole[place::8] = plane
        steps = [folded >> 1 ^ -(folded & 1) for folded in struct.unpack(f"<{count}Q", whole)]
        return [((total + _SIGN) & _U64) - _SIGN for total in itertools.accumulate(steps)]

    def strings(self, count: int) -> list[bytes]:
        if not count:
            return []
        if self.take(1) != b"\0":
            return [self.take(length) for length in self.numbers(count)]
        *values, rest = self._data[self._at :].split(b"\0", count)
        if len(values) < count:
            raise Damaged("a metadata record ends early")
        self._at = len(self._data) - len(rest)
        return values
