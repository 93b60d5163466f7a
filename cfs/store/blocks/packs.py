"""Reading packs: checked records, served from parity where the disk's bytes are damaged."""

from __future__ import annotations

import errno
import functools
import logging
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import CfsError, Damaged
from ..backend.folder import Folder, pack_name
from ..format import seal
from ..format.records import (
    FORMAT_VERSION,
    PACK_HEADER_SIZE,
    Framing,
    Identity,
    Record,
    framing,
    parse_pack_header,
)
from ..format.seal import SECTOR, Seal
from ..model import Kind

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
        return (found for found in self.framing.scan(self.data, start) if found[1].kind != Kind.SEAL)

    def restored(self) -> bytes | None:
        """Return the pack's file as it was sealed, if that can be known."""
        if not self.seal or self.lost:
            return None
        data = bytes(memoryview(self.data)[: self.seal.size])
        return data + seal.trailer(self.framing, self.seal, _reader_of(data))


def _reader_of(data: bytes) -> seal.Reader:
    return lambda offset, length: data[offset : offset + length]


def read_what_is_left(disk: Folder, number: int, offset: int, length: int) -> bytes:
    """Read a range, with zeros for sectors that the disk refuses: their checksums then fail."""
    try:
        return disk.read(number, offset, length)
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
            raise
    boundary = (offset + length // 2) // SECTOR * SECTOR
    if boundary <= offset:
        boundary += SECTOR
    if boundary >= offset + length:
        return bytes(length)
    front = read_what_is_left(disk, number, offset, boundary - offset)
    return front + read_what_is_left(disk, number, boundary, offset + length - boundary)


def identity_of(disk: Folder, number: int) -> Identity | None:
    """Return what a pack's header, or the copy at its end, says. Raise if this release can't read it."""
    for offset in (0, max(0, disk.size(number) - PACK_HEADER_SIZE)):
        if found := parse_pack_header(read_what_is_left(disk, number, offset, PACK_HEADER_SIZE)):
            identity, own_number = found
            if identity.version != FORMAT_VERSION:
                raise CfsError(
                    f"{pack_name(number)} has format version {identity.version}, and this cfs reads only "
                    f"version {FORMAT_VERSION}; install a newer cfs"
                )
            if own_number != number:
                raise CfsError(f"{pack_name(number)} was renamed; call it {pack_name(own_number)} again")
            return identity
    return None


class Packs:
    def __init__(self, disk: Folder, identity: Identity) -> None:
        self.disk = disk
        self.identity = identity
        self._reported: set[tuple[int, int]] = set()
        # By the file's size too, since a pack with no seal may be growing. Looking for a lost seal reads it all.
        self._seal_of = functools.lru_cache(_KEPT_SEALS)(
            lambda number, size: seal.find(self.framing(number), self.reader(number), size)
        )

    def framing(self, number: int) -> Framing:
        return framing(self.identity, number)

    def reader(self, number: int) -> seal.Reader:
        return functools.partial(read_what_is_left, self.disk, number)

    def read(self, number: int, offset: int, length: int, *, mend: bool = True) -> Record:
        """Return the record at a place, or raise Damaged."""
        frames = self.framing(number)
        try:
            if length > _USUAL_RECORD:
                length = min(length, self.disk.size(number))
            record = frames.parse(memoryview(read_what_is_left(self.disk, number, offset, length)), offset)
            if not record and mend:
                record = frames.parse(self._mended(number, offset, length), offset)
        except FileNotFoundError:
            raise Damaged(f"{pack_name(number)} is missing") from None
        if not record:
            raise Damaged(f"{pack_name(number)} is damaged at byte {offset}")
        return record

    def read_adjacent(self, number: int, offset: int, lengths: list[int]) -> list[Record]:
        """Return records that lie end to end, with one read unless they are damaged."""
        frames, records, start = self.framing(number), [], 0
        try:
            data = memoryview(self.disk.read(number, offset, min(sum(lengths), _USUAL_RECORD)))
        except OSError:
            data = memoryview(b"")
        for length in lengths:
            record = frames.parse(data[start : start + length], offset + start)
            records.append(record or self.read(number, offset + start, length))
            start += length
        return records

    def survey(self, number: int) -> Survey:
        frames = self.framing(number)
        raw = read_what_is_left(self.disk, number, 0, self.disk.size(number))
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
                    log.warning(
                        "%s is damaged at byte %d and was read from parity; run cfs fsck --repair",
                        pack_name(number),
                        sector * SECTOR,
                    )
            sectors.append(content)
        return memoryview(b"".join(sectors))[offset % SECTOR :]
