"""Snapshots by name: making, deleting and restoring them, and telling a mount what that has changed."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Callable, Sequence

from ...errors import CfsError
from ...store.model import ROOT, SNAPSHOTS, SNAPSHOTS_NAME, Snapshot
from ...store.store import Difference, Store
from ...text import printable, quoted
from ..handles import Handles
from ..state import State
from .restore import Restoration, Stale

__all__ = ["Snapshots", "Stale", "named"]


def named(store: Store, name: bytes) -> Snapshot:
    snapshot = store.tree().snapshot_named(name)
    if not snapshot:
        raise CfsError(
            f"there is no snapshot called {printable(name)}; to see those there are: "
            f"cfs snapshot list {quoted(store.path)}"
        )
    return snapshot


class Snapshots:
    def __init__(self, state: State, handles: Handles) -> None:
        self._state = state
        self._store = state.store
        self._handles = handles
        self._listeners: list[Callable[[Stale], None]] = []
        self._one_at_a_time = threading.RLock()

    def subscribe(self, listener: Callable[[Stale], None]) -> None:
        """Have `listener` told, without the lock, of changes that didn't come through the kernel."""
        self._listeners.append(listener)

    def follow_bucket(self) -> None:
        """Keep up with a bucket that another machine writes, which changes the volume much as a restore does."""

        def tell(difference: Difference) -> None:
            stale = Stale(set(difference.names), set(difference.inodes))
            stale.inos.update(folder for folder, _ in difference.names)
            if difference.snapshots:
                stale.names.update((SNAPSHOTS, name) for name in difference.snapshots)
                stale.names.add((ROOT, SNAPSHOTS_NAME))
                stale.inos.add(SNAPSHOTS)
            self._tell(stale)

        self._store.follow_bucket(tell)

    def create(self, name: bytes | None = None, automatic: bool = False) -> Snapshot:
        """With no name, it is named for its time."""
        with self._one_at_a_time:
            if name is None:
                name = self._timely_name(b"auto-" if automatic else b"")
            snapshot = self._store.create_snapshot(name, automatic)
        self._announce(snapshot)
        return snapshot

    def delete(self, name: bytes) -> None:
        with self._one_at_a_time:
            snapshot = named(self._store, name)
            self._store.delete_snapshot(snapshot)
        self._announce(snapshot)

    def restore(self, name: bytes, paths: Sequence[bytes] = ()) -> Snapshot:
        """Put some paths, or everything, back in one commit. Return a new snapshot of what that replaced."""
        failure: list[Exception] = []

        def change() -> None:
            try:
                restoration.plan()
            except (CfsError, OSError) as error:
                failure.append(error)
            else:
                restoration.apply()

        with self._one_at_a_time:
            restoration = Restoration(self._state, self._handles, named(self._store, name), paths)
            try:
                before = self._store.create_snapshot(self._timely_name(b"before-restore-"), then=change)
                if failure:
                    self._store.delete_snapshot(before)
                    raise failure[0]
                self._store.commit()
            finally:
                self._tell(restoration.stale)
        self._announce(before)
        return before

    def _timely_name(self, prefix: bytes) -> bytes:
        name = prefix + time.strftime("%Y-%m-%d_%H-%M-%S").encode()
        names = itertools.chain([name], (b"%b.%d" % (name, count) for count in itertools.count(2)))
        return next(name for name in names if not self._store.tree().snapshot_named(name))

    def _announce(self, snapshot: Snapshot) -> None:
        stale = Stale({(SNAPSHOTS, snapshot.name)}, {SNAPSHOTS})
        if len(self._store.tree().snapshots()) == 1:
            stale.names.add((ROOT, SNAPSHOTS_NAME))  # the kernel may remember that there was no such folder
        self._tell(stale)

    def _tell(self, stale: Stale) -> None:
        for listener in self._listeners:
            listener(stale)
