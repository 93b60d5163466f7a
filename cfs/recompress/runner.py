"""Doing jobs: encoding on threads, and having the writer swap the results in."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from .. import codecs
from ..errors import Damaged
from ..store.model import RECORD_HEADER_SIZE
from ..store.store import Record
from ..text import quoted
from . import media
from .encoder import Encoded, Encoder, WrongEncoding
from .jobs import Job, Summary
from .link import Link
from .policy import SEARCHED, attempt_bit
from .similar.finder import Finder
from .similar.sketches import Sample
from .threads import Pace, in_order

log = logging.getLogger(__name__)

_HINTS_AT_ONCE = 512


class Outcome(NamedTuple):
    record: Record | None
    """The block's new one, if it is to change."""
    sketch: bytes | None
    stored: int | None = None
    """Set if the writer has been offered the record already: its length, or 0 if the block was overtaken."""


class Source(Protocol):
    """The store, or what a worker on another machine has of it."""

    def read_record(self, key: int) -> tuple[Record, bytes]: ...

    def read_bases(self, keys: Sequence[int]) -> bytes: ...

    def dictionary_of(self, key: int) -> int: ...


def encode(job: Job, source: Source, encoder: Encoder, min_gain: float, verify: bool) -> Outcome:
    ref, step = job.block.ref, job.step
    if job.is_idle:
        return Outcome(None, job.sketch)
    record, data = source.read_record(ref.key)  # compaction may have moved it since it was planned
    bases, base, dictionary = job.bases, b"", 0
    with contextlib.suppress(Damaged):  # such a base is for fsck to report, and this block does without
        if bases:
            base, dictionary = source.read_bases(bases), source.dictionary_of(bases[0])
    most, held = ref.size - 1, record.length - RECORD_HEADER_SIZE
    if step.needs_gain:
        most = min(held - 1, int(held * (1 - min_gain)))
    codec, encoded = encoder.smallest(data, step.codec, most, verify, base, dictionary)
    codec_id = codec.id
    if not encoded and not step.needs_gain and ref.codec != codecs.RAW:
        codec_id, encoded = codecs.RAW, Encoded(data, 0)
    if not encoded:
        return Outcome(None, job.sketch)
    bases = bases if encoded.has_base else ()
    new = record._replace(codec=codec_id, payload=encoded.payload, dictionary=encoded.dictionary, bases=bases)
    if step.needs_gain and new.length >= record.length:
        return Outcome(None, job.sketch)
    # Only a block that has no base can be one, so only such a block needs a sketch.
    return Outcome(new, b"" if bases else Sample.of(data).sketch() if ref.base else job.sketch)


class Runner:
    def __init__(
        self, link: Link, encoder: Encoder, finder: Finder, summary: Summary, dry_run: bool, pace: Pace
    ) -> None:
        self._link = link
        self._store = link.store
        self._encoder = encoder
        self._finder = finder
        self._summary = summary
        self._dry_run = dry_run
        self._pace = pace
        self._hints: list[tuple[int, int, bytes | None]] = []

    def run(self, jobs: Iterable[Job], progress: Callable[[int], object]) -> None:
        """Results are swapped in in order, so a file's blocks stay side by side."""
        try:
            with contextlib.closing(self._results(jobs)) as results:
                for job, future in results:
                    self._finish(job, future)
                    progress(job.block.ref.size)
                    if len(self._hints) >= _HINTS_AT_ONCE:
                        self._send_hints()
        finally:
            self._store.close_packs()
        self._send_hints()

    def _results(self, jobs: Iterable[Job]) -> Generator[tuple[Job, Future[Outcome]], None, None]:
        store, encoder, verify = self._store, self._encoder, not self._dry_run
        return in_order(
            lambda job: encode(job, store, encoder, store.config.min_gain, verify), jobs, self._pace
        )

    def _finish(self, job: Job, future: Future[Outcome]) -> None:
        summary, ref = self._summary, job.block.ref
        try:
            record, sketch, stored = future.result()
        except Damaged as error:
            if self._store.live_block(ref.key) != ref:
                summary.blocks_overtaken += 1
                return
            whose = f" of inode {job.ino}" if job.ino else ""
            log.error(
                "a block%s can't be read (%s); run: cfs fsck %s",
                whose,
                error.strerror,
                quoted(self._store.path),
            )
            summary.blocks_damaged += 1
            return
        except WrongEncoding as error:
            log.error("%s; the block stays as it is", error)
            record, sketch, stored = None, job.sketch, None
        if not self._dry_run:
            if record and not (self._swap(job, record) if stored is None else stored):
                summary.blocks_overtaken += 1
                return
            self._hints.append((ref.key, self._marks(job, record), sketch))
        if job.bases or not job.step.needs_bases:
            summary.blocks_tried += 1
            summary.blocks_changed += bool(record)
            summary.logical_bytes += ref.size
            summary.bytes_before += ref.length
            summary.bytes_after += (stored or record.length) if record else ref.length

    def _swap(self, job: Job, record: Record) -> bool:
        return bool(
            self._link.call(
                "swap",
                record.payload,
                ino=job.ino,
                old=list(job.block.ref),
                tag=record.tag.hex(),
                probe=record.probe,
                codec=record.codec,
                dictionary=record.dictionary,
                bases=list(record.bases),
            )
        )

    def _marks(self, job: Job, record: Record | None) -> int:
        """Return what the block is to remember as tried."""
        (_, ref, tried, _), codec, has_dictionaries = (
            job.block,
            job.step.codec,
            bool(self._encoder.dictionaries),
        )
        bit = attempt_bit(codec, codec.takes_dictionary and has_dictionaries)
        searched = SEARCHED if job.sketch is not None or ref.base else tried & SEARCHED
        if not record:
            # Where only other bases were tried, that says nothing of the codec.
            return tried | searched | (0 if job.step.needs_bases else bit)
        # A block that moves to a faster codec may cool again, so it starts afresh. So does one that moves
        # to or from a stand-in: it is marked with its tier, and must be able to return to an earlier one.
        is_stand_in = media.is_media(ref.codec) or media.is_media(record.codec)
        kept = tried if job.step.needs_gain and not is_stand_in else 0
        in_vain = record.codec != codec.id or (has_dictionaries and not record.dictionary)
        return kept | searched | (bit if in_vain else 0)

    def _send_hints(self) -> None:
        hints, self._hints = self._hints, []
        if hints:
            self._link.call(
                "hints", hints=[(key, tried, s if s is None else s.hex()) for key, tried, s in hints]
            )
            self._finder.learn([(key, sketch) for key, _, sketch in hints if sketch])
