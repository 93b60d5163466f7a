"""The threads that commit, seal, fold and compact without being asked. They sleep while nothing changes."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable

from ...errors import is_full
from ...text import describe
from ..blocks.log import Log
from ..journal.commit import Committer, Pending
from ..journal.folding import Folding
from .upkeep import Upkeep

log = logging.getLogger(__name__)

COMMIT_AT_WEIGHT = 20_000
"""Rows of a draft. It bounds the draft's memory and the length of its commit."""

_PAUSE = 0.1  # seconds with no change, after which a commit starts: `sync` doesn't reach a FUSE mount
_REST = 1.0  # seconds between rounds of upkeep, however many commits come
_RETRY = 1.0  # seconds before a job that found the disk full runs again


class Scheduler:
    def __init__(
        self,
        pending: Pending,
        committer: Committer,
        folding: Folding,
        log: Log,
        upkeep: Upkeep,
        interval: float,
    ) -> None:
        """No change waits longer than `interval` for the disk."""
        self._catalog = pending.catalog
        self._committer = committer
        self._folding = folding
        self._log = log
        self._upkeep = upkeep
        self._longest_wait = interval * 0.8  # commits start early enough to end within it
        self._stopping = threading.Event()
        self._sync_now = threading.Event()
        self._index_now = threading.Event()
        self._maintenance_due = threading.Event()
        self._jobs: dict[threading.Event, Callable[[], None]] = {
            pending.catalog.changed: self._sync,
            committer.index_behind: self._update_index,
            log.packs_changed: self._seal,
            pending.contents.fold_wanted: self._fold,
            self._maintenance_due: self._maintain,
        }
        self._threads: list[threading.Thread] = []

    @property
    def is_stopped(self) -> bool:
        return self._stopping.is_set()

    def start(self) -> None:
        self._threads = [
            threading.Thread(target=self._repeat, args=job, name="upkeep", daemon=True)
            for job in self._jobs.items()
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._upkeep.interrupt()
        for thread in self._threads:
            while thread.is_alive():
                for event in (*self._jobs, self._sync_now, self._index_now):
                    event.set()
                thread.join(_PAUSE)

    def request_commit(self) -> None:
        for event in (self._sync_now, self._catalog.changed):
            if not event.is_set():
                event.set()

    def request_maintenance(self) -> None:
        self._maintenance_due.set()

    def _sync(self) -> None:
        deadline = time.monotonic() + self._longest_wait
        seen = -1
        while seen != self._catalog.changes_made and (left := deadline - time.monotonic()) > 0:
            seen = self._catalog.changes_made
            if self._sync_now.wait(min(left, _PAUSE)):
                break
        is_requested = self._sync_now.is_set()
        self._sync_now.clear()
        self._committer.sync()
        if is_requested or self._catalog.older_weight > COMMIT_AT_WEIGHT:
            self._index_now.set()
            self._committer.index_behind.set()

    def _update_index(self) -> None:
        self._index_now.wait(self._longest_wait)
        self._index_now.clear()
        if not self._stopping.is_set() and self._committer.update_index():
            self._maintenance_due.set()

    def _seal(self) -> None:
        self._log.seal_ended()
        self._committer.index_behind.set()

    def _fold(self) -> None:
        while not self._stopping.is_set() and (wanted := self._folding.next_wanted()):
            self._upkeep.fold(*wanted)

    def _maintain(self) -> None:
        self._upkeep.maintain()
        self._stopping.wait(_REST)

    def _repeat(self, wake: threading.Event, job: Callable[[], None]) -> None:
        while wake.wait() and not (self._stopping.is_set() or self._log.failure):
            wake.clear()
            try:
                job()
            except OSError as error:
                if not is_full(error):
                    log.error("upkeep failed: %s", describe(error))
                    continue
                log.warning("the backing disk is full, so a commit has to wait")
                self._stopping.wait(_RETRY)
                wake.set()
            except Exception:
                log.exception("upkeep failed")
