"""The bytes of a pack's header and of its records."""

from __future__ import annotations

import functools
import struct
from collections.abc import Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from ...codecs import MAX_INPUT, Bytes
from ..model import RECORD_HEADER_SIZE, BlockRef, Kind, Note, Role

FORMAT_VERSION = 2
MAX_PAYLOAD = (1 << 28) - 1
MAX_PROBE = 3
MAX_DICTIONARY_ID = 0xFFFF

_MAGIC = b"cfs pack"
_PACK_FIELDS = struct.Struct("<8sII16sI")
PACK_HEADER_SIZE = _PACK_FIELDS.size + 4

_GUARD = struct.Struct("<2sI")
_FIELDS = struct.Struct("<QH16s")
_KEY = struct.Struct("<q")
# A block's length leaves its top two bits free. They count the bases' keys before the payload, or mark a spare.
_BLOCK_LENGTH_BITS, _SPARE = 26, 3
_NOTE_TAG = struct.Struct("<QII")
_FLAGS_TAG = struct.Struct("<III4x")
OPENING_SIZE = PACK_HEADER_SIZE + RECORD_HEADER_SIZE
_U32, _U64 = (1 << 32) - 1, (1 << 64) - 1


class Identity(NamedTuple):
    """What all of a store's packs have in common."""

    volume: bytes
    block_size: int


class PackHeader(NamedTuple):
    identity: Identity
    number: int
    version: int


class Flags(NamedTuple):
    role: int
    required: int
    """A bit for each feature that a release must know in order to use the pack."""
    optional: int
    """A bit for each feature that it may ignore."""


class Record(NamedTuple):
    kind: int
    tag: bytes
    """A block's hash, or a note's number and part."""
    payload: Bytes
    codec: int = 0
    size: int = 0
    dictionary: int = 0
    probe: int = 0
    bases: tuple[int, ...] = ()
    """The keys of up to two blocks, which end to end are what the payload is coded against."""
    is_spare: bool = False
    """Whether it is a base's second record, which is read only if the first can't be."""

    @property
    def length(self) -> int:
        return RECORD_HEADER_SIZE + _KEY.size * len(self.bases) + len(self.payload)


def block_key(digest: bytes, probe: int) -> int:
    """Return the name of a block in the journal and the index: never 0, and a signed 64-bit number."""
    return int.from_bytes(digest[2 * probe : 2 * probe + 8], "little", signed=True) or 1


def note_tag(number: int, part: int, last: bool) -> bytes:
    return _NOTE_TAG.pack(number, part, last)


def parse_note_tag(tag: bytes) -> tuple[int, int, int]:
    number, part, last = _NOTE_TAG.unpack(tag)
    return number, part, last


def spare_name(key: int) -> tuple[int, int]:
    """Return the number and part of the note for a base's spare. Neither may be negative."""
    return (key & _U64) >> 1, key & 1


def spare_key(spare: Note) -> int:
    return int.from_bytes((spare.number << 1 | spare.part).to_bytes(8, "little"), "little", signed=True)


def spare_encoding(spare: Note) -> tuple[int, int]:
    """Return its codec and dictionary."""
    return spare.last & 0xFF, spare.last >> 8


def place_of(record: Record, pack: int, offset: int, written: int = 0) -> BlockRef | Note:
    """Return what the index keeps of a block's or a note's record."""
    if record.kind == Kind.BLOCK:
        key = block_key(record.tag, record.probe)
        if record.is_spare:
            encoding = record.dictionary << 8 | record.codec
            return Note(Kind.BLOCK, *spare_name(key), pack, offset, record.length, encoding)
        return BlockRef(
            key,
            pack,
            offset,
            record.length,
            record.size,
            record.codec,
            record.dictionary,
            written,
            *record.bases,
        )
    number, part, last = parse_note_tag(record.tag)
    return Note(record.kind, number, part, pack, offset, record.length, last)


def pack_header(identity: Identity, number: int, version: int = FORMAT_VERSION) -> bytes:
    fields = _PACK_FIELDS.pack(_MAGIC, version, identity.block_size, identity.volume, number)
    return fields + (xxh3_64_intdigest(fields) & _U32).to_bytes(4, "little")


