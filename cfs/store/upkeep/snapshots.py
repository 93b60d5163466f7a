"""Making and deleting snapshots. Each is one row of a journal entry."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from ...errors import CfsError
from ...text import printable
from ..index import Index
from ..journal.commit import Committer, Pending
from ..model import SNAPSHOT_SHIFT, Snapshot

_MOST_NUMBER = (1 << 63 - SNAPSHOT_SHIFT) - 1
_NAME_MAX = 255


class SnapshotKeeper:
    def __init__(self, pending: Pending, index: Index, committer: Committer) -> None:
        self._pending = pending
        self._index = index
        self._committer = committer
        self._one_at_a_time = threading.Lock()
        self._is_index_behind = False
        """Whether the last attempt failed halfway, so that the index may not show its snapshot yet."""

    def create(self, name: bytes, automatic: bool, then: Callable[[], None] | None) -> Snapshot:
        _require_fit(name)
        with self._one_at_a_time:
            if self._is_index_behind:
                self._committer.commit()
            if self._index.forest.snapshot_named(name):
                raise CfsError(f"there is already a snapshot called {printable(name)}; choose another name")
            number = self._index.facts.highest_snapshot + 1
            if number > _MOST_NUMBER:
                raise CfsError(f"a volume can take at most {_MOST_NUMBER:,} snapshots in its life")
            self._is_index_behind = True
            snapshot = Snapshot(number, time.time_ns(), 0, int(automatic), name)
            self._committer.sync(urgent=True, snapshot=snapshot, then=then)
            self._committer.update_index()
            self._is_index_behind = False
            return self._index.history.snapshot(number) or snapshot

    def delete(self, snapshot: Snapshot) -> None:
        with self._one_at_a_time:
            with self._pending.lock:
                self._pending.catalog.drop_snapshot(snapshot.number)
            self._committer.commit()


def _require_fit(name: bytes) -> None:
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name or len(name) > _NAME_MAX:
        raise CfsError(
            f"'{printable(name)}' can't be a snapshot's name: as a folder's, it has 1 to {_NAME_MAX} bytes "
            "and no slash, and is not . or .."
        )
