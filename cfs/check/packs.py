"""Checking every byte of the packs, and every block that files use."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from concurrent.futures import ThreadPoolExecutor

from ..machine import cores
from ..store.model import BlockRef, Kind, PackState
from ..store.store import Inspection, Mode, Record, Store, Survey, block_key, pack_name
from .report import Fault, Report

Progress = Callable[[int], object]
"""Told of each run of the packs' bytes that is done. It may wait, or raise to stop the check."""

_JOB = 1 << 20  # plain bytes that one thread decodes between two calls of `progress`


class PackCheck:
    """On a mounted store, blocks and packs may move under it."""

    def __init__(
        self,
        store: Store,
        inspection: Inspection,
        report: Report,
        decode: bool,
        progress: Progress,
        suspects: Container[int],
    ) -> None:
        """The blocks whose keys are `suspects` are decoded even without `decode`."""
        self._is_alone = store.mode is Mode.READ
        self._inspection = inspection
        self._report = report
        self._decode = decode
        self._progress = progress
        self._suspects = suspects

    def run(self, after: int = -1) -> Iterator[int]:
        """Check the packs past a number, and yield the number of each once it is done."""
        packs = {pack.number: pack for pack in self._inspection.packs()}
        with ThreadPoolExecutor(cores()) as pool:
            for number, refs in self._inspection.live_blocks():
                if number and number <= after:
                    continue
                doubted = self._check(packs[number], refs, pool) if number in packs else refs
                for ref in doubted:
                    if self._inspection.is_lost(ref.key, self._must_decode(ref.key)):
                        self._report.lost_keys.add(ref.key)
                if number:
                    yield number

    def _check(self, pack: PackState, refs: list[BlockRef], pool: ThreadPoolExecutor) -> list[BlockRef]:
        """Check one pack, and return those of its live blocks that weren't found sound in it."""
        try:
            survey = self._inspection.survey(pack.number)
        except FileNotFoundError:
            if self._is_still_needed(pack.number):
                self._report.add(Fault.PACK_MISSING, f"{pack_name(pack.number)} is missing", pack.number)
            self._progress(pack.size)
            return refs
        self._report.packs += 1
        self._judge(pack, survey)
        unseen = {(ref.offset, ref.key): ref for ref in refs}
        jobs: list[list[tuple[BlockRef, Record]]] = [[]]
        size = 0
        for offset, record in survey.records():
            self._report.records += 1
            if record.kind == Kind.BLOCK and (
                ref := unseen.pop((offset, block_key(record.tag, record.probe)), None)
            ):
                self._compare(ref, record)
                if size >= _JOB:
                    jobs.append([])
                    size = 0
                jobs[-1].append((ref, record))
                size += record.size
        doubted, done = list(unseen.values()), 0
        for start in range(0, len(jobs), cores()):
            side_by_side = jobs[start : start + cores()]
            for job, unsound in zip(side_by_side, pool.map(self._unsound, side_by_side), strict=True):
                doubted += unsound
                self._report.blocks += len(job) - len(unsound)
                reached = min(pack.size, job[-1][0].offset + job[-1][0].length) if job else done
                self._progress(reached - done)
                done = reached
        self._progress(pack.size - done)
        return doubted

    def _judge(self, pack: PackState, survey: Survey) -> None:
        name, interrupted = pack_name(pack.number), self._inspection.was_interrupted(pack.number)
        was_sealed = pack.sealed or self._inspection.should_be_sealed(pack.number)
        if survey.lost:
            message = f"{name} has {len(survey.lost)} damaged sectors that its parity can't mend"
            self._report.add(Fault.PACK_DAMAGED, message, pack.number)
        elif survey.mended:
            message = f"{name} has {len(survey.mended)} damaged sectors, which its parity can mend"
            self._report.add(Fault.PACK_MENDABLE, message, pack.number)
        elif not survey.seal and (was_sealed or survey.size < pack.size) and not interrupted:
            self._report.add(Fault.PACK_DAMAGED, f"{name} is cut short or has lost its seal", pack.number)
        elif pack.sealed and not interrupted and survey.restored() != survey.raw:
            self._report.add(
                Fault.PACK_MENDABLE, f"{name} has damaged parity, which can be made anew", pack.number
            )

    def _compare(self, ref: BlockRef, record: Record) -> None:
        if (ref.length, ref.size, ref.codec, ref.dictionary, ref.bases) != (
            record.length,
            record.size,
            record.codec,
            record.dictionary,
            record.bases,
        ):
            where = f"byte {ref.offset} of {pack_name(ref.pack)}"
            self._report.add(Fault.INDEX, f"the index misdescribes the record at {where}")

    def _unsound(self, job: list[tuple[BlockRef, Record]]) -> list[BlockRef]:
        return [
            ref for ref, record in job if not self._inspection.is_sound(record, self._must_decode(ref.key))
        ]

    def _must_decode(self, key: int) -> bool:
        return self._decode or key in self._suspects

    def _is_still_needed(self, number: int) -> bool:
        # The writer deletes a pack a moment before it drops its row.
        return self._is_alone or bool((pack := self._inspection.current_pack(number)) and pack.live)
