"""Giving jobs their bases: from among themselves, and from the stored blocks that are like them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from ...errors import Damaged
from ...store.model import BlockRef
from ...store.store import BlockRow, Store
from ..jobs import Job
from ..policy import SEARCHED
from ..threads import Pace, in_order
from .choice import Candidate, choose
from .finder import Finder
from .sketches import Sample, feature_count

# What is weighed at once, at about 25 bytes a feature. Stored blocks may add as much again.
MOST_BLOCKS = 32_768
MOST_FEATURES = 2_500_000

_SAMPLED_AT_ONCE = 1 << 20  # bytes that one thread takes


def batches(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """Cut jobs into lists that can be weighed at once. Those that repeat an earlier one are left out."""
    batch: dict[tuple[int, object], Job] = {}
    features = 0
    for job in jobs:
        if batch.setdefault((job.block.ref.key, job.step), job) is job:
            features += feature_count(job.block.ref.size)
        if len(batch) >= MOST_BLOCKS or features >= MOST_FEATURES:
            yield list(batch.values())
            batch, features = {}, 0
    if batch:
        yield list(batch.values())


class Matcher:
    def __init__(self, store: Store, finder: Finder, pace: Pace) -> None:
        self._store = store
        self._hints = store.hints()
        self._finder = finder
        self._pace = pace

    def match(self, jobs: Sequence[Job]) -> list[Job]:
        """Return `jobs`, with bases and a sketch for each block that has not been searched yet."""
        new = {job.block.ref.key: job.block.ref for job in jobs if _is_new(job)}
        samples = self.samples(new.values())
        bases = self.choose(
            [new[key] for key in samples],
            samples,
            lambda key, sample: Candidate(sample, takes_bases=not self._hints.row(key).dependants),
        )
        return [
            job._replace(bases=bases[key], sketch=samples[key].sketch())
            if (key := job.block.ref.key) in samples and _is_new(job)
            else job
            for job in jobs
        ]

    def samples(self, refs: Iterable[BlockRef]) -> dict[int, Sample]:
        """Return, in order and by key, a sample of each block that can be read."""
        found: dict[int, Sample] = {}
        with contextlib.closing(in_order(self._sample, _runs(refs), self._pace)) as results:
            for _, future in results:
                found |= future.result()
        return found

    def choose(
        self,
        refs: Sequence[BlockRef],
        samples: Mapping[int, Sample],
        describe: Callable[[int, Sample], Candidate],
        admits: Callable[[BlockRow], bool] = lambda row: True,
    ) -> dict[int, tuple[int, ...]]:
        """Return, by key, the bases for some blocks. Those that `admits` lets in may be found among the stored."""
        candidates = [describe(ref.key, samples[ref.key]) for ref in refs]
        for place in range(1, len(refs)):
            if refs[place - 1].size == self._store.block_size:
                candidates[place] = candidates[place]._replace(follows=True)
        seekers = [candidate.sample for candidate in candidates if candidate.takes_bases]
        stored = self.samples(self._stored_like(seekers, lambda row: row.key not in samples and admits(row)))
        candidates += [Candidate(sample, takes_bases=False) for sample in stored.values()]
        keys = [*(ref.key for ref in refs), *stored]
        choices = choose(candidates, self._pace)
        return {ref.key: tuple(keys[base] for base in choices[place].bases) for place, ref in enumerate(refs)}

    def _stored_like(self, samples: Sequence[Sample], admits: Callable[[BlockRow], bool]) -> list[BlockRef]:
        if not samples:
            return []
        self._finder.refresh()
        ranked: list[tuple[int, BlockRow]] = []
        for sample in samples:
            self._pace()
            ranked += enumerate(filter(admits, self._finder.like(sample, self._hints)))
        found: dict[int, BlockRef] = {}
        features = 0
        for _, row in sorted(ranked, key=lambda pair: pair[0]):  # if not all fit, each block's best
            if row.key not in found and features < MOST_FEATURES:
                found[row.key] = row.ref()
                features += feature_count(row.size)
        return sorted(found.values(), key=lambda ref: (ref.pack, ref.offset))

    def _sample(self, refs: Sequence[BlockRef]) -> dict[int, Sample]:
        found = {}
        for ref in refs:
            with contextlib.suppress(Damaged):  # its job reports it
                found[ref.key] = Sample.of(self._store.read_block(ref.key, ref))
        return found


def _is_new(job: Job) -> bool:
    return job.step.codec.takes_base and not job.block.ref.base and not job.block.tried & SEARCHED


def _runs(refs: Iterable[BlockRef]) -> Iterator[list[BlockRef]]:
    run: list[BlockRef] = []
    size = 0
    for ref in refs:
        run.append(ref)
        size += max(ref.size, _SAMPLED_AT_ONCE // 64)
        if size >= _SAMPLED_AT_ONCE:
            yield run
            run, size = [], 0
    if run:
        yield run
