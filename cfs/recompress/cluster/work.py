"""A pass whose reading and encoding are done on a cluster. All that is decided is decided as in a local one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

from ...errors import CfsError
from ...store.model import BlockRef
from ...store.store import PackSlot, Store
from ..encoder import Encoder
from ..jobs import Job, Summary
from ..link import Link
from ..policy import Orders
from ..runner import Outcome, Runner
from ..similar.finder import Finder
from ..similar.matching import Matcher
from ..similar.sketches import Sample
from ..threads import Pace
from ..worker import Worker
from . import tasks
from .connection import Cluster

T = TypeVar("T")

_TASKS_A_THREAD = 6  # at least, so that the threads end at about the same time
_LEAST_TASK, _MOST_TASK = 256 << 10, 32 << 20  # plain bytes
_BLOCK_COST = 2048  # plain bytes that take as long as starting on a block


class ClusterWorker(Worker):
    def __init__(self, link: Link, orders: Orders, dry_run: bool, cluster: Cluster) -> None:
        super().__init__(link, orders, dry_run)
        cluster.meet_workers(link.store.address)
        self._cluster = cluster
        self._matcher = _Matcher(self._store, self._finder, self._pace, cluster)

    def _runner(self) -> Runner:
        return _Runner(
            self._link, self._encoder, self._finder, self.summary, self._dry_run, self._pace, self._cluster
        )


class _Matcher(Matcher):
    def __init__(self, store: Store, finder: Finder, pace: Pace, cluster: Cluster) -> None:
        super().__init__(store, finder, pace)
        self._cluster = cluster

    def samples(self, refs: Iterable[BlockRef]) -> dict[int, Sample]:
        refs = list(refs)
        if not (refs and self._cluster.shares_bucket):  # sending a block costs more than sampling it
            return super().samples(refs)
        runs = ([ref.key for ref in run] for run in _cut(refs, lambda ref: ref, self._cluster.threads()))
        batches = ((None, (self._store.block_batch(keys, by_name=True), keys)) for keys in runs)
        found: dict[int, Sample] = {}
        dictionaries = tasks.Dictionaries(self._store.dictionaries(), ())
        with contextlib.closing(self._cluster.in_order(tasks.sample, dictionaries, batches)) as results:
            for _, some in results:
                found |= some
        found |= super().samples(ref for ref in refs if ref.key not in found)
        return {ref.key: found[ref.key] for ref in refs if ref.key in found}


class _Runner(Runner):
    def __init__(
        self,
        link: Link,
        encoder: Encoder,
        finder: Finder,
        summary: Summary,
        dry_run: bool,
        pace: Pace,
        cluster: Cluster,
    ) -> None:
        super().__init__(link, encoder, finder, summary, dry_run, pace)
        self._cluster = cluster
        self._slots: set[int] = set()

    def _results(self, jobs: Iterable[Job]) -> Generator[tuple[Job, Future[Outcome]], None, None]:
        if not (jobs := list(jobs)):
            return
        offered = self._encoder.dictionaries
        dictionaries = tasks.Dictionaries({**self._store.dictionaries(), **offered}, tuple(offered))
        runs = _cut(jobs, lambda job: job.block.ref, _TASKS_A_THREAD * self._cluster.threads())
        work = ((task, task) for task in map(self._task, runs))
        try:
            with contextlib.closing(self._cluster.in_order(tasks.encode_all, dictionaries, work)) as results:
                for task, outcomes in results:
                    yield from self._take(task, outcomes or [None] * len(task.jobs))
        finally:
            with contextlib.suppress(CfsError):  # the writer deletes them in the end by itself
                if self._slots:
                    self._link.call("release_slots", numbers=sorted(self._slots))
            self._slots.clear()

    def _task(self, jobs: list[Job]) -> tasks.Encoding:
        shares_bucket, slot = self._cluster.shares_bucket, None
        keys = (key for job in jobs if not job.is_idle for key in (job.block.ref.key, *job.bases))
        if shares_bucket and not self._dry_run:
            slot = PackSlot(*self._link.call("reserve_slot"))
            self._slots.add(slot.number)
        batch = self._store.block_batch(keys, by_name=shares_bucket)
        return tasks.Encoding(batch, jobs, self._store.config.min_gain, not self._dry_run, slot)

    def _take(
        self, task: tasks.Encoding, outcomes: Sequence[Outcome | None]
    ) -> Iterator[tuple[Job, Future[Outcome]]]:
        pairs = list(zip(task.jobs, outcomes, strict=True))
        changed = [job for job, outcome in pairs if outcome and outcome.record]
        lengths: dict[int, int] = {}
        if task.slot and changed:
            olds = [(job.ino, list(job.block.ref)) for job in changed]
            lengths = dict(self._link.call("adopt", number=task.slot.number, olds=olds))
            self._slots.remove(task.slot.number)
        left = []
        for job, outcome in pairs:
            if outcome and task.slot and outcome.record:
                length = lengths.get(job.block.ref.key)
                outcome = None if length is None else outcome._replace(stored=length)
            if outcome:
                done: Future[Outcome] = Future()
                done.set_result(outcome)
                yield job, done
            else:
                left.append(job)
        if left:
            yield from super()._results(left)


def _cut(items: Sequence[T], ref_of: Callable[[T], BlockRef], count: int) -> Iterator[list[T]]:
    """Cut items into runs of about the same work: `count` of them, unless those would be too small or too large."""
    costs = [ref_of(item).size + _BLOCK_COST for item in items]
    most = max(_LEAST_TASK, min(_MOST_TASK, sum(costs) // count))
    run: list[T] = []
    size = 0
    for item, cost in zip(items, costs, strict=True):
        run.append(item)
        size += cost
        if size >= most:
            yield run
            run, size = [], 0
    if run:
        yield run
