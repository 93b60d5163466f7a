"""Catching the index up with the packs: after a crash, or from nothing."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

from ...errors import CfsError, is_full
from ...text import quoted
from ..backend.folder import pack_name
from ..blocks.headers import header_of
from ..blocks.log import OpenPack
from ..blocks.packs import Packs, Survey
from ..format.manifest import Manifest
from ..format.records import OPENING_SIZE, PACK_HEADER_SIZE, place_of, spare_encoding
from ..index import Index
from ..model import BlockRef, Kind, Note, PackState, Placements
from .replay import Replay

log = logging.getLogger(__name__)

_BLOCKS_AT_ONCE = 200_000  # their keys are random, so each batch goes through much of the index


@dataclass
class Recovery:
    behind: bool = False
    """Whether the packs held records that the index didn't know."""
    scanned: set[int] = field(default_factory=set)
    """The packs that the index didn't know as sealed."""
    unsealed: list[OpenPack] = field(default_factory=list)


def pack_numbers(packs: Packs, manifest: Manifest | None) -> list[int]:
    """Return the packs on the disk that belong to the store."""
    numbers = packs.disk.numbers()
    return (
        [number for number in numbers if number in manifest.packs] if manifest and manifest.exact else numbers
    )


def is_current(index: Index, packs: Packs, manifest: Manifest | None) -> bool:
    known = index.layout.packs()
    return (
        all(pack.sealed for pack in known)
        and [pack.number for pack in known] == pack_numbers(packs, manifest)
        and (not manifest or manifest.packs.keys() <= {pack.number for pack in known})
    )


def catch_up(
    index: Index, packs: Packs, manifest: Manifest | None, writable: bool, until: int = 0
) -> Recovery:
    """Give the index every record that it lacks. If `writable`, also finish what a crash left in the packs.

    With `until`, a writer has the packs open, and the tree is to be as of that journal entry.
    """

    def change() -> Recovery:
        scan = _Scan(index, packs, manifest, writable)
        present = scan.run()
        listed = manifest.packs.keys() if manifest else set()
        vanished = ({pack.number for pack in index.layout.packs()} | listed) - present
        for number in vanished:
            index.layout.mark_vanished(number)
        seq = index.seq
        losses = Replay(index, packs, manifest.seq if manifest else 0, until).run()
        for loss in losses:
            log.error("%s", loss)
        if index.facts.unswept and (vanished or index.facts.lost_blocks):
            index.sweep_all()  # what only deleted snapshots held may have been compacted away, and is no loss
        missing = vanished & {
            pack.number for pack in index.layout.packs() if pack.number in listed or pack.live
        }
        for number in sorted(missing):
            log.error(
                "%s is missing; put it back, or run: cfs fsck %s", pack_name(number), quoted(packs.disk.store)
            )
        # Compaction deleted the others, and the index has not heard of that.
        index.layout.drop_packs(vanished - missing)
        if scan.recovery.behind or index.seq != seq:
            index.set_facts(
                highest_dictionary=max(index.facts.highest_dictionary, scan.highest_dictionary),
                losses="\n".join(filter(None, [index.facts.losses, *losses])),
            )
            index.hints.replan()
        return scan.recovery

    return index.write(change)


