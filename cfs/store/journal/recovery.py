"""Catching the index up with the packs: after a crash, or from nothing."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

from ...errors import CfsError
from ..backend.folder import pack_name
from ..blocks.log import place
from ..blocks.packs import Packs, Survey, identity_of
from ..format.records import PACK_HEADER_SIZE
from ..index import Index
from ..model import Kind, Note, PackState, Placements, Position
from ..upkeep.space import is_full
from .replay import Replay

log = logging.getLogger(__name__)

_RELOAD_BELOW = 1 << 20
"""An index that was left open has no checksum, so up to this many bytes of notes (a second's work) its
tree is read from the packs again. A larger one is trusted, and the next scrub compares the two."""


@dataclass
class Recovery:
    behind: bool = False
    """Whether the packs held records that the index didn't know."""
    scanned: set[int] = field(default_factory=set)
    """The packs that the index didn't know as sealed."""
    unsealed: list[PackState] = field(default_factory=list)


def is_current(index: Index, packs: Packs) -> bool:
    return {pack.number for pack in index.layout.packs() if pack.sealed} >= set(packs.disk.numbers())


def catch_up(index: Index, packs: Packs, unclosed: bool, writable: bool) -> Recovery:
    """Give the index every record that it lacks. If `writable`, also finish what a crash left in the packs."""
    with index.db.transaction():
        scan = _Scan(index, packs, writable)
        scan.run()
        recovery = scan.recovery
        vanished = {pack.number for pack in index.layout.packs()} - set(packs.disk.numbers())
        for number in vanished:
            index.layout.mark_vanished(number)
        if not (recovery.behind or unclosed or not index.seq):
            return recovery

        replay = Replay(index, packs)
        anew = unclosed and replay.length() < _RELOAD_BELOW and replay.is_whole()
        losses = replay.run(anew)
        if anew:
            index.audit.recount()
        for loss in losses:
            log.error("%s", loss)
        if losses:
            index.set_facts(losses="\n".join(filter(None, [index.fact("losses", ""), *losses])))
        # Compaction deleted these, and the crash came before the index heard of it.
        for pack in index.layout.packs():
            if pack.number in vanished and not pack.live:
                index.layout.drop_pack(pack.number)
        index.set_facts(dictionaries=max(index.fact("dictionaries"), scan.highest_dictionary))
        index.replan()
        return recovery


class _Scan:
    """Reads the packs that the index doesn't know to their end.

    A commit is one sync, so a power cut can keep its journal entry and lose its blocks. The next entry
    is written only after that sync, so only the very last can be torn, and a gap before it shows that.
    """

    def __init__(self, index: Index, packs: Packs, writable: bool) -> None:
        self._index = index
        self._packs = packs
        self._disk = packs.disk
        self._writable = writable
        self._seq = index.seq
        self._torn: Note | None = None
        self.recovery = Recovery()
        self.highest_dictionary = 0
        """Dead records count too: they may be shared again, and must not meet another dictionary then."""

    def run(self) -> None:
        known = {pack.number: pack for pack in self._index.layout.packs()}
        known_end = self._index.end
        numbers = [n for n in self._disk.numbers() if n not in known or not known[n].sealed]
        for number in numbers:
            if identity_of(self._disk, number) not in (None, self._packs.identity):
                raise CfsError(
                    f"{pack_name(number)} belongs to another store; move it out of this one's packs"
                )
        self.recovery.scanned.update(numbers)
        if self._writable and numbers:
            self._disk.sync_names()
        for number in numbers:
            if self._writable:
                # A killed process leaves writes that only the page cache has, and a failed sync, ones that are lost.
                self._disk.sync(number)
                self._disk.evict(number)
            survey = self._packs.survey(number)
            placements = self._read(
                number, survey, known[number].size if number in known else PACK_HEADER_SIZE
            )
            if number >= known_end.pack:
                placements.end = Position(number, placements.packs[number].size)
            # An earlier pack that the index doesn't list was put back by hand, so it only fills in for lost blocks.
            self._index.place(placements, keep_known=number < known_end.pack)
            self._finish(number, survey)
        if self._torn:
            self._index.layout.drop_notes([self._torn])
            if self._writable:
                self._disk.write(self._torn.pack, self._torn.offset, [bytes(2)])
                self._disk.sync(self._torn.pack)

    def _read(self, number: int, survey: Survey, start: int) -> Placements:
        placements = Placements(packs={number: PackState(number, survey.size, sealed=bool(survey.seal))})
        gap = False
        for offset, record in survey.records(start):
            self.recovery.behind = True
            gap |= offset != start
            start = offset + record.length
            place(placements, record, number, offset)
            named = placements.notes[-1].number if record.kind == Kind.DICTIONARY else record.dictionary
            self.highest_dictionary = max(self.highest_dictionary, named)
            note = placements.notes[-1] if record.kind in (Kind.JOURNAL, Kind.CHECKPOINT) else None
            if note and note.number >= self._seq:
                # A copy of an entry, or a checkpoint that follows it, was written after its sync too.
                is_next = note.kind == Kind.JOURNAL and note.number == self._seq + 1
                self._torn = note if is_next and gap and not survey.seal else None
                gap &= note.number == self._seq
                self._seq = note.number
        return placements

    def _finish(self, number: int, survey: Survey) -> None:
        if not survey.seal:
            self.recovery.unsealed.append(PackState(number, survey.size, sealed=False))
        if not self._writable:
            return
        try:
            if not survey.seal and not survey.raw.startswith(survey.framing.header):
                self._disk.write(number, 0, [survey.framing.header])
            elif (restored := survey.restored()) and restored != survey.raw:
                log.warning("%s was damaged or half sealed, and is whole again", pack_name(number))
                self._disk.replace(number, [restored])
        except OSError as error:
            if not is_full(error):
                raise
