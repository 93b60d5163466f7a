"""Arbitrary bytes for the parsers of records, seals and the journal. Run as a program, it fuzzes them with atheris."""

from __future__ import annotations

import contextlib
import random
import sys

from cfs.errors import Damaged
from cfs.store.format import changes as journal
from cfs.store.format import records, seal
from cfs.store.format.records import PACK_HEADER_SIZE, Framing, Identity, Record
from cfs.store.model import Changes, Inode, Kind

from . import require

_FRAMES = Framing(Identity(bytes(16), 4096), 1)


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
        parse_changes(journal.note_content(Record(Kind.JOURNAL, bytes(16), data[1:], sum(data[:1]))))


def parse_changes(data: bytes) -> None:
    with contextlib.suppress(Damaged):
        changes = journal.decode(data)
        require(journal.decode(journal.encode(changes)) == changes, "changes don't survive a round trip")


_PARSERS = (parse_pack, parse_seal, parse_note, parse_changes)


def parse(data: bytes) -> None:
    """The first byte chooses the parser."""
    _PARSERS[sum(data[:1]) % len(_PARSERS)](data[1:])


def seeds() -> list[bytes]:
    """Return a sound input for each parser."""
    inodes = {n: Inode(n, 0o100644, 0, 0, 1, 9000, n, -n, 1 << 60, 1, target=b"t") for n in range(2, 20)}
    changes = journal.encode(
        Changes(20, {2: 1}, {21}, inodes, {1: {b"a": 2, b"b": 0}}, {2: {b"user.a": b"\0"}}, {2: {0: -5}})
    )
    note = journal.make_note(Kind.JOURNAL, 1, changes)
    pack = _FRAMES.header + _framed(note, PACK_HEADER_SIZE)
    pack += _framed(Record(Kind.BLOCK, bytes(16), random.Random(0).randbytes(5000), size=5000), len(pack))
    pack += seal.trailer(_FRAMES, seal.plan(len(pack), 0.02), lambda at, length: pack[at : at + length])
    *_, (_, last) = _FRAMES.scan(pack)
    inputs = [pack, last.tag + last.payload, bytes([note.codec]) + note.payload, changes]
    return [bytes([place]) + data for place, data in enumerate(inputs)]


def _framed(record: Record, offset: int) -> bytes:
    return _FRAMES.frame(record, offset) + record.payload


def main() -> None:
    import atheris

    for module in (journal, records, seal):
        owners = [module, *(held for held in vars(module).values() if isinstance(held, type))]
        for function in {held for owner in owners for held in vars(owner).values() if callable(held)}:
            if hasattr(function, "__code__") and function.__module__ == module.__name__:
                atheris.instrument_func(function)
    atheris.Setup(sys.argv, parse)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