def parse_pack_header(data: Bytes) -> PackHeader | None:
    """Return what a header says, or None if it is damaged."""
    if len(data) != PACK_HEADER_SIZE:
        return None
    _, version, block_size, volume, number = _PACK_FIELDS.unpack_from(data)
    header = PackHeader(Identity(volume, block_size), number, version)
    return header if pack_header(*header) == data else None


class Framing:
    """Frames and finds the records of one pack.

    The marker and the checksum depend on the volume and the pack, and the checksum on the offset
    too, so a copy of a pack that is stored as a file, even inside itself, never passes for records.
    """

    def __init__(self, identity: Identity, number: int, version: int = FORMAT_VERSION) -> None:
        self.number = number
        self.version = version
        self.header = pack_header(identity, number, version)
        self._seed = xxh3_64_intdigest(self.header)
        # One byte from each half of the range, so that no run of one byte looks like markers.
        self._marker = bytes([self._seed & 0x7F | 0x01, self._seed >> 8 & 0xFF | 0x80])

    def frame(self, record: Record, offset: int) -> bytes:
        """Return what goes before the record's payload at `offset`."""
        length = len(record.payload)
        if length > MAX_PAYLOAD:
            raise ValueError(f"a record holds at most {MAX_PAYLOAD} bytes, not {length}")
        length |= (_SPARE if record.is_spare else len(record.bases)) << _BLOCK_LENGTH_BITS
        word = record.kind | record.probe << 3 | record.codec << 5 | length << 13 | record.size << 41
        fields = _FIELDS.pack(word, record.dictionary, record.tag)
        if record.bases:
            fields += b"".join(map(_KEY.pack, record.bases))
        return _GUARD.pack(self._marker, self._checksum(fields, record.payload, offset)) + fields

    def opening(self, role: Role) -> bytes:
        """Return the bytes that a new pack starts with: its header, and its role and feature flags."""
        return self.header + self.frame(
            Record(Kind.FLAGS, _FLAGS_TAG.pack(role, 0, 0), b""), PACK_HEADER_SIZE
        )

    def flags(self, front: Bytes) -> Flags | None:
        """Return what a pack's first OPENING_SIZE bytes say after its header, if that is whole."""
        record = self.parse(memoryview(front)[PACK_HEADER_SIZE:OPENING_SIZE], PACK_HEADER_SIZE)
        return Flags(*_FLAGS_TAG.unpack(record.tag)) if record and record.kind == Kind.FLAGS else None

    def parse(self, data: memoryview, offset: int) -> Record | None:
        """Return the record that `data`, which lay at `offset`, starts with, if it is whole."""
        if len(data) < RECORD_HEADER_SIZE:
            return None
        marker, checksum = _GUARD.unpack_from(data)
        word, dictionary, tag = _FIELDS.unpack_from(data, _GUARD.size)
        kind, length, size = word & 7, word >> 13 & MAX_PAYLOAD, word >> 41
        mark, length = divmod(length, 1 << _BLOCK_LENGTH_BITS) if kind == Kind.BLOCK else (0, length)
        start = RECORD_HEADER_SIZE + _KEY.size * (mark % _SPARE)
        end = start + length
        if marker != self._marker or end > len(data) or not kind or size > MAX_INPUT:
            return None
        payload = data[start:end]
        if checksum != self._checksum(data[_GUARD.size : start], payload, offset):
            return None
        bases = tuple([key for (key,) in _KEY.iter_unpack(data[RECORD_HEADER_SIZE:start])]) if mark else ()
        return Record(
            kind,
            tag,
            payload,
            word >> 5 & 0xFF,
            size,
            dictionary,
            word >> 3 & MAX_PROBE,
            bases,
            mark == _SPARE,
        )

    def scan(self, data: bytes | bytearray, start: int = PACK_HEADER_SIZE) -> Iterator[tuple[int, Record]]:
        """Yield a pack's whole records with their offsets, passing over whatever lies between them."""
        view = memoryview(data)
        offset = data.find(self._marker, start)
        while offset >= 0:
            record = self.parse(view[offset:], offset)
            if record:
                yield offset, record
            offset = data.find(self._marker, offset + (record.length if record else 1))

    def _checksum(self, fields: Bytes, payload: Bytes, offset: int) -> int:
        return xxh3_64_intdigest(payload, xxh3_64_intdigest(fields, (self._seed + offset) & _U64)) & _U32


framing = functools.lru_cache(maxsize=1024)(Framing)
