"""The payload of a note: compressed frames and, in a journal entry or checkpoint part, tables of changes.

Tables are stored by column, and numbers as differences split into byte planes, which puts like
beside like: a small file's metadata then compresses to about 30 bytes.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence

from ... import codecs
from ...codecs import Bytes
from ...errors import Damaged
from ..model import Changes, Inode, Kind
from .records import Record, note_tag

_FRAME_SIZE = 1 << 20
_FRAME = struct.Struct("<II")
_COUNTS = struct.Struct("<Q6I")
_U64 = (1 << 64) - 1
_SIGN = 1 << 63
_INODE_NUMBERS = 12


def make_note(
    kind: Kind, number: int, content: bytes, part: int = 0, last: bool = True, dense: bool = False
) -> Record:
    """Return a note's record. `dense` is for text that no commit waits for."""
    codec = codecs.get("ppm" if dense else "lzss")
    frames = []
    for start in range(0, len(content), _FRAME_SIZE):
        plain = content[start : start + _FRAME_SIZE]
        payload = codec.encode_within(plain, len(plain) - 1) or plain
        frames.append(_FRAME.pack(len(plain), len(payload)) + payload)
    return Record(kind, note_tag(number, part, last), b"".join(frames), codec.id)


def note_content(record: Record) -> bytes:
    reader = _Reader(record.payload)
    pieces = []
    try:
        codec = codecs.by_id(record.codec)
        while reader.left:
            size, length = _FRAME.unpack(reader.take(_FRAME.size))
            if size > _FRAME_SIZE:
                raise Damaged("a metadata record has a malformed frame")
            payload = reader.take(length)
            pieces.append(payload if length == size else codec.decode(payload, size))
    except codecs.CodecError as error:
        raise Damaged(f"a metadata record does not decode: {error}") from None
    return b"".join(pieces)


def encode(changes: Changes) -> bytes:
    names = [(parent, ino, name) for parent, held in changes.names.items() for name, ino in held.items()]
    xattrs = [
        (ino, int(value is not None), name, value or b"")
        for ino, held in changes.xattrs.items()
        for name, value in held.items()
    ]
    extents = [(ino, number, key) for ino, held in changes.extents.items() for number, key in held.items()]
    cuts, inodes = list(changes.cuts.items()), [inode[:13] for inode in changes.inodes.values()]
    out = [_COUNTS.pack(changes.next_ino, *map(len, (cuts, changes.gone, inodes, names, xattrs, extents)))]
    for table in (cuts, [(ino,) for ino in sorted(changes.gone)], inodes, names, xattrs):
        for column in zip(*table, strict=True):
            out.append(_strings(column) if isinstance(column[0], bytes) else _numbers(column))
    if extents:
        inos, numbers, keys = zip(*extents, strict=True)
        out += (_numbers(inos), _numbers(numbers), struct.pack(f"<{len(keys)}q", *keys))
    return b"".join(out)


def decode(content: bytes) -> Changes:
    """Return the changes that `encode` wrote, or raise Damaged."""
    reader = _Reader(content)
    next_ino, cuts, gone, inodes, names, xattrs, extents = _COUNTS.unpack(reader.take(_COUNTS.size))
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
    by_inode: dict[int, dict[int, int]] = {}
    for ino, number, key in zip(
        owners, numbers, struct.unpack(f"<{extents}q", reader.take(8 * extents)), strict=True
    ):
        by_inode.setdefault(ino, {})[number] = key
    changes.extents = by_inode
    return changes


def _numbers(values: Sequence[int]) -> bytes:
    # Zigzag folds the sign of each 64-bit difference into its low bit.
    steps = [(value - before) & _U64 for before, value in zip((0, *values), values, strict=False)]
    folded = [(step << 1 & _U64) ^ _U64 if step & _SIGN else step << 1 for step in steps]
    width = max(1, (max(folded).bit_length() + 7) // 8)
    whole = struct.pack(f"<{len(folded)}Q", *folded)
    return bytes([width]) + b"".join([whole[plane::8] for plane in range(width)])


def _strings(values: Sequence[bytes]) -> bytes:
    """Names end in NUL, which costs less than a length; strings that hold one have their lengths first."""
    joined = b"".join(values)
    if b"\0" in joined:
        return b"\1" + _numbers([len(value) for value in values]) + joined
    return b"\0" + b"\0".join(values) + b"\0"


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
