"""Checking every byte of the packs, and every block that files use."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterable
from concurrent.futures import ThreadPoolExecutor

from ..errors import Damaged
from ..machine import cores
from ..store.backend.folder import pack_name
from ..store.blocks.packs import Survey
from ..store.format.records import Record, block_key
from ..store.index.file import Condition
from ..store.model import BlockRef, Kind, PackState
from ..store.store import Mode, Store
from .report import Fault, Report

Progress = Callable[[int], object]
"""Told of each run of the packs' bytes that is done. It may wait, or raise to stop the check."""

_BATCH = 16  # blocks decoded between two calls of `progress`, for each core


class PackCheck:
    """It holds no snapshot, so on a mounted store blocks and packs may move under it."""

    def __init__(
        self, store: Store, report: Report, decode: bool, progress: Progress, suspects: Container[int]
    ) -> None:
        """The blocks whose keys are `suspects` are decoded even without `decode`."""
        self._suspects = suspects
        self._store = store
        self._layout = store.index.layout
        self._report = report
        self._decode = decode
        self._progress = progress

    def run(self) -> None:
        accounted_for = []
        with ThreadPoolExecutor(cores()) as pool:
            for pack in self._layout.packs():
                if self._check(pack, pool) == pack.live:
                    accounted_for.append(pack.number)
                self._store.disk.close_readers()
        for ref in self._layout.live_blocks_outside(accounted_for):
            if ref.key not in self._report.lost_keys:
                self._confirm(ref)

    def _check(self, pack: PackState, pool: ThreadPoolExecutor) -> int:
        """Check one pack, and return the length of the live blocks' records that were found in it."""
        try:
            self._store.disk.evict(pack.number)
            survey = self._store.packs.survey(pack.number)
        except FileNotFoundError:
            if self._is_still_needed(pack.number):
                self._report.add(Fault.PACK_MISSING, f"{pack_name(pack.number)} is missing", pack.number)
            self._progress(pack.size)
            return -1
        self._report.packs += 1
        self._judge(pack, survey)
        found, done = 0, 0
        records = survey.records()
        while batch := list(itertools.islice(records, _BATCH * cores())):
            live = [
                (ref, record) for offset, record in batch if (ref := self._live(pack.number, offset, record))
            ]
            each: Callable[..., Iterable[bool]] = pool.map if self._decode else map
            for (ref, _), sound in zip(live, each(self._is_sound, [pair[1] for pair in live]), strict=True):
                found += ref.length
                self._report.blocks += sound
                if not sound:
                    self._confirm(ref)
            self._report.records += len(batch)
            reached = min(pack.size, batch[-1][0] + batch[-1][1].length)
            self._progress(reached - done)
            done = reached
        self._progress(pack.size - done)
        return found

    def _judge(self, pack: PackState, survey: Survey) -> None:
        name, opened = pack_name(pack.number), self._store.opened
        # A crash may leave a seal half written, and the next mount finishes it.
        interrupted = opened.found is Condition.UNCLOSED and pack.number in opened.recovery.scanned
        if survey.lost:
            message = f"{name} has {len(survey.lost)} damaged sectors that its parity can't mend"
            self._report.add(Fault.PACK_DAMAGED, message, pack.number)
        elif survey.mended:
            message = f"{name} has {len(survey.mended)} damaged sectors, which its parity can mend"
            self._report.add(Fault.PACK_MENDABLE, message, pack.number)
        elif not survey.seal and (pack.sealed or survey.size < pack.size) and not interrupted:
            self._report.add(Fault.PACK_DAMAGED, f"{name} is cut short or has lost its seal", pack.number)
        elif pack.sealed and not interrupted and survey.restored() != survey.raw:
            self._report.add(
                Fault.PACK_MENDABLE, f"{name} has damaged parity, which can be made anew", pack.number
            )

    def _live(self, pack: int, offset: int, record: Record) -> BlockRef | None:
        if record.kind != Kind.BLOCK:
            return None
        ref = self._layout.live_block(block_key(record.tag, record.probe))
        if not ref or (ref.pack, ref.offset) != (pack, offset):
            return None
        if (ref.length, ref.size, ref.codec, ref.dictionary) != (
            record.length,
            record.size,
            record.codec,
            record.dictionary,
        ):
            self._report.add(
                Fault.INDEX, f"the index misdescribes the record at byte {offset} of {pack_name(pack)}"
            )
        return ref

    def _is_sound(self, record: Record) -> bool:
        blocks = self._store.blocks
        try:
            if self._decode or block_key(record.tag, record.probe) in self._suspects:
                blocks.decode(record, verify=True)
            elif record.dictionary:
                blocks.dictionaries.content(record.dictionary)
        except Damaged:
            return False
        return True

    def _confirm(self, suspect: BlockRef) -> None:
        """Count a block as lost if it can't be read from where it lies now."""
        tried, ref = None, self._layout.live_block(suspect.key)
        while ref and ref != tried:
            try:
                if self._is_sound(self._store.blocks.record(ref)):
                    return
            except Damaged:
                pass
            tried, ref = ref, self._layout.live_block(suspect.key)
        if ref:
            self._report.lost_keys.add(ref.key)

    def _is_still_needed(self, number: int) -> bool:
        if self._store.mode is Mode.READ:
            return True
        # The writer deletes a pack a moment before it drops its row.
        return any(pack.number == number and pack.live for pack in self._layout.packs())
