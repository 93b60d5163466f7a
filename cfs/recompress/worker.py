"""A pass over some files: plan each block's step, find it bases, and have the jobs done in a safe order."""

from __future__ import annotations

import stat
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from ..machine import cores
from ..store.model import FAST_CODECS, SNAPSHOTS, FileBlock, Inode, Patched
from . import training
from .encoder import Encoder
from .jobs import Estimate, Job, Summary
from .link import Link
from .policy import Orders, Policy
from .runner import Runner
from .samples import for_training as samples_for_training
from .similar.finder import Finder, can_be_base
from .similar.matching import Matcher, batches
from .similar.review import Review
from .threads import Pace

_LEAST_NEW_DATA = 256 << 10  # before training is tried again
_EXPECTED_GAIN = 0.2  # of a record's length, from one tier to the next
_FOLDED_AT_ONCE = 16
_REVIEWS = 16  # rounds; a round with nothing due costs nothing
_TRIAL_IDS = 1 << 20  # for the dictionaries of a dry run, beyond any that a store can hold

Progress = Callable[[int], object]
"""Told of the plain bytes of each job that is done."""


class Worker:
    def __init__(
        self,
        link: Link,
        orders: Orders,
        dry_run: bool = False,
        pace: Pace = cores,
        finder: Finder | None = None,
    ) -> None:
        """Workers that follow one another on a store should share a `finder`, which takes a while to fill."""
        self._link = link
        self._store = link.store
        self._config = link.store.config
        self._orders = orders
        self._dry_run = dry_run
        self._pace = pace
        self._finder = finder or Finder(self._store)
        self._matcher = Matcher(self._store, self._finder, pace)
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
                    yield Job(ino, block, step, self._policy.kept_bases(block.ref, step))
                # A base that no file uses ages with those that need it.
                for row in map(self._store.hints().row, block.ref.bases):
                    if row.uses <= 0 and row.key not in seen:
                        orphan = FileBlock(0, row.ref(), row.tried)
                        if step := self._policy.of_orphan(policy, orphan, now):
                            seen.add(row.key)
                            yield Job(ino, orphan, step)

    def train_for(self, jobs: Iterable[Job]) -> None:
        """Train dictionaries if some of `jobs` could use one and enough is new since the last time."""
        facts, config = self._store.facts(), self._config.dictionaries
        is_due = self._orders.retrain or facts.ingested >= facts.trained_after
        if not (config.enabled and is_due):
            return
        codec = next((job.step.codec.name for job in jobs if job.step.codec.takes_dictionary), None)
        if not codec:
            return
        samples, population = samples_for_training(self._store, self._orders.retrain, self._pace)
        held = dict(self._encoder.dictionaries)
        for content in training.choose(samples, population, codec, config, list(held.values()), self._pace):
            number = _TRIAL_IDS + len(held) if self._dry_run else self._link.call("add_dictionary", content)
            held[number] = content
            self.summary.dictionaries_trained += 1
        if not self._dry_run:
            new_data = max(_LEAST_NEW_DATA, sum(tally.size for tally in self._store.tallies()) // 2)
            self._link.call("remember", trained_after=facts.ingested + new_data)
        self._use(held)

    def run(self, jobs: Iterable[Job], progress: Progress = lambda size: None) -> None:
        """Do some jobs. Near copies among them find one another, so give many at once."""
        for batch in batches(jobs):
            self._run(self._matcher.match(batch) if self._config.similar.enabled else batch, progress)

    def review(self) -> None:
        """Weigh again the bases whose families have changed, and let go of those that no longer pay."""
        if self._dry_run:
            return
        self._link.call("commit")
        review = Review(self._store, self._matcher, purge=self._orders.retrain)
        # Again, since a block that leaves one orphan may leave another that no longer pays.
        for jobs, weighed in (verdict for _ in range(_REVIEWS) for verdict in review.verdicts()):
            overtaken = self.summary.blocks_overtaken
            self._run(jobs, lambda size: None)
            self._link.call("commit")
            if self.summary.blocks_overtaken > overtaken:
                return  # what is left is still due
            self._link.call("reviewed", keys=weighed)

    def _run(self, jobs: Sequence[Job], progress: Progress) -> None:
        """Do those with no bases first, so that the bases are sealed together, each in its final form."""
        runner = self._runner()
        runner.run([job for job in jobs if not job.bases], progress)
        dependants = _by_family([job for job in jobs if job.bases], self._store.block_size)
        if self._dry_run or not dependants:
            runner.run(dependants, progress)
            return
        self._link.call("commit")
        row = self._store.hints().row
        fresh = {base for job in dependants for base in job.bases if not row(base).dependants}
        runner.run(map(self._with_fit_bases, dependants), progress)
        self._link.call("commit")
        self._link.call("reviewed", keys=sorted(fresh))

    def _runner(self) -> Runner:
        return Runner(self._link, self._encoder, self._finder, self.summary, self._dry_run, self._pace)

    def _with_fit_bases(self, job: Job) -> Job:
        # One whose pack is missing may still be read from its spare, but the writer would refuse it for ever.
        store = self._store
        rows = [
            row for row in map(store.hints().row, job.bases) if can_be_base(row) and store.has_pack(row.pack)
        ]
        fit = [row.key for row in rows if row.codec in FAST_CODECS or not job.step.fast_bases]
        return job._replace(bases=tuple(fit))

    def _use(self, dictionaries: dict[int, bytes]) -> None:
        self._encoder = Encoder(dictionaries)
        self._policy = Policy(self._store, self._config, self._orders, dictionaries.keys())


def _by_family(jobs: Sequence[Job], block_size: int) -> list[Job]:
    """Order jobs so that a base is decoded about once. A large file's blocks stay in their own order."""
    first: dict[int, int] = {}
    places = [first.setdefault(job.bases[0], place) for place, job in enumerate(jobs)]
    large = [job.block.number > 0 or job.block.ref.size == block_size for job in jobs]
    return [jobs[n] for n in sorted(range(len(jobs)), key=lambda n: n if large[n] else places[n])]