class _Scan:
    """Reads the packs that the index doesn't know to their end: by their tables if they have been sealed.

    An entry and the blocks beside it share one sync, so a power cut can keep the entry and lose the blocks.
    The next entry is written only after that sync, so only the very last can be torn, and a gap before it
    shows that.
    """

    def __init__(self, index: Index, packs: Packs, manifest: Manifest | None, writable: bool) -> None:
        self._index = index
        self._packs = packs
        self._disk = packs.disk
        self._manifest = manifest
        self._writable = writable
        self._seq = index.seq
        self._highest_pack = index.facts.highest_pack
        self._torn: Note | None = None
        self._placements = Placements()
        self.recovery = Recovery()
        self.highest_dictionary = 0
        """Dead records count too: they may be shared again, and must not meet another dictionary then."""

    def run(self) -> set[int]:
        """Return the numbers of the packs that are there."""
        known = {pack.number: pack for pack in self._index.layout.packs()}
        present = set(pack_numbers(self._packs, self._manifest))
        numbers = sorted(number for number in present if number not in known or not known[number].sealed)
        self.recovery.scanned.update(numbers)
        if self._writable and numbers:
            self._disk.sync_names()
        for number in self._disk.with_ends_ready(numbers):
            try:
                self._take_in(number, known.get(number))
            except FileNotFoundError:  # the writer has just compacted it
                present.remove(number)
        self._flush()
        if self._torn:
            self._void(self._torn)
        return present

    def _take_in(self, number: int, known: PackState | None) -> None:
        header = header_of(self._disk, number)
        if header and header.identity != self._packs.identity:
            raise CfsError(f"{pack_name(number)} belongs to another store; move it out of this one's packs")
        start = known.size if known else PACK_HEADER_SIZE
        listed = self._manifest.packs.get(number) if self._manifest else None
        # A seal that the manifest doesn't vouch for may be half written.
        listing = self._packs.listing(number) if listed and listed.digest else None
        if listing:
            state, places = listing.state, [place for place in listing.places if place.offset >= start]
            for place in places:
                self._follow(place, may_be_torn=False)
        else:
            state, places = self._read(number, start)
        self.recovery.behind |= bool(places)
        # An earlier pack was put back by hand, or adopted late. Where a later one has a block, that one counts.
        is_back = number < self._highest_pack and start == PACK_HEADER_SIZE
        if is_back:
            self._flush()
        self._placements.packs[number] = state
        for place in places:
            self._placements.add(place)
        if is_back or len(self._placements.blocks) > _BLOCKS_AT_ONCE:
            self._flush(keep_known=is_back)

    def _read(self, number: int, start: int) -> tuple[PackState, list[BlockRef | Note]]:
        if self._writable:
            # A killed process leaves writes that only the page cache has, and a failed sync, ones that are lost.
            self._disk.sync(number)
            self._disk.evict(number)
        survey = self._packs.survey(number)
        end = max(start, OPENING_SIZE if survey.framing.version > 1 else PACK_HEADER_SIZE)
        places, gap = [], False
        for offset, record in survey.records(start):
            gap |= offset != end
            end = offset + record.length
            places.append(place_of(record, number, offset))
            if self._follow(places[-1], may_be_torn=gap and not survey.seal):
                gap = False
        if not survey.seal:
            self.recovery.unsealed.append(
                OpenPack(survey.framing, survey.state(), survey.places(), has_moved=True)
            )
        if self._writable:
            self._finish(survey)
        return survey.state(), places

    def _follow(self, place: BlockRef | Note, may_be_torn: bool) -> bool:
        """Take note of a record, and say whether it shows a later commit than any so far."""
        if isinstance(place, Note) and place.kind == Kind.BLOCK:
            self.highest_dictionary = max(self.highest_dictionary, spare_encoding(place)[1])
            return False
        if isinstance(place, BlockRef) or place.kind == Kind.DICTIONARY:
            named = place.dictionary if isinstance(place, BlockRef) else place.number
            self.highest_dictionary = max(self.highest_dictionary, named)
            return False
        if place.number < self._seq:
            return False
        # A copy of an entry, or a checkpoint that follows it, was written after its sync too.
        is_next = place.kind == Kind.JOURNAL and place.number == self._seq + 1
        is_vouched_for = bool(self._manifest and place.number <= self._manifest.seq)
        self._torn = place if is_next and may_be_torn and not is_vouched_for else None
        self._seq, is_later = place.number, place.number > self._seq
        return is_later

    def _flush(self, keep_known: bool = False) -> None:
        self._index.layout.apply(self._placements, {}, keep_known)
        self._placements = Placements()

    def _void(self, entry: Note) -> None:
        self._index.layout.drop_notes([entry])
        for pack in self.recovery.unsealed:
            pack.places = [place for place in pack.places if place != entry]
        if self._writable:
            self._disk.write(entry.pack, entry.offset, [bytes(2)])
            self._disk.sync(entry.pack)

    def _finish(self, survey: Survey) -> None:
        frames = survey.framing
        try:
            if not survey.seal and not survey.raw.startswith(frames.header):
                self._disk.write(frames.number, 0, [frames.header])
            elif (restored := survey.restored()) and restored != survey.raw:
                log.warning("%s was damaged or half sealed, and is whole again", pack_name(frames.number))
                self._disk.replace(frames.number, [restored])
        except OSError as error:
            if not is_full(error):
                raise
