"""Bases: the blocks that others are coded against. A base has no base, and is in a sealed pack before it is named."""

from __future__ import annotations

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator

_CACHED_BYTES = 16 << 20
_ENTRY_OVERHEAD = 200


class BaseCache:
    """The plain bytes of the bases that were last needed. Threads that want the same one decode it once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: OrderedDict[int, bytes] = OrderedDict()
        self._decoding: dict[int, threading.Lock] = {}
        self._weight = 0

    def find(self, key: int) -> bytes | None:
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
            return self._held.get(key)

    def get(self, key: int, decode: Callable[[], bytes]) -> bytes:
        with self._lock:
            turn = self._decoding.setdefault(key, threading.Lock())
        try:
            with turn:
                return self.find(key) or self.add(key, decode())
        finally:
            with self._lock:
                self._decoding.pop(key, None)

    def add(self, key: int, data: bytes) -> bytes:
        with self._lock:
            if key not in self._held:
                self._held[key] = data
                self._weight += len(data) + _ENTRY_OVERHEAD
            while self._weight > _CACHED_BYTES:
                self._weight -= len(self._held.popitem(last=False)[1]) + _ENTRY_OVERHEAD
        return data


class Claims:
    """The blocks that have become bases, or may have, since the index last counted their dependants."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._new: set[int] = set()
        self._old: set[int] = set()

    def __contains__(self, key: int) -> bool:
        with self._lock:
            return key in self._new or key in self._old

    def add(self, keys: Iterable[int]) -> None:
        with self._lock:
            self._new.update(keys)

    @contextlib.contextmanager
    def counted(self) -> Iterator[None]:
        """Put it round a commit, after which the index knows of all earlier claims. Uses must not overlap."""
        with self._lock:
            self._old, self._new = self._old | self._new, set()
        yield
        with self._lock:
            self._old = set()
