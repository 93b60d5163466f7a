"""The daemon's work on one store: what is due, done only while the volume is quiet and the machine idle."""

from __future__ import annotations

import functools
import logging
import os
import threading
import time
from collections.abc import Callable

from ..check.scrub import scrub
from ..store.model import BUCKET_BITS, Inode
from ..text import count, printable
from .idle import Machine
from .jobs import Estimate
from .link import Link
from .policy import Orders
from .similar.finder import Finder
from .worker import Worker

log = logging.getLogger(__name__)

_LOOK_EVERY = 0.4  # seconds between looks at the volume and the machine while working
_WAIT_AT_LEAST = 1.0
_BUCKETS_AT_ONCE = 256
_LEAST_GRACE = 60.0  # seconds that a scrub waits for idle time; more where its interval is long


class Stopped(Exception):
    """The daemon was told to stop, or another process wants the store."""


class Scheduler:
    def __init__(self, link: Link, stop: threading.Event) -> None:
        self._link = link
        self._store = link.store
        self._config = link.store.config
        self._stop = stop
        self._machine = Machine(self._config.idle)
        self._finder = Finder(link.store)
        self._pacing = threading.Lock()
        self._looked = 0.0
        self._activity = "working"
        self._reported = ("", "")
        config = self._config
        link.call("adopt_policy", policy=repr((config.tiers, config.hot, config.rules, config.similar)))

    def next_due(self) -> float | None:
        times = [self._store.hints().next_due(), self._scrub_due()]
        if self._store.facts().unreviewed:
            times.append(time.time() + self._config.store.commit_interval)
        return min((due for due in times if due is not None), default=None)

    def work(self) -> None:
        """Do all that is due, pausing whenever the volume or the machine is wanted."""
        hints, changed = self._store.hints(), 0
        self._activity = "working"
        visited: set[int] = set()  # so that a file that keeps changing can't put off the compaction for ever
        while due := [row for row in hints.due(time.time(), _BUCKETS_AT_ONCE) if row[0] not in visited]:
            self.pace()
            worker = self._worker()
            self._visit(worker, due)
            visited.update(bucket for bucket, _ in due)
            if worker.summary.blocks_changed:
                changed += worker.summary.blocks_changed
                self._link.call("commit")
        if self._store.facts().unreviewed:
            self.pace()
            worker = self._worker()
            worker.review()
            changed += worker.summary.blocks_changed
        if changed:
            self.pace()
            self._link.call("compact", effort="idle")
            log.info("recompressed %s of %s", count(changed, "block"), printable(self._store.path))
        scrub_due = self._scrub_due()
        if scrub_due is not None and scrub_due <= time.time():
            self._scrub(self.pace)
        self._store.close_packs()
        self._report("idle", "nothing is due")

    def pace(self) -> int:
        """Return, once work may go on, how many cores it may use. Any of the daemon's threads may call this."""
        with self._pacing:
            working = self._reported[0] == self._activity
            if not working:
                self._machine.objection(
                    working
                )  # start a fresh span, so that a long calm hides no present rush
                self._rest(_LOOK_EVERY)
            self._rest(0)
            while not working or time.monotonic() > self._looked + _LOOK_EVERY:
                quiet_for = self._link.call("status")["quiet_for"]
                too_soon = 0 if quiet_for is None else self._config.idle.quiet - quiet_for
                objection = self._machine.objection(working)
                self._looked, working = time.monotonic(), too_soon <= 0 and not objection
                # Damage must be found while parity can still mend it, so a scrub doesn't wait for ever.
                if not working and self._is_scrub_overdue():
                    if self._activity == "scrubbing":
                        break
                    self._scrub(lambda: self._rest(0))
                elif not working:
                    self._report("waiting", objection or "the volume is in use")
                    self._store.close_packs()
                    self._rest(max(_WAIT_AT_LEAST, too_soon))
            self._report(self._activity, "")
            return self._machine.idle_cores

    def _worker(self) -> Worker:
        return Worker(self._link, Orders(), pace=self.pace, finder=self._finder)

    def _visit(self, worker: Worker, due: list[tuple[int, int]]) -> None:
        """Do the work of some (bucket, gain) together, so that near copies in them find one another."""

        def inodes(bucket: int) -> list[Inode]:
            return self._store.tree().files_between(bucket << BUCKET_BITS, (bucket + 1 << BUCKET_BITS) - 1)

        estimates = {bucket: Estimate() for bucket, _ in due}
        for bucket in estimates:
            self.pace()
            worker.fold(inodes(bucket))
        worker.train_for(job for bucket in estimates for job in worker.plan(inodes(bucket)))
        worker.run(
            job for bucket, estimate in estimates.items() for job in worker.plan(inodes(bucket), estimate)
        )
        retry = time.time() + self._config.store.commit_interval if worker.summary.blocks_overtaken else None
        for bucket, gain in due:
            estimate = estimates[bucket]
            self._link.call(
                "settle", bucket=bucket, seen_gain=gain, due=retry or estimate.due, gain=estimate.gain
            )

    def _scrub_due(self) -> float | None:
        interval = self._config.scrub_interval
        return self._store.facts().scrubbed_at + interval if interval else None

    def _is_scrub_overdue(self) -> bool:
        due = self._scrub_due()
        return due is not None and time.time() > due + max(
            _LEAST_GRACE, (self._config.scrub_interval or 0) / 2
        )

    def _scrub(self, pace: Callable[[], object]) -> None:
        activity, self._activity = self._activity, "scrubbing"
        pace()
        self._report(self._activity, "")
        scrub(self._store, pace, functools.partial(self._link.call, "remember"))
        self._activity = activity

    def _rest(self, seconds: float) -> None:
        own = self._link.own
        deadline = time.monotonic() + seconds
        while not (self._stop.is_set() or (own and own.wanted.is_set())):
            left = deadline - time.monotonic()
            if left <= 0:
                return
            self._stop.wait(min(left, _LOOK_EVERY) if own else left)
        raise Stopped

    def _report(self, state: str, reason: str) -> None:
        if (state, reason) != self._reported:
            self._reported = (state, reason)
            self._link.call("report", state=state, pid=os.getpid(), reason=reason)
