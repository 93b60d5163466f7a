"""A pack's seal: a checksum for each sector, parity to mend them, and the way to use both.

    | records | seal record | zeros | parity sectors | seal record | its length | pack header |

The records' sectors fill a grid row by row, and each column is one Reed-Solomon stripe, so
neighbouring sectors lie in different stripes. The parity sectors are the grid's last rows.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ...codecs import Bytes
from ..model import RECORD_HEADER_SIZE, Kind
from . import parity
from .records import PACK_HEADER_SIZE, Framing, Record

SECTOR = 4096
_MOST_ROWS = 100  # with 2% parity, two sectors of each stripe may go
_MOST_SHARDS = 255  # of a code over bytes
_BAND = 16  # columns coded in one call, which takes 6 MB of memory
_LARGEST = 1 << 31  # above the largest pack size and the record that overshoots it
_GEOMETRY = struct.Struct("<QII")
_FOOTER_SIZE = 4 + PACK_HEADER_SIZE

Reader = Callable[[int, int], bytes]
"""Returns a pack's bytes by offset and length: fewer at its end, and zeros where it can't read."""


def _ceil(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _checksum(sector: Bytes) -> int:
    return xxh3_64_intdigest(sector) & 0xFFFFFFFF


def _checksums(data: Bytes) -> list[int]:
    view = memoryview(data)
    return [_checksum(view[start : start + SECTOR]) for start in range(0, len(view), SECTOR)]


class Seal(NamedTuple):
    size: int
    """Of what it covers: the pack's header and records."""
    rows: int
    parity_rows: int
    checksums: tuple[int, ...] = ()
    """Of the covered sectors, the last padded with zeros, and then of the parity sectors."""

    @property
    def sectors(self) -> int:
        return _ceil(self.size, SECTOR)

    @property
    def columns(self) -> int:
        return _ceil(self.sectors, self.rows)

    @property
    def parity_offset(self) -> int:
        return _ceil(self.size + RECORD_HEADER_SIZE + 4 * len(self.checksums), SECTOR) * SECTOR

    @property
    def digest(self) -> int:
        """A signed number, never 0, that stands for the pack's content."""
        content = xxh3_64_intdigest(struct.pack(f"<{self.sectors}I", *self.checksums[: self.sectors]))
        return content - (1 << 63) or 1

    def covered(self, read: Reader, first: int, count: int) -> bytes:
        """Return `count` covered sectors, padded with zeros past the records' end."""
        start = first * SECTOR
        wanted = max(0, min(count * SECTOR, self.size - start))
        return read(start, wanted).ljust(count * SECTOR, b"\0")

    def is_sound(self, sector: int, data: Bytes) -> bool:
        return _checksum(data) == self.checksums[sector]

    def unsound(self, read: Reader) -> list[int]:
        """Return the covered sectors that fail their checksums."""
        return [
            sector
            for sector in range(self.sectors)
            if not self.is_sound(sector, self.covered(read, sector, 1))
        ]

    def mend(self, read: Reader, sector: int) -> bytes | None:
        """Return a covered sector as it was sealed, or None if its stripe has lost too many."""
        row, column = divmod(sector, self.columns)
        shards = {}
        for place in range(self.rows):
            number = place * self.columns + column
            data = self.covered(read, number, 1)
            if number >= self.sectors or self.is_sound(number, data):
                shards[place] = data
        for place in range(self.parity_rows):
            number = place * self.columns + column
            data = read(self.parity_offset + number * SECTOR, SECTOR)
            if self.is_sound(self.sectors + number, data):
                shards[self.rows + place] = data
        if len(shards) < self.rows:
            return None
        data = parity.decode(shards, self.rows, self.parity_rows)[row * SECTOR : (row + 1) * SECTOR]
        return data if self.is_sound(sector, data) else None


def plan(size: int, fraction: float) -> Seal:
    """Return the geometry that gives `size` bytes at least `fraction` of parity."""
    sectors = _ceil(size, SECTOR)
    rows = _ceil(sectors, _ceil(sectors, _MOST_ROWS))
    return Seal(size, rows, math.ceil(round(rows * fraction, 6)))


def make(framing: Framing, seal: Seal, read: Reader) -> tuple[Seal, bytes]:
    """Seal a pack with the geometry of `seal`. Return the whole seal, and all that follows the records."""
    checksums = [0] * (seal.rows * seal.columns)
    parity_rows: list[list[bytes]] = [[] for _ in range(seal.parity_rows)]
    for column in range(0, seal.columns, _BAND):
        width = min(_BAND, seal.columns - column)
        starts = range(column, seal.rows * seal.columns, seal.columns)
        shards = [seal.covered(read, start, width) for start in starts]
        for start, shard in zip(starts, shards, strict=True):
            checksums[start : start + width] = _checksums(shard)
        if seal.parity_rows:
            made = parity.encode(b"".join(shards), seal.rows, seal.parity_rows)
            for row, shard in zip(parity_rows, made, strict=True):
                row.append(shard)
    parity_data = b"".join(shard for row in parity_rows for shard in row)
    seal = seal._replace(checksums=(*checksums[: seal.sectors], *_checksums(parity_data)))

    table = struct.pack(f"<{len(seal.checksums)}I", *seal.checksums)
    record = Record(Kind.SEAL, _GEOMETRY.pack(seal.size, seal.rows, seal.parity_rows), table)
    front = (framing.frame(record, seal.size) + table).ljust(seal.parity_offset - seal.size, b"\0")
    back = framing.frame(record, seal.parity_offset + len(parity_data)) + table
    return seal, front + parity_data + back + len(back).to_bytes(4, "little") + framing.header


def find_at_end(framing: Framing, read: Reader, file_size: int) -> Seal | None:
    """Return a pack's seal from its second copy, reading nothing else."""
    footer = max(0, file_size - _FOOTER_SIZE)
    start = footer - int.from_bytes(read(footer, 4), "little")
    return _parse(framing.parse(memoryview(read(start, footer - start)), start)) if start > 0 else None


def find(framing: Framing, read: Reader, file_size: int) -> Seal | None:
    """Return a pack's seal from either of its copies, or None if it has none."""
    if seal := find_at_end(framing, read, file_size):
        return seal
    found = None
    for _, record in framing.scan(read(0, file_size)):
        found = _parse(record) or found
    return found


def _parse(record: Record | None) -> Seal | None:
    if not record or record.kind != Kind.SEAL:
        return None
    seal = Seal(*_GEOMETRY.unpack(record.tag))
    if not 0 < seal.size <= _LARGEST or not seal.rows or seal.rows + seal.parity_rows > _MOST_SHARDS:
        return None
    count = seal.sectors + seal.parity_rows * seal.columns
    if len(record.payload) != 4 * count:
        return None
    return seal._replace(checksums=struct.unpack(f"<{count}I", record.payload))
