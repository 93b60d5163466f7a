"""Reading packs: checked records, served from parity where the disk's bytes are damaged."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...errors import Damaged, Unreachable
from ...text import quoted
from ..backend.folder import pack_name
from ..backend.interface import Backend
from ..format import record_table, seal
from ..format.records import (
    FORMAT_VERSION,
    OPENING_SIZE,
    PACK_HEADER_SIZE,
    Framing,
    Identity,
    Record,
    framing,
    place_of,
)
from ..format.seal import SECTOR, Seal
from ..model import BlockRef, Kind, Note, PackState, Role
from .headers import header_of, read_what_is_left, require_known_flags

log = logging.getLogger(__name__)

_USUAL_RECORD = 8 << 20  # a longer one is checked against its pack's size before memory is taken for it
_KEPT_SEALS = 64  # each takes about 1% of its pack's size


class Survey(NamedTuple):
    """A whole pack, read and mended as far as its parity goes."""

    framing: Framing
    raw: bytes
    seal: Seal | None
    data: bytes | bytearray
    """`raw` with the mended sectors put right."""
    mended: list[int]
    lost: list[int]
    """Sectors, like `mended`."""

    @property
    def size(self) -> int:
        """Up to the end of its records. A crash may have left a new pack without even its header."""
        return self.seal.size if self.seal else max(len(self.raw), PACK_HEADER_SIZE)

    def records(self, start: int = PACK_HEADER_SIZE) -> Iterator[tuple[int, Record]]:
        """Yield the blocks and notes, each after its offset."""
        return (found for found in self.framing.scan(self.data, start) if found[1].kind < Kind.SEAL)

    def places(self) -> list[BlockRef | Note]:
        return [place_of(record, self.framing.number, offset) for offset, record in self.records()]

    def state(self) -> PackState:
        frames, digest = self.framing, self.seal.digest if self.seal else 0
        if frames.version == 1:
            return PackState(frames.number, Role.MIXED, self.size, digest, PACK_HEADER_SIZE)
        flags = frames.flags(self.data)
        table = _table_at_end(frames, _reader_of(self.data), self.size) if self.seal else None
        overhead = min(self.size, OPENING_SIZE + (table.length if table else 0))
        return PackState(frames.number, flags.role if flags else Role.MIXED, self.size, digest, overhead)

    def has_gaps(self) -> bool:
        """Say whether some of its bytes are in no whole record."""
        whole = sum(record.length for _, record in self.framing.scan(self.data) if record.kind != Kind.SEAL)
        return PACK_HEADER_SIZE + whole != self.size

    def restored(self) -> bytes | None:
        """Return the pack's file as it was sealed, if that can be known."""
        if not self.seal or self.lost:
            return None
        data = bytes(memoryview(self.data)[: self.seal.size])
        return data + seal.make(self.framing, self.seal, _reader_of(data))[1]


class Listing(NamedTuple):
    """What a sealed pack's table says of it."""

    state: PackState
    places: list[BlockRef | Note]


def _reader_of(data: bytes | bytearray) -> seal.Reader:
    return lambda offset, length: bytes(data[offset : offset + length])


def _table_at_end(frames: Framing, read: seal.Reader, size: int) -> Record | None:
    field = record_table.LENGTH_SIZE
    start = size - int.from_bytes(read(max(0, size - field), field), "little")
    record = frames.parse(memoryview(read(start, size - start)), start) if start >= OPENING_SIZE else None
    return record if record and record.kind == Kind.TABLE else None


