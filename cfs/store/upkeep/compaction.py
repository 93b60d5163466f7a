"""Giving space back: live records are copied out of sparse or tiny packs, committed, and only then deleted."""

from __future__ import annotations

import contextlib
import errno
import functools
import logging
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ...errors import Damaged, refusal
from ...text import quoted
from ..backend.folder import pack_name
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..blocks.packs import Packs
from ..format.records import block_key
from ..index import Index
from ..journal.commit import Committer
from ..model import NOWHERE, BlockRef, Effort, Kind, Position, Role
from .manifest import ManifestKeeper
from .metadata import Metadata
from .spares import Spares

log = logging.getLogger(__name__)


class Occupancy(NamedTuple):
    pack: int
    role: int
    live: int
    dead: int


def occupancy(index: Index, unclaimed: Position | None = None) -> list[Occupancy]:
    """In the data packs, what lies past `unclaimed` is taken to be live."""
    found = []
    for pack in index.layout.packs():
        live = pack.live + pack.notes
        dead = max(0, pack.size - pack.overhead - live)
        if unclaimed and pack.number >= unclaimed.pack and pack.role == Role.DATA:
            start = unclaimed.offset if pack.number == unclaimed.pack else 0
            young = min(dead, max(0, pack.size - start))
            live, dead = live + young, dead - young
        found.append(Occupancy(pack.number, pack.role, live, dead))
    return found


class Compactor:
    """Calls must not overlap: `Upkeep` makes them under its lock."""

    def __init__(
        self,
        packs: Packs,
        index: Index,
        log: Log,
        blocks: Blocks,
        committer: Committer,
        metadata: Metadata,
        manifest: ManifestKeeper,
        spares: Spares,
    ) -> None:
        self._packs = packs
        self._index = index
        self._log = log
        self._blocks = blocks
        self._committer = committer
        self._metadata = metadata
        self._manifest = manifest
        self._spares = spares
        self._damaged: set[int] = set()

    def rounds(self, effort: Effort, pack_size: int) -> Iterator[list[int]]:
        """Yield the packs to compact, the emptiest first, in groups whose live records fit one new pack."""
        group: list[int] = []
        live = 0
        for pack in sorted(
            self._choose(effort, pack_size), key=lambda p: (p.live / (p.live + p.dead + 1), p.pack)
        ):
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
            for role in (Role.DATA, Role.METADATA):
                if self._log.current(role) in numbers:
                    self._log.roll(role)
        self._blocks.retire_packs(numbers)
        try:
            self._committer.commit()  # a block that a file took up just now shows as live after this
            live = self._with_live_blocks()
            # A pack that looks empty may be where lost blocks once were.
            lost = live - set(self._packs.disk.numbers())
            if self._index.facts.lost_blocks:
                lost.add(NOWHERE)
            whole = {
                n for n in numbers if (n not in live and not lost) or self._copy_blocks(n, lost, salvage)
            }
            self._committer.commit()
            leaving = set(numbers) if salvage else whole - self._with_live_blocks()
            for number in set(numbers) - leaving:
                log.warning(
                    "%s is damaged, so it was not compacted; unmount, and run: cfs fsck --repair %s",
                    pack_name(number),
                    quoted(self._packs.disk.store),
                )
                self._damaged.add(number)
            if leaving:
                self._spares.keep(leaving)
                self._metadata.protect(leaving)
                self._remove(leaving, salvage)
        finally:
            self._blocks.retiring.difference_update(numbers)

    def forget_deleted(self) -> None:
        """Finish a compaction that a full disk stopped at its last step."""
        layout = self._index.layout
        if deleted := [pack.number for pack in layout.packs() if self._manifest.has_left(pack)]:
            self._index.write(lambda: layout.drop_packs(deleted))

    def _choose(self, effort: Effort, pack_size: int) -> set[Occupancy]:
        current = (self._log.current(Role.DATA), self._log.current(Role.METADATA))
        packs = occupancy(self._index, self._committer.unclaimed_from())
        packs = [pack for pack in packs if pack.pack not in self._damaged]
        chosen = {
            pack
            for pack in packs
            if pack.dead >= max(effort.dead_bytes, effort.dead_share * (pack.live + pack.dead))
            or (not pack.live and pack.pack not in current)
        }
        for role in Role:
            tiny = {pack for pack in packs if pack.role == role and pack.live + pack.dead < pack_size // 64}
            if len(tiny) >= effort.tiny_packs:
                chosen |= tiny
        # A missing pack is for fsck to report, and for the user to put back.
        return {pack for pack in chosen if self._packs.disk.exists(pack.pack)}

    def _with_live_blocks(self) -> set[int]:
        return {pack.number for pack in self._index.layout.packs() if pack.live}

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
        for offset, record in survey.records():
            if record.kind == Kind.BLOCK:
                ref = self._index.layout.live_block(block_key(record.tag, record.probe))
                if ref and ref.pack in lost and record.bases:  # nothing holds an old record's bases
                    with contextlib.suppress(Damaged):
                        self._blocks.restore(ref.key, self._blocks.decode(record))
                elif ref and (ref.pack in lost or (ref.pack, ref.offset) == (number, offset)):
                    self._blocks.replace(ref, record._replace(is_spare=False), ref.written)
        return not (lost and survey.has_gaps())

    def _remove(self, numbers: set[int], salvage: bool) -> None:
        disk = self._packs.disk
        keys = {number: None if salvage else self._keys_in(number) for number in numbers}
        for number in numbers:
            self._log.abandon(number)
        # Data that had parity must not be without it, even for a moment.
        if not self._log.seal_moved():
            raise refusal(errno.ENOSPC)
        self._committer.update_index()
        self._manifest.update(leaving=numbers)
        for number in sorted(numbers):
            if salvage and disk.exists(number):
                disk.set_aside(number)
            else:
                disk.delete(number)
        disk.sync_names()
        for number in sorted(numbers):
            self._index.write(functools.partial(self._index.layout.drop_pack, number, keys[number]))

    def _keys_in(self, number: int) -> list[int]:
        listing = self._packs.listing(number)
        places = listing.places if listing else self._packs.survey(number).places()
        return [place.key for place in places if isinstance(place, BlockRef)]
