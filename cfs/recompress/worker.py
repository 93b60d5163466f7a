"""A pass over some files: plan each block's step, encode on threads, and have the writer swap the results in."""

from __future__ import annotations

import contextlib
import logging
import stat
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from .. import codecs
from ..errors import Damaged
from ..machine import cores
from ..store.model import RECORD_HEADER_SIZE, SNAPSHOTS, FileBlock, Inode, Patched
from ..store.store import Record
from . import media, training
from .encoder import Encoded, Encoder, WrongEncoding
from .link import Link
from .policy import Orders, Policy, Step, attempt_bit, is_incompressible

log = logging.getLogger(__name__)

_LEAST_NEW_DATA = 256 << 10  # before training is tried again
_EXPECTED_GAIN = 0.2  # of a record's length, from one tier to the next
_FOLDED_AT_ONCE = 16
_TRIAL_IDS = 1 << 20  # for the dictionaries of a dry run, beyond any that a store can hold


class Job(NamedTuple):
    ino: int
    block: FileBlock
    step: Step


@dataclass
class Estimate:
    """When the files of a plan next need a look, and what that may save."""

    due: float | None = None
    gain: int = 0


@dataclass
class Summary:
    """The field names are keys of `cfs recompress --json`."""

    blocks_tried: int = 0
    blocks_changed: int = 0
    blocks_damaged: int = 0
    blocks_overtaken: int = 0
    """Overwritten, deleted or re-encoded by another process while they were being encoded."""
    logical_bytes: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    dictionaries_trained: int = 0


