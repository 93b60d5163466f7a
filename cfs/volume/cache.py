"""Decoded blocks: a bounded cache, and the threads that fill it.

Blocks are known by their content, so nothing in the cache is ever out of date.
"""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from .. import waiting
from ..codecs import Bytes
from ..errors import WouldBlock
from ..machine import cores
from ..store.model import BlockRef
from ..store.store import Store

_ENTRY_OVERHEAD = 400  # bytes of bookkeeping for a cached block
_SPAN = 1 << 20  # bytes of fast blocks that are decoded ahead together: the kernel's largest read
_SPENT_KEPT = 2  # spans that stay after their end is read, since requests come a little out of order


class _Span:
    """Blocks that are decoded into one buffer, and cached and dropped together. Only the last may be short."""

    __slots__ = ("data", "future", "keys", "slow", "weight")

    def __init__(self, keys: list[int], size: int, slow: bool = False, data: bytes = b"") -> None:
        self.keys = keys
        self.weight = size + _ENTRY_OVERHEAD * len(keys)
        self.slow = slow
        self.data = data
        self.future: Future[None] | None = None

    def wait(self) -> bytes:
        """Return the blocks, or nothing if one failed: the reader that wants it then gets the error itself."""
        if future := self.future:
            future.result()
        return self.data


class BlockCache:
    def __init__(self, store: Store, capacity: int) -> None:
        self._store = store
        self._block_size = store.block_size
        self._capacity = capacity
        self._weight = 0
        self._places: dict[int, tuple[_Span, int]] = {}
        """By key, a span and a position in it."""
        self._by_age: OrderedDict[_Span, None] = OrderedDict()
        self._spent: deque[_Span] = deque()
        self._slow_jobs = 0
        self._lock = threading.Lock()
        # Three queues, so that nothing that a reader waits for stands behind a slower or less urgent job.
        self._fast_ahead = ThreadPoolExecutor(cores(), "ahead", waiting.be_brief)
        self._slow_ahead = ThreadPoolExecutor(cores(), "ahead", waiting.be_brief)
        self._slow_now = ThreadPoolExecutor(cores(), "decode", waiting.be_brief)

    def fetch(
        self, keys: Iterable[int], wait: bool, if_slow: Callable[[], None] | None = None
    ) -> dict[int, Bytes]:
        """Return some blocks by key. Slow ones decode side by side, and only if the caller may `wait`."""
        with self._lock:
            places = {key: self._use(key) for key in keys}
        missing = [key for key, place in places.items() if not place]
        refs = self._store.locate_blocks(missing) if missing else {}
        slow = [ref for ref in refs.values() if not self._store.is_fast(ref)]
        if if_slow and (slow or any(place and place[0].slow for place in places.values())):
            if_slow()
        if not wait and (slow or any(p and p[0].slow and not p[0].data for p in places.values())):
            raise WouldBlock
        for ref in slow:
            places[ref.key] = (self._start([ref], self._slow_now), 0)
        found: dict[int, Bytes] = {}
        for key, place in places.items():
            found[key] = (place and self._view(*place, 1)) or self._decode(key, refs.get(key))
        return found

    def joined(self, keys: list[int]) -> memoryview | None:
        """Return several blocks end to end with no copy, if they were decoded ahead like that."""
        with self._lock:
            place = self._use(keys[0])
            if not place or place[0].keys[place[1] : place[1] + len(keys)] != keys:
                return None
            self._use(keys[-1])
        return self._view(*place, len(keys))

    def prefetch(self, keys: list[int]) -> int:
        """Start decoding some blocks, and return how many of them were taken on: slow ones go a few at a time."""
        # One look before asking for them all, since a reader of slow blocks comes back for each.
        if self._slow_jobs >= 2 * cores():
            return 0
        refs = self._store.locate_blocks([key for key in keys if key not in self._places])
        run: list[BlockRef] = []
        taken = 0
        for key in keys:
            ref = refs.pop(key, None)
            is_fast = bool(ref and self._store.is_fast(ref))
            if run and not (is_fast and run[-1].size == self._block_size and len(run) * run[0].size < _SPAN):
                self._start(run, self._fast_ahead)
                run = []
            if ref and is_fast:
                run.append(ref)
            elif ref:
                if self._slow_jobs >= 2 * cores():
                    break
                self._start([ref], self._slow_ahead)
            taken += 1
        if run:
            self._start(run, self._fast_ahead)
        return taken

    def decode_now(self, ref: BlockRef) -> None:
        """Decode a slow block on this thread, unless it is cached or started."""
        span = _Span([ref.key], ref.size, slow=True)
        span.future = future = Future[None]()
        with self._lock:
            if ref.key in self._places:
                return
            self._slow_jobs += 1
            self._add(span)
        try:
            self._fill(span, [ref])
        finally:
            future.set_result(None)

    def close(self) -> None:
        for pool in (self._fast_ahead, self._slow_ahead, self._slow_now):
            pool.shutdown(cancel_futures=True)

    def _view(self, span: _Span, position: int, count: int) -> memoryview:
        if len(span.keys) == 1:
            return memoryview(span.wait())
        return memoryview(span.wait())[position * self._block_size : (position + count) * self._block_size]

    def _start(self, refs: list[BlockRef], pool: ThreadPoolExecutor) -> _Span:
        span = _Span([ref.key for ref in refs], sum(ref.size for ref in refs), pool is not self._fast_ahead)
        with self._lock:
            span.future = pool.submit(self._fill, span, refs)
            self._slow_jobs += span.slow
            self._add(span)
        return span

    def _fill(self, span: _Span, refs: list[BlockRef]) -> None:
        try:
            span.data = (
                self._store.read_block(refs[0].key, refs[0]) if span.slow else self._store.read_blocks(refs)
            )
        except OSError:
            pass
        finally:
            with self._lock:
                span.future = None
                self._slow_jobs -= span.slow
                if not span.data:
                    self._drop(span)

    def _decode(self, key: int, ref: BlockRef | None) -> bytes:
        data = self._store.read_block(key, ref)
        with self._lock:
            self._add(_Span([key], len(data), data=data))
        return data

    # The rest needs the lock.

    def _use(self, key: int) -> tuple[_Span, int] | None:
        place = self._places.get(key)
        if place:
            span, position = place
            self._by_age.move_to_end(span)
            # A long read then leaves the cache to others, and reuses memory that the CPU has at hand.
            if 0 < position == len(span.keys) - 1 and span not in self._spent:
                self._spent.append(span)
                if len(self._spent) > _SPENT_KEPT:
                    self._drop(self._spent.popleft())
        return place

    def _add(self, span: _Span) -> None:
        for position, key in enumerate(span.keys):
            self._places[key] = (span, position)
        self._by_age[span] = None
        self._weight += span.weight
        while self._weight > self._capacity:
            self._drop(next(iter(self._by_age)))

    def _drop(self, span: _Span) -> None:
        if span in self._by_age:
            del self._by_age[span]
            self._weight -= span.weight
            for key in span.keys:
                if (place := self._places.get(key)) and place[0] is span:
                    del self._places[key]
