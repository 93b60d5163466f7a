"""Decoded blocks: a bounded cache, and the threads that fill it.

Blocks are known by their content, so nothing in the cache is ever out of date.
"""

from __future__ import annotations

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from ..store.blocks import FAST_CODECS, Blocks
from ..store.ingest import cores
from ..store.model import BlockRef

_ENTRY_OVERHEAD = 200  # bytes of bookkeeping for a cached block
_AHEAD_BATCH = 512 << 10  # plain bytes of fast blocks that one job decodes


class WouldBlock(Exception):
    """A call that was told not to wait has changed nothing, and should be made again where it may."""


class _Job:
    """Blocks that one thread decodes."""

    def __init__(self, refs: list[BlockRef], slow: bool) -> None:
        self.refs = refs
        self.slow = slow
        self.future: Future[dict[int, bytes]]


class BlockCache:
    def __init__(self, blocks: Blocks, capacity: int) -> None:
        self._blocks = blocks
        self._capacity = capacity
        self._size = 0
        self._cached: OrderedDict[int, bytes] = OrderedDict()
        self._jobs: dict[int, _Job] = {}
        self._lock = threading.Lock()
        # Three queues, so that nothing that a reader waits for stands behind a slower or less urgent job.
        self._fast_ahead = ThreadPoolExecutor(cores(), "ahead")
        self._slow_ahead = ThreadPoolExecutor(cores(), "ahead")
        self._slow_now = ThreadPoolExecutor(cores(), "decode")

    def fetch(self, keys: Iterable[int], wait: bool) -> dict[int, bytes]:
        """Return some blocks by key. Slow ones decode side by side, and only if the caller may `wait`."""
        found: dict[int, bytes] = {}
        missing: dict[int, _Job | None] = {}
        with self._lock:
            for key in keys:
                if key in self._cached:
                    self._cached.move_to_end(key)
                    found[key] = self._cached[key]
                else:
                    missing[key] = self._jobs.get(key)
        refs = {key: self._blocks.locate(key) for key, job in missing.items() if not job}
        slow = [ref for ref in refs.values() if ref and ref.codec not in FAST_CODECS]
        if not wait and (slow or any(job and job.slow for job in missing.values())):
            raise WouldBlock
        for ref in slow:
            missing[ref.key] = self._start(_Job([ref], slow=True), self._slow_now)
        for key, job in missing.items():
            data = job.future.result().get(key) if job else None
            # A job leaves out a block that failed, so the error is raised here, to the reader that wants it.
            found[key] = data or self._decode(key, refs.get(key))
        return found

    def prefetch(self, keys: list[int]) -> int:
        """Start decoding some blocks, and return how many of them were taken on: slow ones go a few at a time."""
        batch: list[BlockRef] = []
        taken = 0
        for key in keys:
            ref = None if key in self._cached or key in self._jobs else self._blocks.locate(key)
            if ref and ref.codec not in FAST_CODECS:
                if len(self._jobs) >= 2 * cores() + len(batch):
                    break
                self._start(_Job([ref], slow=True), self._slow_ahead)
            elif ref:
                batch.append(ref)
                if len(batch) * ref.size >= _AHEAD_BATCH:
                    self._start(_Job(batch, slow=False), self._fast_ahead)
                    batch = []
            taken += 1
        if batch:
            self._start(_Job(batch, slow=False), self._fast_ahead)
        return taken

    def close(self) -> None:
        for pool in (self._fast_ahead, self._slow_ahead, self._slow_now):
            pool.shutdown(cancel_futures=True)

    def _start(self, job: _Job, pool: ThreadPoolExecutor) -> _Job:
        with self._lock:
            job.future = pool.submit(self._run, job)
            for ref in job.refs:
                self._jobs[ref.key] = job
        return job

    def _run(self, job: _Job) -> dict[int, bytes]:
        decoded = {}
        try:
            for ref in job.refs:
                with contextlib.suppress(OSError):
                    decoded[ref.key] = self._decode(ref.key, ref)
        finally:
            with self._lock:
                for ref in job.refs:
                    self._jobs.pop(ref.key, None)
        return decoded

    def _decode(self, key: int, ref: BlockRef | None) -> bytes:
        data = self._blocks.get(key, ref)
        with self._lock:
            if key not in self._cached:
                self._cached[key] = data
                self._size += len(data) + _ENTRY_OVERHEAD
            while self._size > self._capacity:
                self._size -= len(self._cached.popitem(last=False)[1]) + _ENTRY_OVERHEAD
        return data
