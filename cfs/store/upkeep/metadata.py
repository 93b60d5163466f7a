"""Keeping the metadata in the packs short and safe: checkpoints, second copies, and dictionaries' lives."""

from __future__ import annotations

import contextlib
import itertools
import logging
import time
from collections.abc import Set

from ...errors import CfsError, Damaged
from ...text import quoted
from ..blocks import notes
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..blocks.packs import Packs
from ..format import changes, frames
from ..format.records import MAX_DICTIONARY_ID, spare_encoding
from ..index import Index
from ..journal.commit import Committer
from ..model import Changes, Kind, Note, Role

log = logging.getLogger(__name__)

_SHORT_JOURNAL = 256 << 10  # below this, replaying costs less than a checkpoint
_TRIVIAL_JOURNAL = 2 << 10
_DICTIONARY_GRACE = 3600  # seconds that a new dictionary may wait for its first block


class Metadata:
    """Calls must not overlap: `Upkeep` makes them under its lock."""

    def __init__(self, packs: Packs, index: Index, log: Log, blocks: Blocks, committer: Committer) -> None:
        self._packs = packs
        self._index = index
        self._layout = index.layout
        self._log = log
        self._blocks = blocks
        self._commit = committer.commit
        self._fresh: dict[int, float] = {}
        self._not_due_below = 0

    def checkpoint_is_due(self, eager: bool = False, hurried: bool = False) -> bool:
        """It is when the journal has outgrown the last one, or the packs no longer tell the whole story.

        A `hurried` caller is spared the look at every note, until they have grown enough to matter.
        """
        held = sum(pack.notes for pack in self._layout.packs())
        if hurried and held < self._not_due_below:
            return False
        seq, base = self._index.seq, self._base()
        entries = {
            note.number: note.length
            for note in self._layout.notes(Kind.JOURNAL)
            if base.seq < note.number <= seq
        }
        if len(entries) != seq - base.seq or self._index.facts.mended_at >= base.seq:
            return True
        limit = max(base.length // 8, _TRIVIAL_JOURNAL) if eager else max(base.length, _SHORT_JOURNAL)
        self._not_due_below = held + limit - sum(entries.values())
        return sum(entries.values()) > limit

    def checkpoint(self) -> None:
        """Write all metadata, while commits go on."""
        self._commit(always=True)  # so that no two checkpoints have the same number
        with contextlib.closing(self._index.copy()) as index:
            parts = index.tree.dump(index.facts.highest_snapshot)
            part: Changes | None = next(parts, Changes())
            for number in itertools.count():
                if not part:
                    break
                following = next(parts, None)
                part.next_ino = index.facts.next_ino
                dense = not _is_mostly_keys(part)
                note = changes.to_note(Kind.CHECKPOINT, index.seq, part, number, not following, dense)
                self._log.append(Role.METADATA, [note], is_move=True)
                part = following
        self._commit()

    def protect(self, leaving: Set[int] = frozenset(), fully: bool = False) -> None:
        """Give each needed note a copy in a second pack, not counting those that are `leaving`.

        A note in the current pack waits for the next, unless `fully` is set or a leaving pack is
        standing in for it; then the current pack ends early.
        """
        self._commit()
        newest = self._index.seq
        while True:
            base = self._base()
            held = notes.group(self._layout.notes())
            needed = [copies for copies in held if _is_needed(copies[0], base.seq)]
            short = [copies for copies in needed if len({note.pack for note in copies} - leaving) < 2]
            if len(needed) < len(held) and not any(copies[0].kind == Kind.CHECKPOINT for copies in short):
                self._drop(
                    [note for copies in held if not _is_needed(copies[0], base.seq) for note in copies]
                )
                continue
            superseded = any(
                note.pack in leaving
                for copies in held
                if not _is_needed(copies[0], base.seq)
                for note in copies
            )
            # Entries that come in meanwhile are left to the next call, or this might never end.
            short = [
                copies for copies in short if copies[0].kind != Kind.JOURNAL or copies[0].number <= newest
            ]
            current = self._log.current(Role.METADATA)
            movable = [copies for copies in short if all(note.pack != current for note in copies)]
            if movable:
                self._copy(movable)
            elif short and (
                fully or superseded or any(n.pack in leaving for copies in short for n in copies)
            ):
                self._log.roll(Role.METADATA)
            else:
                return

    def add_dictionary(self, content: bytes) -> int:
        number = self._index.facts.highest_dictionary + 1
        if number > MAX_DICTIONARY_ID:
            raise CfsError(f"a store can train at most {MAX_DICTIONARY_ID} dictionaries in its life")
        self._index.set_facts(highest_dictionary=number)
        self._fresh[number] = time.monotonic()
        self._log.append(
            Role.METADATA, [frames.make_note(Kind.DICTIONARY, number, content, dense=True)], is_move=True
        )
        self._commit()
        return number

    def drop_unused_dictionaries(self, even_fresh: bool = False) -> None:
        """Let go of those whose last block has gone."""
        unused = self._unused_dictionaries()
        self._fresh = {
            number: since
            for number, since in self._fresh.items()
            if number in unused and not even_fresh and time.monotonic() < since + _DICTIONARY_GRACE
        }
        unused -= self._fresh.keys()
        if not unused:
            return
        self._blocks.retire_dictionaries(unused)
        try:
            self._commit()  # a block that took one up just now shows after this
            for number in unused & self._unused_dictionaries():
                self._drop(self._layout.notes(Kind.DICTIONARY, number))
        finally:
            self._blocks.dictionaries.retiring -= unused

    def _unused_dictionaries(self) -> set[int]:
        used = {tally.dictionary for tally in self._layout.tallies()}
        used.update(spare_encoding(spare)[1] for spare in self._layout.spares())
        return set(self._blocks.dictionaries.numbers()) - used

    def _base(self) -> notes.Checkpoint:
        return notes.newest_complete(self._layout.notes(Kind.CHECKPOINT))

    def _drop(self, dropped: list[Note]) -> None:
        self._index.write(lambda: self._layout.drop_notes(dropped))
        self._not_due_below = 0

    def _copy(self, short: list[list[Note]]) -> None:
        for copies in short:
            try:
                self._log.append(Role.METADATA, [notes.read(self._packs, copies)], is_move=True)
            except Damaged:
                log.error(
                    "both copies of a metadata record are damaged; run: cfs fsck %s",
                    quoted(self._packs.disk.store),
                )
                self._drop(copies)
        self._commit()
        if self.checkpoint_is_due():
            self.checkpoint()


def _is_mostly_keys(part: Changes) -> bool:
    """Large files' keys are random: a model gains nothing on them, and is at its slowest. Small files repeat."""
    return sum(map(len, part.extents.values())) > 4 * len(part.extents) > 0


def _is_needed(note: Note, base: int) -> bool:
    if note.kind == Kind.JOURNAL:
        return note.number > base
    return note.kind == Kind.DICTIONARY or note.number == base
