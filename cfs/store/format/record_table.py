"""The table that ends a sealed pack: what its records are, so that nobody need read them to find out."""

from __future__ import annotations

from collections.abc import Sequence

from ..model import RECORD_HEADER_SIZE, BlockRef, Kind, Note
from . import tables
from .records import OPENING_SIZE, Record

LENGTH_SIZE = 4
"""The table's last bytes are its record's length, by which it is found from the end."""

_LAYOUT = ("nnnnnn", "nnnnnn", "nnn")  # blocks, notes, and the bases of the blocks that have any


def encode(places: Sequence[BlockRef | Note]) -> Record:
    """Return the table of some records, which are in the order of their offsets."""
    blocks: list[tuple[int, ...]] = []
    notes, based = [], []
    block_end = note_end = OPENING_SIZE
    for place in places:
        if isinstance(place, BlockRef):
            gap, block_end = place.offset - block_end, place.offset + place.length
            if place.base:
                based.append((len(blocks), place.base, place.second_base))
            blocks.append((gap, place.length, place.size, place.codec, place.dictionary, place.key))
        else:
            gap, note_end = place.offset - note_end, place.offset + place.length
            notes.append((gap, place.length, place.kind, place.number, place.part, place.last))
    rows = tables.pack_sections(_LAYOUT, (blocks, notes, based))
    length = RECORD_HEADER_SIZE + len(rows) + LENGTH_SIZE
    return Record(Kind.TABLE, bytes(16), rows + length.to_bytes(LENGTH_SIZE, "little"))


def decode(record: Record, pack: int) -> list[BlockRef | Note]:
    """Return a table's blocks and then its notes, or raise Damaged."""
    blocks, notes, based = tables.unpack_sections(_LAYOUT, record.payload[:-LENGTH_SIZE])
    places: list[BlockRef | Note] = []
    end = OPENING_SIZE
    bases = {row[0]: row[1:] for row in based}
    for row, (gap, length, size, codec, dictionary, key) in enumerate(blocks):
        places.append(BlockRef(key, pack, end + gap, length, size, codec, dictionary, 0, *bases.get(row, ())))
        end += gap + length
    end = OPENING_SIZE
    for gap, length, kind, number, part, last in notes:
        places.append(Note(kind, number, part, pack, end + gap, length, last))
        end += gap + length
    return places
