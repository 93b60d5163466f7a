"""A commit: blocks and a journal entry are appended, the pack is synced, and only then the index learns."""

from __future__ import annotations

import contextlib
import errno
import sqlite3
import stat
import threading
from collections.abc import Callable

from ...config import Config
from ...errors import refusal
from ..blocks.ingest import Ingest
from ..blocks.log import Log
from ..format import changes as journal
from ..index import Index
from ..model import Kind, Placements, Position
from ..upkeep.space import Space, is_full
from .catalog import Catalog, Draft

_EXPECTED_GAIN = 0.15  # of a new block's plain size, once it is recompressed


class Committer:
    def __init__(
        self, catalog: Catalog, ingest: Ingest, log: Log, index: Index, space: Space, config: Config
    ) -> None:
        self._catalog = catalog
        self._ingest = ingest
        self._log = log
        self._index = index
        self._space = space
        self._config = config
        self._block_size = index.identity.block_size
        self._seq = index.seq
        self._one_at_a_time = threading.Lock()
        self._frozen: Draft | None = None
        self._appended = False
        self._frozen_at = self._indexed_at = log.end()
        self.count = 0
        self.progress = threading.Condition()
        """Notified as `count` grows."""
        self.lock = threading.RLock()
        """Guards the catalog, and whatever state `before` moves into it."""
        self.before: Callable[[], None] = lambda: None
        """Runs under `lock`."""
        self.after: Callable[[Draft], None] = lambda draft: None

    def commit(self, always: bool = False) -> bool:
        """Make all changes so far durable, and say whether there were any. `always` forces a journal entry."""
        with self._one_at_a_time:
            self._log.check()
            if self._frozen:
                self._finish(self._frozen)  # a full disk stopped it
            self._frozen_at = self._log.end()
            with self.lock:
                self.before()
                self._catalog.draft.weight += always
                draft, placed = self._catalog.draft, self._log.placements
                if not (draft.weight or draft.usage or placed.packs):
                    return False
                self._ingest.withdraw()
                self._frozen = self._catalog.freeze()
            self._finish(draft)
            return True

    def _finish(self, draft: Draft) -> None:
        if not self._appended:
            self._ingest.finish(draft.incoming())
            entry = None
            if draft.weight:
                entry = journal.make_note(Kind.JOURNAL, self._seq + 1, journal.encode(draft.resolved()))
            self._log.cut(entry)
            self._seq += bool(entry)
            self._appended = True
        # Sync first: the index must never be ahead of the packs.
        self._log.sync()
        try:
            self._space.retry(lambda: self._update_index(draft), self._shrink_index_log)
        except sqlite3.Error as error:
            raise refusal(errno.ENOSPC) if is_full(error) else self._log.fail(error) from error
        self._log.committing = Placements()
        self._frozen, self._appended, self._indexed_at = None, False, self._frozen_at
        with self.lock:
            self._catalog.thaw()
        self.after(draft)
        with self.progress:
            self.count += 1
            self.progress.notify_all()

    def unclaimed_from(self) -> Position | None:
        """Return the place from which the index may know blocks, but not yet the files that use them."""
        drafts = (self._catalog.draft, self._frozen)
        return self._indexed_at if any(draft and draft.extents for draft in drafts) else None

    def unwritten_rows(self) -> int:
        frozen = self._frozen
        return self._catalog.draft.weight + (frozen.weight if frozen else 0)

    def _shrink_index_log(self) -> None:
        with contextlib.suppress(sqlite3.OperationalError):  # this needs room too
            self._index.db.trim_log()

    def _update_index(self, draft: Draft) -> None:
        index = self._index
        gains, incoming = dict.fromkeys(draft.usage, 0), 0
        for ino, inode in draft.changes.inodes.items():
            if stat.S_ISREG(inode.mode):
                written = min(inode.size, len(draft.extents.get(ino, ())) * self._block_size)
                gains[ino] = int(written * _EXPECTED_GAIN)
                incoming += written
        with index.db.transaction():
            index.place(self._log.committing)
            if draft.weight:
                index.apply(self._seq, draft.changes)
            index.hints.add_usage(draft.usage.values(), self._config.hot.within)
            index.hints.schedule(gains, due=0)
            if incoming:
                index.set_facts(ingested=index.fact("ingested") + incoming)
            if draft.moved_directory and (self._config.rules or index.fact("policy_xattrs")):
                index.replan()
