"""Reading ranges of objects: from the cache, or by requests that run side by side and ahead of a sequential reader.

Readers never make a request themselves. They wait for one, so they can give up, or be interrupted.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from .... import waiting
from ....errors import Unreachable
from .cache import PIECE, DiskCache
from .client import Client, Refused, pause
from .head import Item

_THREADS = 16
_REQUEST = 16  # pieces in one, at most
_WINDOW = 192  # pieces that are fetched ahead of one reader, at most
_RAMP = 12  # pieces ahead for each that has been read in order
_SLACK = 8  # pieces; the threads of a sequential reader come a little out of order
_TRACKED = 64  # objects
_BRIEF = 1.0  # seconds
_NOW, _AHEAD, _STOP = range(3)


@dataclass(eq=False)
class _Job:
    item: Item
    pieces: range
    done: threading.Event = field(default_factory=threading.Event)
    claim: threading.Lock = field(default_factory=threading.Lock)
    """Taken by the thread that does it. A job is queued again once a reader waits for it."""
    data: memoryview = field(default_factory=lambda: memoryview(b""))
    error: Exception | None = None

    def piece(self, number: int) -> memoryview:
        start = (number - self.pieces.start) * PIECE
        return self.data[start : start + PIECE]


@dataclass
class _Run:
    """Reads of one object, each of which began about where the last ended. All is in pieces."""

    reached: int
    length: int = 0
    started: int = 0
    """The first that has not been asked for."""


class Downloads:
    def __init__(
        self, client: Client, cache: DiskCache, limit: float, following: Callable[[Item], Iterable[Item]]
    ) -> None:
        """A read waits `limit` seconds at most. `following` gives the objects that were written after one."""
        self._client = client
        self._cache = cache
        self._limit = limit
        self._following = following
        self._window = max(1, min(_WINDOW, cache.capacity // PIECE // 4))
        self._jobs: dict[tuple[str, int], _Job] = {}
        self._runs: dict[str, _Run] = {}
        self._queue: queue.PriorityQueue[tuple[int, int, _Job | None]] = queue.PriorityQueue()
        self._order = itertools.count()
        self._threads = 0
        self._is_closed = False
        self._lock = threading.RLock()
        self._gave_up_at = self._stalled_at = -math.inf
        """When a patient reader last waited in vain, and when any did."""

    def read(self, item: Item, offset: int, length: int) -> bytes:
        end = min(offset + length, item.size)
        if offset >= end:
            return b""
        if (whole := self._cache.read_whole(item.name, offset, end - offset)) is not None:
            return whole
        pieces, parts = _pieces(offset, end), []
        for first in range(pieces.start, pieces.stop, _WINDOW):
            batch = range(first, min(first + _WINDOW, pieces.stop))
            found = {piece: data for piece in batch if (data := self._cache.get(item.name, piece))}
            jobs = self._start(item, [piece for piece in batch if piece not in found], _NOW)
            self._read_ahead(item, batch)
            found |= self._await(item, jobs)
            parts += [found[piece][max(0, offset - piece * PIECE) : end - piece * PIECE] for piece in batch]
        return b"".join(parts)

    def fetch_again(self, item: Item, offset: int, length: int) -> None:
        self._await(item, self._start(item, _pieces(offset, min(offset + length, item.size)), _NOW))
        self._cache.drop_whole(item.name)

    def prefetch(self, item: Item, start: int, end: int) -> None:
        cache, pieces = self._cache, _pieces(max(0, start), min(end, item.size))
        if not cache.has(item.name):
            self._start(item, [piece for piece in pieces if not cache.has(item.name, piece)], _AHEAD)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for _ in range(self._threads):
                self._queue.put((_STOP, next(self._order), None))

    def _await(self, item: Item, jobs: dict[int, _Job]) -> dict[int, memoryview]:
        """Return the pieces that some jobs are for, starting those that fail again until the time is up."""
        found: dict[int, memoryview] = {}
        since = time.monotonic()
        patience, failures = self._patience(since), 0
        deadline, problem = since + patience, None
        while jobs:
            for piece, job in jobs.items():
                if not waiting.until(functools.partial(self._is_done, job), deadline, since):
                    raise self._give_up(problem, patience)
                if not job.error:
                    found[piece] = job.piece(piece)
                    deadline = time.monotonic() + patience  # a slow line is no outage
                elif isinstance(job.error, Unreachable) and not isinstance(job.error, Refused):
                    problem = job.error
                else:
                    raise job.error
            if failed := [piece for piece in jobs if piece not in found]:
                failures += 1
                waiting.until(time.sleep, min(deadline, time.monotonic() + pause(failures)), since)
                if time.monotonic() >= deadline:
                    raise self._give_up(problem, patience)
            jobs = self._start(item, failed, _NOW)
        return found

    def _is_done(self, job: _Job, seconds: float) -> bool:
        if self._is_closed:
            raise Refused("the store is being closed")
        return job.done.wait(seconds)

    def _patience(self, now: float) -> float:
        """One read() comes to us several times, from the kernel and our own threads, and must wait only once."""
        recently = max(self._client.answered_at, now - self._limit)
        if waiting.is_brief():
            return 0 if self._stalled_at > recently else min(_BRIEF, self._limit)
        return min(_BRIEF, self._limit) if self._gave_up_at > recently else self._limit

    def _give_up(self, problem: Unreachable | None, patience: float) -> Unreachable:
        if patience:
            self._stalled_at = time.monotonic()
        if not waiting.is_brief():
            self._gave_up_at = self._stalled_at
        return Unreachable(
            str(problem.strerror) if problem else f"{self._client.address.url} does not answer"
        )

    def _read_ahead(self, item: Item, pieces: range) -> None:
        with self._lock:
            run = self._runs.get(item.name)
            if not run or not run.reached - _SLACK * 4 <= pieces.start <= run.reached + min(
                run.length, _SLACK
            ):
                return self._track(item, _Run(pieces.stop))
            if pieces.stop <= run.reached:
                return
            run.length += pieces.stop - run.reached
            run.reached = pieces.stop
            window = min(self._window, _RAMP * run.length)
            first, end = max(run.started, run.reached), run.reached + window
            if end - first < min(_REQUEST, window // 2):  # so that requests are few and large
                return
            run.started = end
            for other in itertools.chain([item], self._following(item)):
                self.prefetch(other, first * PIECE, end * PIECE)
                if other is not item:
                    self._track(other, _Run(0, run.length, end))
                count = -(-other.size // PIECE)
                first, end = max(0, first - count), end - count
                if end <= 0:
                    return

    def _track(self, item: Item, run: _Run) -> None:
        self._runs.pop(item.name, None)
        self._runs[item.name] = run
        if len(self._runs) > _TRACKED:
            del self._runs[next(iter(self._runs))]

    def _start(self, item: Item, pieces: Iterable[int], urgency: int) -> dict[int, _Job]:
        """Return the job for each piece: one that is under way, or a new one."""
        if not (pieces := list(pieces)):
            return {}
        with self._lock:
            new = [_Job(item, run) for run in _runs(p for p in pieces if (item.name, p) not in self._jobs)]
            self._jobs |= {(item.name, piece): job for job in new for piece in job.pieces}
            jobs = {piece: self._jobs[item.name, piece] for piece in pieces}
            for job in dict.fromkeys(jobs.values()) if urgency == _NOW else new:
                self._queue.put((urgency, next(self._order), job))
            with contextlib.suppress(RuntimeError):  # no thread can be started once Python is exiting
                while self._threads < min(_THREADS, len(self._jobs)) and not self._is_closed:
                    threading.Thread(target=self._work, name="download", daemon=True).start()
                    self._threads += 1
        return jobs

    def _work(self) -> None:
        while job := self._queue.get()[2]:
            if not self._is_closed and job.claim.acquire(blocking=False):
                self._do(job)
            del job  # or an idle thread would keep its bytes

    def _do(self, job: _Job) -> None:
        (name, size), pieces = job.item, job.pieces
        start, end = pieces.start * PIECE, min(pieces.stop * PIECE, size)
        try:
            job.data = self._client.get_range(name, start, end)
            if len(job.data) == end - start:  # else the object has been cut short, and may yet be put back
                for piece in pieces:
                    self._cache.put(name, piece, job.piece(piece))
        except Exception as error:  # whoever waits raises it
            job.error = error
        with self._lock:
            for piece in pieces:
                del self._jobs[name, piece]
        job.done.set()


def _pieces(start: int, end: int) -> range:
    return range(start // PIECE, -(-end // PIECE))


def _runs(pieces: Iterable[int]) -> Iterator[range]:
    """Group rising numbers into the ranges that one request each can fetch."""
    for _, group in itertools.groupby(enumerate(pieces), lambda pair: pair[1] - pair[0]):
        run = [piece for _, piece in group]
        for first in range(run[0], run[-1] + 1, _REQUEST):
            yield range(first, min(first + _REQUEST, run[-1] + 1))
