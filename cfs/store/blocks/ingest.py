"""Blocks on their way in: hashed, encoded and appended by worker threads while writers go on."""

from __future__ import annotations

import logging
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from ...codecs import Bytes
from ...machine import cores
from ..model import HOLE, Role
from .blocks import Blocks

log = logging.getLogger(__name__)

_BATCH = 1 << 20  # bytes handed over at once: waking a worker costs as much as encoding 20 KiB


class Incoming:
    """A block that has its `data` until it is stored, and its `key` from then on."""

    __slots__ = ("batch", "data", "keep_zeros", "key")

    def __init__(self, data: Bytes, keep_zeros: bool) -> None:
        self.data: Bytes | None = data
        self.keep_zeros = keep_zeros
        self.key = HOLE
        self.batch: Future[None] | None = None

    def content(self) -> Bytes | int:
        """Return its bytes or, once it is stored, its key."""
        data = self.data  # a worker may finish at any moment, and sets the key before it drops the data
        return self.key if data is None else data


class Ingest:
    """`submit` and `dispatch` need the store's lock. With `threads` off, blocks are stored at once."""

    def __init__(self, blocks: Blocks, threads: bool) -> None:
        self._blocks = blocks
        self._pool = ThreadPoolExecutor(cores(), "ingest") if threads else None
        self._waiting: list[Incoming] = []
        self._waiting_bytes = 0
        self._progress = threading.Condition()
        self._running_bytes = 0

    @property
    def unwritten(self) -> int:
        return self._waiting_bytes + self._running_bytes

    def submit(self, data: Bytes, keep_zeros: bool = False) -> Incoming:
        """Take `data`, which must not change afterwards."""
        incoming = Incoming(data, keep_zeros)
        self._waiting.append(incoming)
        self._waiting_bytes += len(data)
        if self._waiting_bytes >= _BATCH:
            self.dispatch()
        return incoming

    def dispatch(self) -> None:
        """Start on all that has been submitted."""
        batch, size = self._waiting, self._waiting_bytes
        if not batch:
            return
        self._waiting, self._waiting_bytes = [], 0
        with self._progress:
            self._running_bytes += size
        if self._pool:
            future = self._pool.submit(self._store_batch, batch, size)
            for incoming in batch:
                incoming.batch = future
        else:
            self._store_batch(batch, size)

    def withdraw(self) -> None:
        """Leave what has not been dispatched to `finish`, which then needs no other thread."""
        self._waiting, self._waiting_bytes = [], 0

    def wait_until_below(self, size: int, seconds: float | None = None) -> bool:
        if self._running_bytes <= size:
            return True
        with self._progress:
            return self._progress.wait_for(lambda: self._running_bytes <= size, seconds)

    def finish(self, blocks: list[Incoming], with_entry: int) -> None:
        """Return once some blocks are stored. What no worker has stored is stored here, or raises why not.

        If that is at most `with_entry` bytes, it goes beside the journal, so that one sync does for both.
        """
        own = [incoming for incoming in blocks if not incoming.batch]
        is_small = sum([len(incoming.data or b"") for incoming in own]) <= with_entry
        self._store(own, Role.METADATA if is_small else Role.DATA)
        for incoming in blocks:
            if incoming.data is not None and incoming.batch:
                incoming.batch.result()
        self._store(blocks)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def _store(self, batch: list[Incoming], role: Role = Role.DATA) -> None:
        blocks = {block: (data, block.keep_zeros) for block in batch if (data := block.data) is not None}
        if blocks:
            for incoming, key in zip(blocks, self._blocks.put_all(list(blocks.values()), role), strict=True):
                incoming.key = key
                incoming.data = None

    def _store_batch(self, batch: list[Incoming], size: int) -> None:
        try:
            self._store(batch)
        except Exception as error:
            log.warning("a block could not be stored yet: %s", error)
        finally:
            with self._progress:
                self._running_bytes -= size
                self._progress.notify_all()
