"""What the bucket lacks, and the threads that send it.

A large pack goes as soon as it is sealed. The rest go with a moment: a set of sealed packs that is a whole volume.
Once all of those are uploaded, a head names them, and only then may they leave this machine's disk.
"""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ....config import Config
from ....errors import Unreachable
from ....text import describe
from ...format.manifest import Manifest, Mark
from ..folder import MANIFEST, pack_name, sync_path
from . import head as heads
from .cache import DiskCache
from .client import Conflict, pause
from .head import IndexCopy, Item
from .home import Home
from .session import WriterSession

log = logging.getLogger(__name__)

T = TypeVar("T")

INDEX_COPY = "index.copy"
"""In the home: the copy of the index that goes with the next moment."""

_UPLOADS = 4  # at once; each holds its pack in memory
_LARGE_PACK = 1 << 20  # a smaller one may well be merged before the next moment
_LONGEST_SLEEP = 3600.0  # seconds
_DELETION_PAUSE = 60.0  # seconds after one has failed
_FAILURES_UNTOLD = 3  # in a row; a busy server is no news
_LEAVING = ".leaving"  # ends the name of a deleted pack that the pending moment still needs


class _Stopped(Exception):
    pass


@dataclass(frozen=True)
class _Moment:
    manifest: Manifest
    new: frozenset[int]
    """The packs that the bucket's head lacks."""
    since: float
    """When the oldest change in it was made."""
    index: IndexCopy | None


