"""Keeping a reader's index in step with a bucket that another machine writes."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ...errors import CfsError, Unreachable
from ...text import describe
from ..backend.bucket import head as heads
from ..backend.bucket.client import Conflict
from ..backend.bucket.packs import Bucket
from ..blocks.headers import read_manifest
from ..blocks.packs import Packs
from ..index import Index
from ..model import Changes, Inode, Snapshot
from .recovery import catch_up

log = logging.getLogger(__name__)


class Difference(NamedTuple):
    """What a reader may have cached that is no longer so."""

    inodes: list[int]
    names: list[tuple[int, bytes]]
    """Each is a folder and a name that has come, gone or changed there."""
    snapshots: list[bytes]
    """The names of those that have come or gone."""


class WatchedIndex(Index):
    """While it catches up, it notes how each row that is touched was before."""

    _inodes: dict[int, Inode | None] | None = None
    _names: dict[tuple[int, bytes], int]

    def watch(self, change: Callable[[], object]) -> Difference:
        self._inodes, self._names = {}, {}
        snapshots: set[Snapshot] = set(self.history.snapshots())
        try:
            change()
            return Difference(
                [ino for ino, old in self._inodes.items() if old and old != self.tree.inode(ino)],
                [place for place, old in self._names.items() if old != self.tree.child(*place)],
                [snapshot.name for snapshot in snapshots ^ set(self.history.snapshots())],
            )
        finally:
            self._inodes, self._names = None, {}

    def apply_to_tree(self, seq: int, changes: Changes, uses: Counter[int]) -> None:
        if self._inodes is not None:
            for ino in {*changes.inodes, *changes.gone} - self._inodes.keys():
                self._inodes[ino] = self.tree.inode(ino)
            for parent, names in changes.names.items():
                for name in names:
                    self._names.setdefault((parent, name), self.tree.child(parent, name))
        super().apply_to_tree(seq, changes, uses)

    def clear_tree(self, uses: Counter[int]) -> None:
        if self._inodes is not None:
            self._inodes = {inode.ino: inode for inode in self.tree.all_inodes()} | self._inodes
            self._names = {(parent, name): ino for parent, name, ino in self.tree.all_names()} | self._names
        super().clear_tree(uses)


class Follower:
    """It asks for the head every `interval` seconds, on condition that it has changed."""

    def __init__(
        self,
        bucket: Bucket,
        packs: Packs,
        index: WatchedIndex,
        interval: float,
        announce: Callable[[Difference], None],
    ) -> None:
        self._bucket = bucket
        self._packs = packs
        self._index = index
        self._interval = interval
        self._announce = announce
        self._moment = bucket.home.head().moment
        self._stopping = threading.Event()
        self._catching_up = threading.Lock()
        threading.Thread(target=self._run, name="follower", daemon=True).start()

    def close(self) -> None:
        """Return once it no longer uses the index."""
        self._stopping.set()
        self._bucket.downloads.close()
        with self._catching_up:
            pass

    def _run(self) -> None:
        problem = ""
        while not self._stopping.wait(self._interval):
            try:
                with contextlib.suppress(Conflict):
                    self._look()
                problem = ""
            except (OSError, CfsError) as error:
                if describe(error) != problem and not self._stopping.is_set():
                    kind = log.warning if isinstance(error, Unreachable) else log.error
                    kind("%s; the volume is shown as it was", describe(error))
                problem = describe(error)

    def _look(self) -> None:
        bucket = self._bucket
        found = bucket.client.get(heads.NAME, unless=bucket.etag)
        head = heads.decode(found.data)
        if head.moment != self._moment:
            if not head.continues(bucket.home.head()):
                raise CfsError(f"{bucket.client.address.url} now holds another history, so mount it again")
            with self._catching_up:
                if self._stopping.is_set():
                    return
                with bucket.moving_to(head):
                    manifest = read_manifest(bucket)
                    difference = self._index.watch(
                        lambda: catch_up(self._index, self._packs, manifest, writable=False)
                    )
                self._moment = head.moment
                self._announce(difference)
        bucket.etag = found.etag