class Worker:
    def __init__(
        self, link: Link, orders: Orders, dry_run: bool = False, pace: Callable[[], int] = cores
    ) -> None:
        """`pace` is called before each piece of work. It may wait or raise, and returns how many cores to use."""
        self._link = link
        self._store = link.store
        self._config = link.store.config
        self._orders = orders
        self._dry_run = dry_run
        self._pace = pace
        self.summary = Summary()
        uses_dictionaries = self._config.dictionaries.enabled and not orders.retrain
        self._use(self._store.dictionaries() if uses_dictionaries else {})

    def fold(self, inodes: Iterable[Inode]) -> None:
        """Have the writer fold the patches of files that have settled, since only whole blocks compress well."""
        now, is_changed = time.time(), False
        for inode in inodes:
            if self._dry_run or not stat.S_ISREG(inode.mode) or now < self._policy.folds_at(inode):
                continue
            if inode.ino >= SNAPSHOTS:
                continue
            extents = self._store.tree().extents_from(inode.ino)
            numbers = [number for number, extent in extents if isinstance(extent, Patched)]
            for start in range(0, len(numbers), _FOLDED_AT_ONCE):
                self._pace()
                self._link.call("fold", ino=inode.ino, numbers=numbers[start : start + _FOLDED_AT_ONCE])
                is_changed = True
        if is_changed:
            self._link.call("commit")

    def plan(self, inodes: Iterable[Inode], estimate: Estimate | None = None) -> Iterator[Job]:
        """Yield what there is to do for some files, filling in `estimate` on the way."""
        estimate, now = estimate or Estimate(), time.time()
        files = [
            (self._policy.of_file(inode), inode.ino)
            for inode in inodes
            if stat.S_ISREG(inode.mode) and inode.nlink
        ]
        # Where files share a block, one that is pinned or hot has the say.
        files.sort(key=lambda file: (file[0].pinned is None, file[0].hot_until < now))
        seen: set[int] = set()
        for policy, ino in files:
            for block in self._store.tree().file_blocks(ino):
                if block.ref.key in seen and not block.patches:
                    continue
                seen.add(block.ref.key)
                step, next_look = self._policy.of_block(policy, block, now)
                if next_look is not None:
                    estimate.due = min(next_look, estimate.due or next_look)
                    estimate.gain += int(block.ref.length * _EXPECTED_GAIN)
                if step:
                    yield Job(ino, block, step)

    def train_for(self, jobs: Iterable[Job]) -> None:
        """Train dictionaries if some of `jobs` could use one and enough is new since the last time."""
        facts, config = self._store.facts(), self._config.dictionaries
        is_due = self._orders.retrain or facts.ingested >= facts.trained_after
        if not (config.enabled and is_due):
            return
        codec = next((job.step.codec.name for job in jobs if job.step.codec.takes_dictionary), None)
        if not codec:
            return
        samples, population = self._sample()
        held = dict(self._encoder.dictionaries)
        for content in training.choose(samples, population, codec, config, list(held.values()), self._pace):
            number = _TRIAL_IDS + len(held) if self._dry_run else self._link.call("add_dictionary", content)
            held[number] = content
            self.summary.dictionaries_trained += 1
        if not self._dry_run:
            new_data = max(_LEAST_NEW_DATA, sum(tally.size for tally in self._store.tallies()) // 2)
            self._link.call("remember", trained_after=facts.ingested + new_data)
        self._use(held)

    def run(self, jobs: Iterable[Job], progress: Callable[[int], object] = lambda size: None) -> None:
        """Do some jobs. Results are swapped in in order, so a file's blocks stay side by side."""
        running: deque[tuple[Job, Future[tuple[Record, Encoded | None]]]] = deque()

        def finish_oldest() -> None:
            job, future = running.popleft()
            self._finish(job, future)
            progress(job.block.ref.size)

        pool = ThreadPoolExecutor(cores())
        try:
            for job in jobs:
                threads = self._pace()
                # With every core ours, a queue keeps them busy behind a long job; otherwise it would use them all.
                while len(running) >= (4 * threads if threads >= cores() else threads):
                    finish_oldest()
                running.append((job, pool.submit(self._encode, job)))
            while running:
                finish_oldest()
        finally:
            pool.shutdown(cancel_futures=True)
            self._store.close_packs()

    def _use(self, dictionaries: dict[int, bytes]) -> None:
        self._encoder = Encoder(dictionaries)
        self._policy = Policy(self._store, self._config, self._orders, dictionaries.keys())

    def _sample(self) -> tuple[list[bytes], int]:
        """Return the starts of some blocks that a new dictionary could serve, and how many such there are."""
        drawn = self._store.hints().sample(
            self._store.facts().seq * 0x9E3779B97F4A7C15 % (1 << 63), training.SAMPLED_BLOCKS
        )
        suitable = [
            ref
            for ref in drawn
            if not is_incompressible(ref) and (self._orders.retrain or not ref.dictionary)
        ]
        samples, size = [], 0
        for ref in suitable:
            if size >= training.SAMPLED_BYTES:
                break
            self._pace()
            with contextlib.suppress(Damaged):
                samples.append(self._store.read_block(ref.key, ref)[: training.SAMPLE_SIZE])
                size += len(samples[-1])
        return samples, sum(tally.blocks for tally in self._store.tallies()) * len(suitable) // max(
            1, len(drawn)
        )

    def _encode(self, job: Job) -> tuple[Record, Encoded | None]:
        ref = job.block.ref
        record, data = self._store.read_record(ref.key)  # compaction may have moved it since it was planned
        most = ref.size - 1
        if job.step.needs_gain:
            most = min(len(record.payload) - 1, int(len(record.payload) * (1 - self._config.min_gain)))
        codec, encoded = self._encoder.smallest(data, job.step.codec, most, verify=not self._dry_run)
        if not encoded and not job.step.needs_gain and ref.codec != codecs.RAW:
            return record._replace(codec=codecs.RAW), Encoded(data, 0)
        return record._replace(codec=codec.id), encoded

    def _finish(self, job: Job, future: Future[tuple[Record, Encoded | None]]) -> None:
        summary, (_, ref, tried, _), codec = self.summary, job.block, job.step.codec
        bit = attempt_bit(codec, codec.takes_dictionary and bool(self._encoder.dictionaries))
        try:
            record, encoded = future.result()
        except Damaged as error:
            if self._store.live_block(ref.key) != ref:
                summary.blocks_overtaken += 1
                return
            log.error("a block of inode %d can't be read (%s); run cfs fsck", job.ino, error.strerror)
            summary.blocks_damaged += 1
            return
        except WrongEncoding as error:
            log.error("%s; the block stays as it is", error)
            encoded = None
        if encoded and not self._dry_run:
            # A block that moves to a faster codec may cool again, so it starts afresh. So does one that moves
            # to or from a stand-in: it is marked with its tier, and must be able to return to an earlier one.
            is_stand_in = media.is_media(ref.codec) or media.is_media(record.codec)
            marks = tried if job.step.needs_gain and not is_stand_in else 0
            in_vain = record.codec != codec.id or (self._encoder.dictionaries and not encoded.dictionary)
            marks |= bit if in_vain else 0
            swapped = self._link.call(
                "swap",
                encoded.payload,
                ino=job.ino,
                old=list(ref),
                tag=record.tag.hex(),
                probe=record.probe,
                codec=record.codec,
                dictionary=encoded.dictionary,
                tried=None if marks == tried else marks,
            )
            if not swapped:
                summary.blocks_overtaken += 1
                return
        elif not self._dry_run:
            self._link.call("tried", key=ref.key, tried=tried | bit)
        summary.blocks_tried += 1
        summary.blocks_changed += bool(encoded)
        summary.logical_bytes += ref.size
        summary.bytes_before += ref.length
        summary.bytes_after += RECORD_HEADER_SIZE + len(encoded.payload) if encoded else ref.length
