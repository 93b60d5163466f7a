"""Arbitrary bytes for the parsers of the store's format. Run as a program, it fuzzes them with atheris."""

from __future__ import annotations

import contextlib
import random
import struct
import sys

from cfs.errors import Damaged
from cfs.store.format import changes as journal
from cfs.store.format import changes_v1, frames, manifest, record_table, records, seal, tables
from cfs.store.format.records import PACK_HEADER_SIZE, Framing, Identity, Record
from cfs.store.model import RECORD_HEADER_SIZE, BlockRef, Changes, Inode, Kind, Note, Patched, Snapshot

from . import require

_IDENTITY = Identity(bytes(16), 4096)
_FRAMES = Framing(_IDENTITY, 1)


def parse_pack(data: bytes) -> None:
    def read(offset: int, length: int) -> bytes:
        return data[offset : offset + length]

    records.parse_pack_header(data[:PACK_HEADER_SIZE])
    for offset, record in _FRAMES.scan(data):
        require(read(offset, record.length) == _framed(record, offset), "a record is not what was read")
    if found := seal.find(_FRAMES, read, len(data)):
        for sector in found.unsound(read)[:2]:
            mended = found.mend(read, sector)
            require(mended is None or found.is_sound(sector, mended), "parity gave an unsound sector")


def parse_seal(data: bytes) -> None:
    """A fuzzer can't guess a checksum, so this and `parse_note` go behind it."""
    record = Record(Kind.SEAL, data[:16].ljust(16, b"\0"), data[16:])
    parse_pack(_FRAMES.header + _framed(record, PACK_HEADER_SIZE))


def parse_note(data: bytes) -> None:
    with contextlib.suppress(Damaged):
        parse_changes(frames.note_content(Record(Kind.JOURNAL, bytes(16), data[1:], sum(data[:1]))))


def parse_changes(data: bytes) -> None:
    with contextlib.suppress(Damaged):
        changes = journal.decode(data)
        require(journal.decode(journal.encode(changes)) == changes, "changes don't survive a round trip")


def parse_old_changes(data: bytes) -> None:
    with contextlib.suppress(Damaged):
        changes = changes_v1.decode(data)
        require(journal.decode(journal.encode(changes)) == changes, "changes of format 1 don't survive")


def parse_record_table(data: bytes) -> None:
    with contextlib.suppress(Damaged):
        record_table.decode(Record(Kind.TABLE, bytes(16), data), 1)


def parse_manifest(data: bytes) -> None:
    own = Framing(_IDENTITY, 0)
    with contextlib.suppress(Damaged):
        found = manifest.decode(
            own.header + own.frame(Record(Kind.TABLE, bytes(16), data), PACK_HEADER_SIZE) + data
        )
        require(manifest.decode(manifest.encode(found)) == found, "a manifest doesn't survive a round trip")


_PARSERS = (
    parse_pack,
    parse_seal,
    parse_note,
    parse_changes,
    parse_old_changes,
    parse_record_table,
    parse_manifest,
)


def parse(data: bytes) -> None:
    """The first byte chooses the parser."""
    _PARSERS[sum(data[:1]) % len(_PARSERS)](data[1:])


def seeds() -> list[bytes]:
    """Return a sound input for each parser."""
    inodes = {n: Inode(n, 0o100644, 0, 0, 1, 9000, n, -n, 1 << 60, 1, target=b"t") for n in range(2, 20)}
    changes = journal.encode(
        Changes(
            20,
            {2: 1},
            {21},
            inodes,
            {1: {b"a": 2, b"b": 0}},
            {2: {b"user.a": b"\0"}},
            {2: {0: -5, 1: Patched(7, ((3, 4, 9),))}},
            [Snapshot(3, 1 << 60, 19, 1, b"daily")],
            {2},
            {1: [(1, b"a", 3, 0)], 2: [(2, b"user.a", 3, 1, b"v")], 3: [(2, 0, 3, 7, b"")]},
        )
    )
    note = frames.make_note(Kind.JOURNAL, 1, changes)
    pack = _FRAMES.header + _framed(note, PACK_HEADER_SIZE)
    pack += _framed(Record(Kind.BLOCK, bytes(16), random.Random(0).randbytes(5000), size=5000), len(pack))
    pack += _framed(Record(Kind.BLOCK, bytes(16), b"delta", 3, 900, bases=(-5, 6)), len(pack))
    pack += seal.make(_FRAMES, seal.plan(len(pack), 0.02), lambda at, length: pack[at : at + length])[1]
    *_, (_, last) = _FRAMES.scan(pack)
    old_changes = struct.pack("<Q6I", 9, 1, 0, 0, 1, 0, 0) + b"\1\4\1\2" + b"\1\2\1\4\0name\0"
    table = record_table.encode(
        [BlockRef(-5, 1, 72, 99, 400, 1, 0, 0, 8, -9), Note(Kind.JOURNAL, 7, 0, 1, 171, 50, 1)]
    )
    packs, features = {1: manifest.ListedPack(1, 500, -3)}, (manifest.Feature(2, 1, b"name"),)
    listed = manifest.encode(manifest.Manifest(_IDENTITY, 7, packs, True, features, (manifest.Mark(6, 99),)))
    inputs = [
        pack,
        last.tag + last.payload,
        bytes([note.codec]) + note.payload,
        changes,
        old_changes,
        bytes(table.payload),
        listed[PACK_HEADER_SIZE + RECORD_HEADER_SIZE :],
    ]
    return [bytes([place]) + data for place, data in enumerate(inputs)]


def _framed(record: Record, offset: int) -> bytes:
    return _FRAMES.frame(record, offset) + record.payload


def main() -> None:
    import atheris

    for module in (journal, changes_v1, frames, manifest, record_table, records, seal, tables):
        owners = [module, *(held for held in vars(module).values() if isinstance(held, type))]
        for function in {held for owner in owners for held in vars(owner).values() if callable(held)}:
            if hasattr(function, "__code__") and function.__module__ == module.__name__:
                atheris.instrument_func(function)
    atheris.Setup(sys.argv, parse)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
