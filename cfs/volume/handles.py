"""Which files are open, and so how long an unlinked one lives."""

from __future__ import annotations

from collections import Counter

from .data import Data
from .state import State
from .usage import Usage


class Handles:
    def __init__(self, state: State, data: Data, usage: Usage) -> None:
        self._state = state
        self._data = data
        self._usage = usage
        self._orphans: set[int] = set()
        self._remembered: set[int] = set()
        self.opens: Counter[int] = Counter()
        self.writers: Counter[int] = Counter()
        self.kernel_remembers = False
        """If set, an unlinked inode also lives until `forget`: it may be someone's working directory."""

    def open(self, ino: int, writing: bool = False) -> None:
        if writing:
            self._state.begin_change()
        with self._state.lock:
            inode = self._state.catalog.inode(ino)
            self.opens[ino] += 1
            if writing:
                self.writers[ino] += 1
            else:
                self._usage.opened(inode)

    def release(self, ino: int, writing: bool = False) -> None:
        with self._state.lock:
            for counts in (self.opens, self.writers) if writing else (self.opens,):
                counts[ino] -= 1
                if counts[ino] <= 0:
                    del counts[ino]
            self._drop_if_unused(ino)
            if writing:
                self._data.submit_file(ino)

    def unlinked(self, ino: int) -> None:
        """Take note, under the lock, that an inode has lost its last name."""
        self._orphans.add(ino)
        if self.kernel_remembers:
            self._remembered.add(ino)
        self._drop_if_unused(ino)

    def forget(self, ino: int) -> None:
        if ino in self._remembered:
            with self._state.lock:
                self._remembered.discard(ino)
                self._drop_if_unused(ino)

    def drop_orphans(self) -> None:
        with self._state.lock:
            for ino in list(self._orphans):
                self._drop(ino)

    def _drop_if_unused(self, ino: int) -> None:
        if ino in self._orphans and ino not in self.opens and ino not in self._remembered:
            self._drop(ino)

    def _drop(self, ino: int) -> None:
        self._orphans.discard(ino)
        self._data.discard(ino)
        self._state.catalog.remove(ino)
        if self._state.store.is_tight:
            self._state.store.request_commit()
