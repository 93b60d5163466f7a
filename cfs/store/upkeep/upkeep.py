"""What a writable store does by itself: timed commits, sealing, checkpoints, second copies and compaction."""

from __future__ import annotations

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterator

from ...text import describe
from ..blocks.log import Log
from ..index import Index
from ..journal.commit import Committer
from ..model import PURGE, ROUTINE, THOROUGH, Effort
from .compaction import Compactor
from .metadata import Metadata
from .space import Space, is_full

log = logging.getLogger(__name__)

_REST = 1.0  # seconds between rounds, however many commits come
_CLOSING_TIME = 10.0  # seconds after which unmounting starts no more compaction


class Upkeep:
    def __init__(
        self,
        index: Index,
        log: Log,
        space: Space,
        committer: Committer,
        metadata: Metadata,
        compactor: Compactor,
    ) -> None:
        self._index = index
        self._log = log
        self._space = space
        self._commit = committer.commit
        self._metadata = metadata
        self._compactor = compactor
        self._lock = threading.RLock()
        self._threads: list[threading.Thread] = []
        self._stopping = threading.Event()
        self._commit_now = threading.Event()
        self._seal_now = threading.Event()
        self._maintain_now = threading.Event()
        self._unprotected = True
        log.on_roll = self._rolled

    def start(self, commit_interval: float) -> None:
        # Commits start early enough to end within the interval.
        jobs: list[tuple[Callable[[], object], threading.Event, float | None, float]] = [
            (self._timed_commit, self._commit_now, commit_interval * 0.8, 0),
            (self._log.seal_finished, self._seal_now, None, 0),
            (self.maintain, self._maintain_now, None, _REST),
        ]
        self._threads = [
            threading.Thread(target=self._repeat, args=job, name="upkeep", daemon=True) for job in jobs
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for event in (self._commit_now, self._seal_now, self._maintain_now):
            event.set()
        for thread in self._threads:
            thread.join()

    def request_commit(self) -> None:
        """Ask for a commit without waiting for it."""
        self._commit_now.set()

    def changed(self) -> None:
        self._maintain_now.set()

    def maintain(self) -> None:
        """Do one round of whatever is due."""
        with self._lock, self._unless_full():
            self._log.seal_finished()
            self._metadata.drop_unused_dictionaries()
            self._reclaim(THOROUGH if self._space.tight else ROUTINE, self._stopping.is_set)
            if self._metadata.checkpoint_is_due():
                self._metadata.checkpoint()
            if self._unprotected:
                self._unprotected = False
                self._metadata.protect()
        self._space.keep_reserve()

    def make_room(self) -> None:
        """Free what can be freed, for a writer that found the disk full."""
        with self._lock, self._unless_full():
            self._commit()
            self._shrink_index()
            self._reclaim(THOROUGH)
            # The last checkpoint may list files that have since been deleted.
            if self._metadata.checkpoint_is_due(eager=True):
                self.checkpoint()
                self._reclaim(THOROUGH)
                self._shrink_index()

    def compact(self, effort: Effort = THOROUGH, enough: Callable[[], bool] = lambda: False) -> None:
        """Make the store small, stopping between packs once `enough` says so."""
        with self._lock, self._unless_full():
            self._commit()
            self._metadata.drop_unused_dictionaries(even_fresh=True)
            if effort is PURGE or self._metadata.checkpoint_is_due(eager=True):
                self._metadata.checkpoint()
            # Twice: only once the checkpoint has its second copy does the old journal count as dead.
            for _ in range(2):
                self._reclaim(effort, lambda: self._stopping.is_set() or enough())
                self._metadata.protect(fully=True)
            self._commit()
            self._index.set_facts(vacuumed=0)  # rows have shrunk in place, so vacuum at the close
            self._shrink_index()

    def checkpoint(self) -> None:
        with self._lock:
            self._metadata.checkpoint()
            self._metadata.protect(fully=True)

    def salvage(self, packs: Collection[int]) -> None:
        """Copy what can be read out of damaged packs, and set them aside."""
        with self._lock:
            self._compactor.compact(packs, salvage=True)

    def add_dictionary(self, content: bytes) -> int:
        with self._lock:
            return self._metadata.add_dictionary(content)

    def close(self) -> None:
        """Leave the packs as an unmounted store has them: sealed, and with two copies of each note."""
        deadline = time.monotonic() + _CLOSING_TIME
        with self._lock:
            self._commit()
            with self._unless_full():
                self._metadata.drop_unused_dictionaries(even_fresh=True)
                if self._metadata.checkpoint_is_due():
                    self._metadata.checkpoint()
                self._reclaim(ROUTINE, lambda: time.monotonic() > deadline)
            with self._unless_full():
                self._metadata.protect(fully=True)
                self._log.roll()
                self._log.seal_finished()
                self._commit()

    @contextlib.contextmanager
    def _unless_full(self) -> Iterator[None]:
        """For work that can wait until the disk has room."""
        try:
            yield
        except Exception as error:
            if not is_full(error):
                raise
            self._unprotected = True
            self._space.draw_on_reserve()
            log.warning("the backing disk is full, so upkeep has to wait")

    def _reclaim(self, effort: Effort, enough: Callable[[], bool] = lambda: False) -> None:
        for packs in self._compactor.rounds(effort, self._space.pack_size):
            if enough():
                return
            self._compactor.compact(packs)

    def _shrink_index(self) -> None:
        """Give back the room of the index's log, and of its free pages if they are most of it."""
        self._index.db.trim_log()
        size, free = self._index.audit.table_bytes()
        if free > size // 2:
            self._index.db.vacuum()
            self._index.db.trim_log()

    def _rolled(self) -> None:
        self._unprotected = True
        self._seal_now.set()
        self._maintain_now.set()

    def _timed_commit(self) -> None:
        with self._unless_full():
            if self._commit():
                self.changed()

    def _repeat(
        self, job: Callable[[], object], wake: threading.Event, period: float | None, rest: float
    ) -> None:
        while True:
            wake.wait(period)
            wake.clear()
            if self._stopping.is_set() or self._log.failure:
                return
            try:
                job()
            except (OSError, sqlite3.Error) as error:
                log.error("upkeep failed: %s", describe(error))
            except Exception:
                log.exception("upkeep failed")
            if self._stopping.wait(rest):
                return
