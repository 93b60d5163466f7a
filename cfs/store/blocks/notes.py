"""Finding and reading notes, each of which has copies in two packs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...errors import Damaged
from ..format import frames
from ..format.records import Record, parse_note_tag
from ..model import Note
from .packs import Packs


class Checkpoint(NamedTuple):
    seq: int
    parts: list[list[Note]]
    """The copies of each part that exists, in order."""
    complete: bool

    @property
    def length(self) -> int:
        return sum(copies[0].length for copies in self.parts)


EMPTY = Checkpoint(0, [], True)
"""What the first journal entry builds on."""


def group(notes: Iterable[Note]) -> list[list[Note]]:
    """Return the copies of each note, in order of kind, number and part."""
    copies: dict[tuple[int, int, int], list[Note]] = {}
    for note in sorted(notes):
        copies.setdefault(note[:3], []).append(note)
    return list(copies.values())


def checkpoints(notes: Iterable[Note]) -> list[Checkpoint]:
    """Return the checkpoints that some checkpoint parts belong to, the newest first."""
    parts: dict[int, list[list[Note]]] = {}
    for copies in group(notes):
        parts.setdefault(copies[0].number, []).append(copies)
    return [
        Checkpoint(seq, held, complete=bool(held[-1][0].last) and held[-1][0].part == len(held) - 1)
        for seq, held in sorted(parts.items(), reverse=True)
    ]


def newest_complete(notes: Iterable[Note]) -> Checkpoint:
    return next((checkpoint for checkpoint in checkpoints(notes) if checkpoint.complete), EMPTY)


def read(packs: Packs, copies: Sequence[Note]) -> Record:
    """Return a note's record from any copy that is whole, or raise Damaged."""
    for note in copies:
        try:
            record = packs.read(note.pack, note.offset, note.length)
        except Damaged:
            continue
        if (record.kind, *parse_note_tag(record.tag)[:2]) == note[:3]:
            return record
    raise Damaged("every copy of a metadata record is damaged")


def read_content(packs: Packs, copies: Sequence[Note]) -> bytes:
    return frames.note_content(read(packs, copies))
