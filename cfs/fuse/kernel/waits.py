"""The requests that wait on other threads, and cutting short those that wait for a bucket."""

from __future__ import annotations

import contextlib
import functools
import mmap
import os
import threading
from collections.abc import Iterator

from ... import waiting
from ...codecs import Bytes
from ...errors import Unreachable
from ...volume import Volume

_TRACKED = 1024  # files


class Interrupts:
    """The request loop calls `begin`, and the thread that serves the request does so within `serving`."""

    def __init__(self) -> None:
        self._events: dict[int, threading.Event] = {}

    def begin(self, unique: int) -> None:
        self._events[unique] = threading.Event()

    @contextlib.contextmanager
    def serving(self, unique: int) -> Iterator[None]:
        waiting.interrupt_by(self._events.get(unique))
        try:
            yield
        finally:
            self._events.pop(unique, None)

    def interrupt(self, unique: int) -> bool:
        """Say whether the request is under way. The kernel interrupts only one that has been read."""
        if event := self._events.get(unique):
            event.set()
        return bool(event)

    def interrupt_all(self) -> None:
        for event in list(self._events.values()):
            event.set()


class ReadsAhead:
    """The kernel can't interrupt a read that it makes ahead, and has only a few under way for the whole mount.

    So one that the bucket holds up is failed early. The kernel then asks again for the page that a program
    needs, in a request that may wait.
    """

    def __init__(self, volume: Volume) -> None:
        self._data = volume.data
        self._failed: dict[int, range] = {}
        """By file, a range that spans those that were failed."""

    def read(self, ino: int, offset: int, size: int, lock_owner: int, flags: int) -> Bytes:
        """Only a read that bypasses the kernel's cache has a `lock_owner`. The kernel would not ask for it again."""
        read = functools.partial(self._data.read, ino, offset, size, True, not flags & os.O_NOATIME)
        failed = self._failed.get(ino, range(0))
        if size <= mmap.PAGESIZE or lock_owner or offset in failed:
            data = read()
            self._failed.pop(ino, None)
            return data
        try:
            with waiting.briefly():
                return read()
        except Unreachable:
            if len(self._failed) > _TRACKED:
                self._failed.clear()
            failed = self._failed.get(ino, range(offset, offset))
            self._failed[ino] = range(min(offset, failed.start), max(offset + size, failed.stop))
            raise
