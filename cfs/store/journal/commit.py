"""A commit has two halves. `sync` makes changes durable in the packs, and `update_index` lets the index learn."""

from __future__ import annotations

import contextlib
import stat
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ...config import Config
from ...errors import is_full
from ..blocks.ingest import Ingest
from ..blocks.log import Log
from ..format import changes as changes_format
from ..index import Index
from ..model import Changes, Kind, Placements, Position, Snapshot
from .catalog import Catalog
from .contents import Contents
from .draft import Draft
from .stored import StoredBytes

T = TypeVar("T")

_EXPECTED_GAIN = 0.15  # of a new block's plain size, once it is recompressed
_MOST_WITH_ENTRY = 128 << 10  # bytes of blocks that an fsync stores beside its journal entry


class BackingDisk(Protocol):
    """What a commit needs of the disk under the store."""

    pack_size: int

    def check(self) -> None:
        """Raise OSError if the store is no longer there, or no longer ours."""

    def retry(self, action: Callable[[], T], relieve: Callable[[], None] = ...) -> T:
        """Run `action`, and run it again for as long as it finds the disk full and room can be made."""


@dataclass(frozen=True)
class Pending:
    """The parts that hold changes until they are committed, and the lock that guards them."""

    lock: threading.RLock
    catalog: Catalog
    contents: Contents
    ingest: Ingest
    stored: StoredBytes


class Committer:
    def __init__(
        self,
        pending: Pending,
        log: Log,
        index: Index,
        disk: BackingDisk,
        config: Config,
        announce: Callable[[Collection[int]], None],
    ) -> None:
        """`announce` is told of the files whose blocks a commit has changed."""
        self._pending = pending
        self._catalog = pending.catalog
        self._log = log
        self._index = index
        self._disk = disk
        self._config = config
        self._announce = announce
        self._seq = index.seq
        self._syncing = threading.Lock()
        self._indexing = threading.Lock()
        self._frozen: Draft | None = None
        self._frozen_at = self._synced_at = self._indexed_at = log.data_end()
        self.count = 0
        """How often the index has been updated."""
        self.progress = threading.Condition()
        """Notified as `count` grows."""
        self.index_behind = threading.Event()

    def commit(self, always: bool = False) -> bool:
        """Do both halves, and say whether there was anything to do. `always` forces a journal entry."""
        self.sync(always)
        return self.update_index()

    def sync(
        self,
        always: bool = False,
        urgent: bool = False,
        snapshot: Snapshot | None = None,
        then: Callable[[], None] | None = None,
    ) -> None:
        """Make all changes so far durable. If that is `urgent`, a few small blocks go beside the journal.

        A `snapshot` holds just these changes. `then` runs under the lock, before anything else can change.
        """
        pending = self._pending
        with_entry = min(_MOST_WITH_ENTRY, self._disk.pack_size // 16) if urgent else -1
        with self._syncing:
            self.check()
            if self._frozen:
                self._journal(self._frozen, with_entry)  # a full disk stopped it
            self._frozen_at = self._log.data_end()
            with pending.lock:
                pending.contents.submit_all()
                draft = self._catalog.draft
                draft.weight += always or bool(snapshot)
                draft.changes.snapshots += filter(None, [snapshot])
                if not (draft.weight or draft.usage):
                    return
                pending.ingest.withdraw()
                self._frozen = self._catalog.freeze()
                if then:
                    then()
            self._journal(draft, with_entry)

    def update_index(self) -> bool:
        """Give the index all that is durable, and say whether it lacked anything."""
        with self._indexing:
            self._log.check()
            self.index_behind.clear()
            synced_at = self._synced_at
            with self._pending.lock:
                drafts = self._catalog.begin_indexing()
            if not drafts and self._log.is_indexed():
                return False
            placements = self._log.begin_indexing()
            try:
                self._disk.retry(
                    lambda: self._index.write(lambda: self._apply_all(drafts, placements)),
                    self._shrink_index_log,
                )
            except OSError as error:
                raise error if is_full(error) else self._log.fail(error) from None
            self._log.end_indexing()
            with self._pending.lock:
                self._catalog.end_indexing()
            self._indexed_at = synced_at
        with self.progress:
            self.count += 1
            self.progress.notify_all()
        return True

    def set_policy(self, config: Config) -> None:
        with self.progress:
            self._config = config
            self.count += 1
            self.progress.notify_all()

    def check(self) -> None:
        """Raise if the store can take no more changes."""
        self._log.check()
        try:
            self._disk.check()
        except OSError as error:
            raise self._log.fail(error) from None

    def unclaimed_from(self) -> Position | None:
        """Return the place from which the index may know blocks, but not yet the files that use them."""
        return self._indexed_at if self._catalog.has_unindexed_blocks() else None

    def _journal(self, draft: Draft, with_entry: int) -> None:
        pending = self._pending
        changes = Changes()
        if draft.weight:
            pending.ingest.finish(draft.incoming(), with_entry)
            changes = draft.resolved()
            self._log.append_entry(changes_format.to_note(Kind.JOURNAL, self._seq + 1, changes))
            self._seq = draft.seq = self._seq + 1
            self._log.sync_entry()
            self.check()  # again: what was written to a deleted store, or with no lock, is not kept
        with pending.lock:
            draft.extents = {ino: {**held} for ino, held in changes.extents.items()}
            pending.stored.follow(draft)
            self._catalog.journalled(draft)
        self._frozen, self._synced_at = None, self._frozen_at
        self.index_behind.set()
        if changed := changes.extents.keys() | changes.cuts.keys():
            self._announce(changed)

    def _shrink_index_log(self) -> None:
        with contextlib.suppress(OSError):  # this needs room too
            self._index.trim_log()

    def _apply_all(self, drafts: list[Draft], placements: Placements) -> None:
        for draft in drafts or [Draft()]:
            is_known = 0 < draft.seq <= self._index.seq  # to an index that has just been rebuilt
            self._apply(draft, Changes() if is_known else draft.resolved(), placements)
            placements = Placements()

    def _apply(self, draft: Draft, changes: Changes, placements: Placements) -> None:
        index, block_size = self._index, self._index.facts.block_size
        gains, written = dict.fromkeys(draft.usage, 0), 0
        for ino, inode in changes.inodes.items():
            if stat.S_ISREG(inode.mode):
                size = min(inode.size, len(changes.extents.get(ino, ())) * block_size)
                gains[ino] = int(size * _EXPECTED_GAIN)
                written += size
        index.apply(max(draft.seq, index.seq), changes, placements)
        usages = [usage for ino, usage in sorted(draft.usage.items()) if index.tree.inode(ino)]
        index.hints.add_usage(usages, self._config.hot.within)
        index.hints.schedule(gains)
        index.set_facts(ingested=index.facts.ingested + written)
        if draft.moved_directory and (self._config.rules or index.facts.has_pins):
            index.hints.replan()
