"""Upkeep for a store in a bucket, which also cuts the moments that are sent there."""

from __future__ import annotations

import contextlib
import errno
import logging
import math
import threading
import time
from collections.abc import Callable

from ... import waiting
from ...errors import CfsError, Unreachable, WouldBlock, refusal
from ...text import describe
from ..backend.bucket.head import IndexCopy
from ..backend.bucket.outbox import INDEX_COPY
from ..backend.bucket.packs import WritableBucket
from ..format.manifest import Manifest
from ..index import Index, file
from ..index.database import Access
from . import index_copies
from .upkeep import Upkeep

log = logging.getLogger(__name__)

_RETRY = 1.0  # seconds before a moment that could not be sealed is tried again
_LONGEST_SLEEP = 3600.0  # seconds


class Publisher:
    def __init__(self, bucket: WritableBucket, index: Index, limit: float) -> None:
        """Whoever waits for an upload gives up once requests have failed for `limit` seconds."""
        self._bucket = bucket
        self._outbox = bucket.outbox
        self._index = index
        self._limit = limit
        self._stopping = False
        self._thread: threading.Thread | None = None

    def start(self, upkeep: Upkeep) -> None:
        self._thread = threading.Thread(target=self._run, args=(upkeep,), name="publisher", daemon=True)
        self._thread.start()

    def interrupt(self) -> None:
        """End every wait for room."""
        with self._outbox.changed:
            self._stopping = True
            self._outbox.changed.notify_all()

    def stop(self) -> None:
        self.interrupt()
        if self._thread:
            self._thread.join()

    def check(self) -> None:
        """Raise if another writer has taken over. What was accepted is still committed, on this machine."""
        if self._outbox.session.is_lost:
            raise OSError(errno.EIO, f"another writer has taken over {self._bucket.client.address.url}")

    def wait_for_room(self, upkeep: Upkeep, wait: bool) -> None:
        """Hold a writer up while unsent packs fill the cache."""
        if not self._outbox.is_full:
            return
        if not wait:
            raise WouldBlock

        def has_room(seconds: float) -> bool:
            self.check()
            if self._stopping:
                raise refusal(errno.EIO)
            return self._step(upkeep, lambda: not self._outbox.is_full, seconds)

        waiting.until(has_room, math.inf)

    def send_all(self, upkeep: Upkeep) -> None:
        """Return once all that is committed is in the bucket, or raise OSError."""
        asked_at = self._outbox.hurry()

        def is_sent(seconds: float) -> bool:
            if self._step(upkeep, lambda: self._outbox.has_sent(asked_at), seconds):
                return True
            self.check()
            failing_for, cause = self._outbox.problem()
            if min(failing_for, time.monotonic() - asked_at) > self._limit:
                raise Unreachable(cause)
            return False

        waiting.until(is_sent, math.inf)

    def after_round(self, upkeep: Upkeep) -> bool:
        """Keep a long compaction from outrunning the uploads. Say whether it may go on."""
        self._offer(upkeep)
        while self._outbox.is_full and not (
            self._stopping or self._outbox.problem()[1] or self._outbox.is_stopped
        ):
            self._wait(lambda: not self._outbox.is_full, _RETRY / 10)
            self._offer(upkeep)
        return not (self._outbox.is_full or self._outbox.is_stopped)

    def _run(self, upkeep: Upkeep) -> None:
        outbox = self._outbox
        while True:
            with outbox.changed:
                while not self._stopping and (seconds := outbox.seconds_to_moment()) > 0:
                    outbox.changed.wait(min(seconds, _LONGEST_SLEEP))
            if self._stopping:
                return
            try:
                self._offer(upkeep)
            except (OSError, CfsError) as error:
                with outbox.noting_problem(describe(error)):
                    self._wait(lambda: self._stopping, _RETRY)

    def _step(self, upkeep: Upkeep, condition: Callable[[], bool], seconds: float) -> bool:
        if not (self._thread and self._thread.is_alive()):
            self._offer(upkeep)
        return self._wait(condition, seconds)

    def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        with self._outbox.changed:
            return self._outbox.changed.wait_for(condition, seconds)

    def _offer(self, upkeep: Upkeep) -> None:
        if self._outbox.seconds_to_moment() > 0:
            return
        with upkeep.paused():
            if self._outbox.seconds_to_moment() > 0:
                return
            moment = upkeep.cut_moment()
            if any(not pack.digest and self._bucket.exists(pack.number) for pack in moment.packs.values()):
                raise OSError(errno.ENOSPC, "the disk that holds the cache is too full to seal a pack")
            self._outbox.offer(moment, self._copy_index(moment))

    def _copy_index(self, moment: Manifest) -> IndexCopy | None:
        """A commit may come at any time, so it is the copy that must be found to match the moment."""
        place, session = self._bucket.home.path / INDEX_COPY, self._outbox.session
        if not index_copies.next_copy(self._index, moment, session):
            return None
        try:
            file.remove(place)
            self._index.tables.read(lambda connection: connection.save(place))
            with contextlib.closing(Index(place, Access.FROZEN)) as index:
                copy = index_copies.next_copy(index, moment, session)
            file.stamp(place)
            return copy and copy._replace(size=place.stat().st_size)
        except OSError as error:
            log.warning("the bucket gets no copy of the index for now: %s", describe(error))
            file.remove(place)
            return None