class Outbox:
    def __init__(
        self,
        home: Home,
        session: WriterSession,
        cache: DiskCache,
        config: Config,
        let_go: Callable[[int], None],
    ) -> None:
        """`let_go` is told of each pack whose file has left the home's `packs`."""
        self._home = home
        self.session = session
        self._cache = cache
        self._let_go = let_go
        # A change may wait for a commit before we hear of it, and the upload takes time too.
        interval = config.remote.upload_interval
        self._delay = max(interval / 4, interval * 0.8 - config.store.commit_interval)
        for left in home.packs.glob(f"*{_LEAVING}"):
            left.unlink()
        self._sizes = {number: self._path(number).stat().st_size for number in home.unsent()}
        self._held = sum(self._sizes.values())
        self._changes = dict.fromkeys(self._sizes, time.monotonic())
        """By pack, when it was made or deleted, if that is in no moment yet."""
        self._asked_at = time.monotonic()  # what an earlier writer left is overdue
        self._marks = session.head.listed.marks if session.head.listed else ()
        self._moment: _Moment | None = None
        self._queue: list[int] = []
        self._sending: set[int] = set()
        self._sent: dict[int, Item] = {}
        self._is_closed = False
        self._is_busy = False
        self._can_delete = True
        self._problems: dict[int, tuple[float, str]] = {}
        """By thread, since when its request has been failing, and why."""
        self._outer_problem = (0.0, "")
        self._progress_at = time.monotonic()
        self._told_at = -math.inf
        self.changed = threading.Condition()
        """Guards all of the above."""
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="upload", daemon=True)
            for job in (self._publish_next, *[self._upload_next] * _UPLOADS)
        ]
        for thread in self._threads:
            thread.start()

    # What the backend tells it. Numbers below 1 are no packs.

    def note_new(self, number: int, size: int = 0) -> None:
        if number > 0:
            with self.changed:
                self._withdraw(number)
                self._sizes[number] = size
                self._held += size
                self._note_change(number)

    def note_size(self, number: int, size: int) -> None:
        with self.changed:
            if (growth := size - self._sizes.get(number, size)) > 0:
                self._sizes[number] = size
                was_crowded, self._held = self._is_crowded, self._held + growth
                if self._is_crowded and not was_crowded:
                    self.changed.notify_all()

    def note_sealed(self, number: int) -> None:
        with self.changed:
            if self._sizes.get(number, 0) >= _LARGE_PACK:
                self._enqueue(number)

    def note_deleted(self, number: int) -> None:
        """Call it before the file is removed."""
        with self.changed:
            if self._moment and number in self._moment.new:
                with contextlib.suppress(FileNotFoundError):
                    self._path(number).rename(self._path(number, _LEAVING))
            else:
                self._withdraw(number)
            self._note_change(number)

    def note_sent(self, number: int, item: Item) -> None:
        """For a new pack that the bucket has already."""
        with self.changed:
            self._sent[number] = item

    def discard(self, item: Item) -> None:
        with self.changed:
            self.session.discard(item)
            self.changed.notify_all()

    def note_marks(self, marks: tuple[Mark, ...]) -> None:
        """A backup may have copied them, and would refuse a bucket that lacks one."""
        with self.changed:
            if marks != self._marks:
                self._marks = marks
                self._note_change(MANIFEST)

    # What the store asks of it.

    @property
    def is_full(self) -> bool:
        """Whether writers must wait. The rest of the cache is for what they have in memory, and for reading."""
        return self._held > self._cache.capacity * 5 // 8

    @property
    def is_stopped(self) -> bool:
        return self._is_closed or self.session.is_lost

    def seconds_to_moment(self) -> float:
        """Return how soon `offer` should be called."""
        with self.changed:
            if self._moment or not self._changes or self.is_stopped:
                return math.inf
            oldest = min(self._changes.values())
            return (
                0 if self._is_crowded or oldest <= self._asked_at else oldest + self._delay - time.monotonic()
            )

    def offer(self, manifest: Manifest, index: IndexCopy | None = None) -> None:
        """Have a moment published. No other may be pending, and no pack be deleted during the call."""
        with self.changed:
            covered = [n for n in self._changes if n in manifest.packs or n not in self._sizes]
            if MANIFEST in covered and manifest.marks != self._marks:
                covered.remove(MANIFEST)
            since = min([time.monotonic(), *map(self._changes.pop, covered)])
            new = frozenset(manifest.packs.keys() & self._sizes.keys())
            self._moment = _Moment(manifest, new, since, index)
            for number in sorted(new):
                self._enqueue(number)
            self.changed.notify_all()

    def hurry(self) -> float:
        """Have all changes so far sent now. Return a time to give to `has_sent`."""
        with self.changed:
            self._asked_at = time.monotonic()
            self.changed.notify_all()
            return self._asked_at

    def has_sent(self, until: float) -> bool:
        return self._oldest() > until

    def lag(self) -> float:
        return max(0.0, time.monotonic() - self._oldest())

    def unsent_bytes(self) -> int:
        with self.changed:
            return sum(size for number, size in self._sizes.items() if number not in self._sent)

    def problem(self) -> tuple[float, str]:
        """Return for how many seconds requests have failed with none getting through, and why."""
        with self.changed:
            since, cause = min(self._problems.values(), default=(math.inf, ""))
            return max(0.0, time.monotonic() - max(since, self._progress_at)), cause

    @contextlib.contextmanager
    def noting_problem(self, cause: str) -> Iterator[None]:
        """For a failure outside the outbox that keeps changes from being sent."""
        with self.changed:
            if cause != self._outer_problem[1] or self._progress_at > self._outer_problem[0]:
                log.warning("changes can't be sent for now: %s", cause)
                self._outer_problem = time.monotonic(), cause
            self._problems[threading.get_ident()] = self._outer_problem
        try:
            yield
        finally:
            with self.changed:
                del self._problems[threading.get_ident()]

    def close(self) -> None:
        """If something is unsent the lease is left to run out, so that this machine may come back first."""
        with self.changed:
            is_sent = self.has_sent(time.monotonic())
            while is_sent and self._can_delete and not self.is_stopped:
                if not self._is_busy and self.session.seconds_to_collection() > 0:
                    break
                self.changed.wait(0.1)
            self._is_closed = True
            self.changed.notify_all()
        self.session.end(give_back=is_sent)

    @property
    def _is_crowded(self) -> bool:
        return self._held > self._cache.capacity // 4

    def _oldest(self) -> float:
        with self.changed:
            return min([self._moment.since if self._moment else math.inf, *self._changes.values()])

    def _path(self, number: int, ending: str = "") -> Path:
        return self._home.packs / (pack_name(number) + ending)

    # These need the lock.

    def _note_change(self, number: int) -> None:
        self._changes.setdefault(number, time.monotonic())
        self.changed.notify_all()

    def _enqueue(self, number: int) -> None:
        if not (number in self._sent or number in self._sending or number in self._queue):
            self._queue.append(number)
            self.changed.notify_all()

    def _withdraw(self, number: int) -> None:
        self._held -= self._sizes.pop(number, 0)
        self._sending.discard(number)
        if number in self._queue:
            self._queue.remove(number)
        if item := self._sent.pop(number, None):
            self.session.discard(item)

    def _wait_for(self, condition: Callable[[], object], seconds: float | None = None) -> None:
        self.changed.wait_for(lambda: self.is_stopped or condition(), seconds)
        if self.is_stopped:
            raise _Stopped

    # The threads.

    def _run(self, job: Callable[[], None]) -> None:
        with contextlib.suppress(_Stopped, Conflict):
            while True:
                job()

    def _retry(self, action: Callable[[], T]) -> T:
        """Try for as long as it takes: neither an outage nor a full disk may lose a moment."""
        me, failures, since = threading.get_ident(), 0, time.monotonic()
        while True:
            try:
                result = action()
            except OSError as error:
                failures += 1
                with self.changed:
                    if failures >= _FAILURES_UNTOLD and self._told_at < self._progress_at:
                        self._told_at = time.monotonic()
                        log.warning("%s; changes are kept on this machine meanwhile", describe(error))
                    self._problems[me] = since, describe(error)
                    self._wait_for(lambda: False, pause(failures))
            else:
                with self.changed:
                    self._problems.pop(me, None)
                    self._progress_at = time.monotonic()
                return result

    def _upload_next(self) -> None:
        with self.changed:
            self._wait_for(lambda: self._queue)
            number = self._queue.pop(0)
            self._sending.add(number)
        name = self.session.new_name(number)
        size = self._retry(lambda: self._upload(number, name))
        with self.changed:
            if number in self._sending:
                self._sending.remove(number)
                self._sent[number] = Item(name, size)
            else:
                self.session.discard(Item(name, size))
            self.changed.notify_all()

    def _upload(self, number: int, name: str) -> int:
        with self.changed:
            if number not in self._sending:
                return 0
            file = self._path(number, "" if self._path(number).exists() else _LEAVING).open("rb")
        with file:
            data = file.read()
        self.session.client.put(name, data)
        return len(data)

    def _is_ready(self) -> bool:
        return bool(self._moment and self._moment.new <= self._sent.keys())

    def _publish_next(self) -> None:
        with self.changed:
            self._is_busy = False
            while not self._is_ready() and (seconds := self.session.seconds_to_collection()) > 0:
                if self.is_stopped:
                    raise _Stopped
                self.changed.wait(min(seconds, _LONGEST_SLEEP))
            self._wait_for(lambda: True)
            moment, self._is_busy = self._moment if self._is_ready() else None, True
        if moment:
            self._publish(moment)
            self.session.write_spare()
            return
        try:
            self.session.collect(lambda: self.is_stopped or self._is_ready())
        except Unreachable as error:  # keys that may not delete must not stop the uploads
            log.warning("old packs stay in the bucket for now: %s", describe(error))
            with self.changed:
                self._can_delete = False
                self._wait_for(self._is_ready, _DELETION_PAUSE)
                self._can_delete = True

    def _publish(self, moment: _Moment) -> None:
        home, session, client = self._home, self.session, self.session.client
        if not session.head.moment and (policy := home.path / heads.POLICY_NAME).exists():
            self._retry(lambda: client.put(heads.POLICY_NAME, policy.read_bytes()))
        if index := moment.index:
            self._retry(lambda: client.put(index.name, (home.path / INDEX_COPY).read_bytes()))
        with self.changed:
            new = {number: self._sent[number] for number in moment.new}
        packs = {n: item for n, item in {**session.head.packs, **new}.items() if n in moment.manifest.packs}
        before, head = session.head, session.draft(moment.manifest, packs, index)
        self._retry(lambda: self._at_home(lambda: home.intend(head.moment)))
        self._retry(lambda: session.publish(head))
        self._retry(lambda: self._at_home(lambda: self._settle(head, new)))
        for name, size in before.in_use().items():
            if name in head.retired:
                self._cache.drop(name, size)

    def _at_home(self, action: Callable[[], None]) -> None:
        """Once the store is closed, the home may be another process's."""
        with self.changed:
            if self._is_closed:
                raise _Stopped
            action()

    def _settle(self, head: heads.Head, new: dict[int, Item]) -> None:
        self._home.record(head)
        (self._home.path / INDEX_COPY).unlink(missing_ok=True)
        for number, item in new.items():
            with contextlib.suppress(FileNotFoundError):
                self._cache.take(item.name, self._path(number))
            self._path(number, _LEAVING).unlink(missing_ok=True)
            self._let_go(number)
            self._sent.pop(number, None)
            self._held -= self._sizes.pop(number, 0)
        sync_path(self._home.packs)
        self._moment = None
        self.changed.notify_all()
