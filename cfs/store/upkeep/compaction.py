"""Giving space back: live records are copied out of sparse or tiny packs, committed, and only then deleted."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..backend.folder import pack_name
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..blocks.packs import Packs
from ..format.records import PACK_HEADER_SIZE, block_key
from ..index import Index
from ..journal.commit import Committer
from ..model import NOWHERE, Effort, Kind, Position
from .metadata import Metadata

log = logging.getLogger(__name__)


class Occupancy(NamedTuple):
    pack: int
    live: int
    dead: int


def occupancy(index: Index, unclaimed: Position | None = None) -> list[Occupancy]:
    """What lies past `unclaimed` is taken to be live."""
    note_bytes = index.layout.note_bytes()
    found = []
    for pack in index.layout.packs():
        live = pack.live + note_bytes.get(pack.number, 0)
        dead = max(0, pack.size - PACK_HEADER_SIZE - live)
        if unclaimed and pack.number >= unclaimed.pack:
            start = unclaimed.offset if pack.number == unclaimed.pack else 0
            young = min(dead, max(0, pack.size - start))
            live, dead = live + young, dead - young
        found.append(Occupancy(pack.number, live, dead))
    return found


class Compactor:
    """Calls must not overlap: `Upkeep` makes them under its lock."""

    def __init__(
        self, packs: Packs, index: Index, log: Log, blocks: Blocks, committer: Committer, metadata: Metadata
    ) -> None:
        self._packs = packs
        self._index = index
        self._log = log
        self._blocks = blocks
        self._commit = committer.commit
        self._unclaimed_from = committer.unclaimed_from
        self._metadata = metadata
        self._damaged: set[int] = set()

    def rounds(self, effort: Effort, pack_size: int) -> Iterator[list[int]]:
        """Yield the packs to compact, the emptiest first, in groups whose live records fit one new pack."""
        packs = occupancy(self._index, self._unclaimed_from())
        packs = [pack for pack in packs if pack.pack not in self._damaged]
        chosen = {
            pack
            for pack in packs
            if pack.dead >= max(effort.dead_bytes, effort.dead_share * (pack.live + pack.dead))
            or (not pack.live and pack.pack != self._log.current)
        }
        tiny = {pack for pack in packs if pack.live + pack.dead < pack_size // 64}
        if len(tiny) >= effort.tiny_packs:
            chosen |= tiny
        group: list[int] = []
        live = 0
        for pack in sorted(chosen, key=lambda pack: (pack.live / (pack.live + pack.dead + 1), pack.pack)):
            # Empty packs go alone and first: on a full disk, their room is what the others need.
            if group and (live + pack.live > pack_size or (pack.live and not live)):
                yield group
                group, live = [], 0
            group.append(pack.pack)
            live += pack.live
        if group:
            yield group

    def compact(self, numbers: Collection[int], salvage: bool = False) -> None:
        """Empty some packs and delete them.

        A pack that can't be read whole stays for fsck, unless `salvage` is set: then what can't be
        read counts as lost, and the pack is set aside.
        """
        with self._log.lock:
            if self._log.current in numbers:
                self._log.roll()
        self._blocks.retiring.update(numbers)
        try:
            self._commit()  # a block that a file took up just now shows as live after this
            live = {pack.pack for pack in occupancy(self._index) if pack.live}
            # A pack that looks empty may be where lost blocks once were.
            lost = live - set(self._packs.disk.numbers())
            if self._index.layout.has_lost_blocks():
                lost.add(NOWHERE)
            whole = {
                n for n in numbers if (n not in live and not lost) or self._copy_blocks(n, lost, salvage)
            }
            self._commit()
            left = {pack.number for pack in self._index.layout.packs() if pack.live}
            leaving = set(numbers) if salvage else whole - left
            for number in set(numbers) - leaving:
                log.warning(
                    "%s is damaged, so it was not compacted; run cfs fsck --repair", pack_name(number)
                )
                self._damaged.add(number)
            if leaving:
                self._metadata.protect(leaving)
                self._remove(leaving, salvage)
        finally:
            self._blocks.retiring.difference_update(numbers)

    def _copy_blocks(self, number: int, lost: set[int], salvage: bool) -> bool:
        """Copy a pack's live blocks to the current pack, and say whether the pack could be read whole.

        That includes its records of blocks that the index places in `lost` packs: they may be the last.
        """
        try:
            survey = self._packs.survey(number)
        except FileNotFoundError:
            return False
        if survey.lost and not salvage:
            return False
        end = PACK_HEADER_SIZE
        for offset, record in survey.records():
            end += record.length
            if record.kind == Kind.BLOCK:
                ref = self._index.layout.live_block(block_key(record.tag, record.probe))
                if ref and (ref.pack in lost or (ref.pack, ref.offset) == (number, offset)):
                    self._blocks.replace(ref, record, ref.written)
        accounted_for = end == survey.size
        return accounted_for or not lost

    def _remove(self, numbers: set[int], salvage: bool) -> None:
        disk = self._packs.disk
        on_disk = set(disk.numbers())
        for number in sorted(numbers):
            self._log.abandon(number)
            if salvage and number in on_disk:
                disk.set_aside(number)
            else:
                disk.delete(number)
        disk.sync_names()
        self._commit()  # a seal that was waiting to be recorded must not bring a row back
        for number in numbers:
            self._index.layout.drop_pack(number)