class Packs:
    def __init__(self, disk: Backend, identity: Identity) -> None:
        self.disk = disk
        self.identity = identity
        self._reported: set[tuple[int, int]] = set()
        self._subscribers: list[Callable[[str], None]] = []
        # By the file's size too, since a pack with no seal may be growing. Looking for a lost seal reads it all.
        self._seal_of = functools.lru_cache(_KEPT_SEALS)(
            lambda number, size: seal.find(self.framing(number), self.reader(number), size)
        )

    def subscribe(self, listener: Callable[[str], None]) -> None:
        """Have `listener` told of damage that parity has made up for, which no reader sees."""
        self._subscribers.append(listener)

    def framing(self, number: int) -> Framing:
        """Return a pack's framing, which depends on the version of the format that it was written in."""
        if header := header_of(self.disk, number):
            return framing(self.identity, number, header.version)
        old = framing(self.identity, number, 1)
        has_old_records = any(old.scan(self.reader(number)(0, self.disk.size(number))))
        return old if has_old_records else framing(self.identity, number, FORMAT_VERSION)

    def reader(self, number: int) -> seal.Reader:
        return functools.partial(read_what_is_left, self.disk, number)

    def read(self, number: int, offset: int, length: int, *, mend: bool = True) -> Record:
        """Return the record at a place, or raise Damaged."""
        try:
            if length > _USUAL_RECORD:
                length = min(length, self.disk.size(number))
            record = self._parse(
                number, memoryview(read_what_is_left(self.disk, number, offset, length)), offset
            )
            if not record and self.disk.fetch_again(number, offset, length):
                return self.read(number, offset, length, mend=mend)
            if not record and mend:
                record = self._parse(number, self._mended(number, offset, length), offset)
        except FileNotFoundError:
            raise Damaged(f"{pack_name(number)} is missing") from None
        if not record:
            raise Damaged(f"{pack_name(number)} is damaged at byte {offset}")
        return record

    def read_adjacent(self, number: int, offset: int, lengths: list[int]) -> list[Record]:
        """Return records that lie end to end, with one read unless they are damaged."""
        records, start = [], 0
        try:
            data = memoryview(self.disk.read(number, offset, min(sum(lengths), _USUAL_RECORD)))
        except Unreachable:
            raise
        except OSError:
            data = memoryview(b"")
        for length in lengths:
            record = self._parse(number, data[start : start + length], offset + start)
            records.append(record or self.read(number, offset + start, length))
            start += length
        return records

    def listing(self, number: int) -> Listing | None:
        """Return a sealed pack's records without reading them, unless it has no table or its ends are damaged."""
        frames, read = framing(self.identity, number, FORMAT_VERSION), self.reader(number)
        found = seal.find_at_end(frames, read, self.disk.size(number))
        flags = frames.flags(read(0, OPENING_SIZE))
        table = _table_at_end(frames, read, found.size) if found else None
        if not (found and flags and table):
            return None
        require_known_flags(number, flags)
        state = PackState(number, flags.role, found.size, found.digest, OPENING_SIZE + table.length)
        return Listing(state, record_table.decode(table, number))

    def survey(self, number: int) -> Survey:
        frames = self.framing(number)
        raw = read_what_is_left(self.disk, number, 0, self.disk.size(number))
        require_known_flags(number, frames.flags(raw))
        read = _reader_of(raw)
        found = seal.find(frames, read, len(raw))
        unsound = found.unsound(read) if found else []
        if not found or not unsound:
            return Survey(frames, raw, found, raw, [], [])
        data = bytearray(raw.ljust(found.size, b"\0"))
        mended: list[int] = []
        lost: list[int] = []
        for sector in unsound:
            if content := found.mend(read, sector):
                start = sector * SECTOR
                data[start : min(start + SECTOR, found.size)] = content[: found.size - start]
            (mended if content else lost).append(sector)
        return Survey(frames, raw, found, data, mended, lost)

    def _parse(self, number: int, data: memoryview, offset: int) -> Record | None:
        # Trying both versions spares reading the pack's header. A record can pass for only one.
        record = framing(self.identity, number, FORMAT_VERSION).parse(data, offset)
        return record or framing(self.identity, number, 1).parse(data, offset)

    def _mended(self, number: int, offset: int, length: int) -> memoryview:
        read = self.reader(number)
        found = self._seal_of(number, self.disk.size(number))
        if not found or not 0 <= offset < offset + length <= found.size:
            return memoryview(b"")
        sectors = []
        for sector in range(offset // SECTOR, (offset + length - 1) // SECTOR + 1):
            content = found.covered(read, sector, 1)
            if not found.is_sound(sector, content):
                content = found.mend(read, sector) or b""
                if not content:
                    return memoryview(b"")
                if (number, sector) not in self._reported:
                    self._reported.add((number, sector))
                    for listener in self._subscribers:
                        listener(f"{pack_name(number)} is damaged, and was read from parity")
                    log.warning(
                        "%s is damaged at byte %d and was read from parity; unmount, and run: cfs fsck --repair %s",
                        pack_name(number),
                        sector * SECTOR,
                        quoted(self.disk.store),
                    )
            sectors.append(content)
        return memoryview(b"".join(sectors))[offset % SECTOR :]
