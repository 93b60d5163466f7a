"""The rounds of upkeep: which of sealing, checkpoints, second copies and compaction to do, and in what order."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Protocol

from ...errors import Unreachable, is_full
from ..backend.interface import Backend
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..format.manifest import Manifest
from ..index import Index
from ..index.history import Sweep
from ..journal.commit import Committer, Pending
from ..journal.folding import Folding
from ..model import IDLE, PURGE, ROUTINE, THOROUGH, Effort, Moment, Role
from .compaction import Compactor
from .manifest import ManifestKeeper
from .metadata import Metadata
from .space import Space
from .spares import Spares

log = logging.getLogger(__name__)

_CLOSING_TIME = 10.0  # seconds after which unmounting starts no more compaction
_ROW = 512  # bytes that a row of metadata may take in the journal, the index and its log


class Outlet(Protocol):
    """What takes packs off this machine's disk, for a store in a bucket."""

    def after_round(self, upkeep: Upkeep) -> bool:
        """Called between rounds of compaction. It may wait, and says whether they may go on."""


class Upkeep:
    def __init__(
        self,
        pending: Pending,
        index: Index,
        log: Log,
        space: Space,
        committer: Committer,
        folding: Folding,
        metadata: Metadata,
        manifest: ManifestKeeper,
        compactor: Compactor,
        blocks: Blocks,
        spares: Spares,
        outlet: Outlet | None = None,
    ) -> None:
        self._outlet = outlet
        self._pending = pending
        self._index = index
        self._log = log
        self._space = space
        self._committer = committer
        self._folding = folding
        self._metadata = metadata
        self._manifest = manifest
        self._compactor = compactor
        self._blocks = blocks
        self._spares = spares
        self._lock = threading.RLock()
        self._is_interrupted = False
        self._holds: dict[int, int] = {}
        """By the process that is copying them, the number below which packs are spared if that can wait."""
        self._protected_at = -1
        """How many metadata packs had ended when their notes were last given second copies."""

    def interrupt(self) -> None:
        """Have the compaction that is under way stop after its present packs."""
        self._is_interrupted = True

    def unwritten(self) -> int:
        """Return about how many bytes have been accepted that aren't on the disk yet."""
        pending = self._pending
        rows = pending.catalog.draft.weight + pending.catalog.older_weight
        return pending.ingest.unwritten + pending.contents.buffered + rows * _ROW

    def fold(self, ino: int, number: int) -> None:
        """Fold a block's patches, if the disk has room for a new block."""
        size = self._index.facts.block_size
        self._pending.ingest.wait_until_below(self._space.backlog // 2)
        if self._space.take_credit(size) or self._space.admit(size, self.unwritten()):
            self._folding.fold(ino, number)

    def seal_bases(self, keys: Collection[int]) -> None:
        """Have some blocks lie in sealed packs, and the index know that and all who depend on them."""
        with self._lock:
            packs = {ref.pack for ref in self._blocks.locate_all(list(keys)).values()}
            for role in (Role.DATA, Role.METADATA):
                if self._log.current(role) in packs:
                    self._log.roll(role)
            self._log.seal_ended()
            with self._blocks.claims.counted():
                self._committer.commit()

    def maintain(self) -> None:
        """Do one round of whatever is due."""
        with self._lock, self._unless_full():
            self._log.seal_ended()
            self._committer.update_index()
            self._manifest.update()
            self._compactor.forget_deleted()
            self._sweep(lambda: self._is_interrupted)
            self._spares.keep()
            self._metadata.drop_unused_dictionaries()
            self._reclaim(THOROUGH if self._space.tight else ROUTINE, lambda: self._is_interrupted)
            if self._metadata.checkpoint_is_due(hurried=True):
                self._metadata.checkpoint()
            if self._protected_at != (ended := self._log.metadata_packs_ended):
                self._metadata.protect()
                self._protected_at = ended
        self._space.keep_reserve()

    def make_room(self) -> None:
        """Free what can be freed, for a writer that found the disk full."""
        with self._lock:
            with self._unless_full():
                self._committer.commit()
                self._shrink_index()
                self._sweep()
                self._spares.keep()
                self._reclaim(THOROUGH)
            with self._unless_full():
                # The last checkpoint may list files that have since been deleted.
                if self._metadata.checkpoint_is_due(eager=True):
                    self._metadata.checkpoint()
                # Until a checkpoint has its second copy, whoever wrote it, the older notes are kept.
                self._metadata.protect(fully=True)
                self._reclaim(THOROUGH)
                self._shrink_index()

    def compact(self, effort: Effort, enough: Callable[[], bool]) -> None:
        """Make the store small, stopping between packs once `enough` says so."""
        with self._lock, self._unless_full():
            self._committer.commit()
            self._sweep()
            self._spares.keep()
            self._metadata.drop_unused_dictionaries(even_fresh=True)
            if effort is PURGE or self._metadata.checkpoint_is_due(eager=True):
                self._metadata.checkpoint()
            # Twice: only once the checkpoint has its second copy does the old journal count as dead.
            for _ in range(2):
                self._reclaim(effort, lambda: self._is_interrupted or enough())
                self._metadata.protect(fully=True)
            self._committer.commit()
            self._index.set_facts(vacuumed=0)  # rows have shrunk in place, so vacuum at the close
            self._shrink_index()

    def checkpoint(self) -> None:
        with self._lock:
            self._metadata.checkpoint()
            self._metadata.protect(fully=True)

    def salvage(self, packs: Collection[int]) -> None:
        """Copy what can be read out of damaged packs, and set them aside."""
        with self._lock:
            self._compactor.compact(packs, salvage=True)

    def add_dictionary(self, content: bytes) -> int:
        with self._lock:
            return self._metadata.add_dictionary(content)

    def seal_all(self) -> None:
        """Leave the packs as an unmounted store has them: sealed, in the manifest, and each note in two."""
        with self._lock:
            self._protect_if_reachable()
            self._log.roll()
            self._log.seal_ended()
            self._committer.update_index()
            self._manifest.close()

    def paused(self) -> threading.RLock:
        """While this is held, no pack is deleted."""
        return self._lock

    def cut_moment(self) -> Manifest:
        """Commit and seal, and return a manifest of packs that hold a whole volume. Writers may go on meanwhile."""
        with self._lock:
            self._protect_if_reachable()
            seq = self._index.seq
            with self._log.lock:
                self._log.roll()
                cut = self._log.data_end().pack
            self._log.seal_ended()
            self._committer.update_index()
            self._manifest.update()
            listed = self._manifest.current
            assert listed
            packs = {number: pack for number, pack in listed.packs.items() if number < cut}
            return replace(listed, seq=seq, packs=packs, marks=tuple(m for m in listed.marks if m.seq <= seq))

    def hold_moment(self, pid: int, disk: Backend) -> Moment:
        """Commit and seal. Routine compaction spares the moment's packs until `pid` releases them or ends."""
        with self._lock:
            is_committed = False
            if not self._log.failure:
                with self._unless_full():
                    self._committer.commit()
                    is_committed = True
                    self._metadata.protect(fully=True)
            seq = self._index.seq
            # Whatever a record needs was appended before it, so the packs up to any such cut are whole.
            with self._log.lock:
                self._log.roll()
                self._holds[pid] = cut = self._log.data_end().pack
            if not self._log.failure:
                with self._unless_full():
                    self._log.seal_ended()
                    self._committer.update_index()
                    self._manifest.update(mark=True)
            packs = [pack for pack in self._index.layout.packs() if not self._manifest.has_left(pack)]
            # A full disk may have kept the index from hearing of some.
            digests = dict.fromkeys(disk.numbers(), 0) | {pack.number: pack.digest for pack in packs}
            return Moment(seq, {n: digest for n, digest in digests.items() if n < cut}, not is_committed)

    def release_moment(self, pid: int) -> None:
        self._holds.pop(pid, None)

    def close(self) -> None:
        deadline = time.monotonic() + _CLOSING_TIME
        with self._lock:
            self._committer.sync()
            with self._unless_full():
                self._committer.update_index()
                self._sweep(lambda: time.monotonic() > deadline)
                self._spares.keep()
                self._metadata.drop_unused_dictionaries(even_fresh=True)
                if self._metadata.checkpoint_is_due():
                    self._metadata.checkpoint()
                self._reclaim(ROUTINE, lambda: time.monotonic() > deadline)
            with self._unless_full():
                self.seal_all()

    @contextlib.contextmanager
    def _unless_full(self) -> Iterator[None]:
        """For work that can wait until the disk has room, or the bucket answers."""
        try:
            yield
        except Unreachable as error:
            log.warning("%s, so upkeep has to wait", error)
        except OSError as error:
            if not is_full(error):
                raise
            self._space.draw_on_reserve()
            log.warning("the backing disk is full, so upkeep has to wait")

    def _protect_if_reachable(self) -> None:
        with contextlib.suppress(Unreachable):  # sealing matters more than a second copy
            self._metadata.protect(fully=True)

    def _sweep(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Let go of what only deleted snapshots held, a little in each transaction."""
        index = self._index
        deletions = index.facts.unswept
        place = Sweep() if deletions else None
        while place:
            if enough():
                return
            place = self._space.retry(functools.partial(index.sweep, place), index.trim_log)
        if deletions:
            index.write(lambda: index.set_facts(unswept=max(0, index.facts.unswept - deletions)))

    def _reclaim(self, effort: Effort, enough: Callable[[], bool] = lambda: False) -> None:
        for group in self._compactor.rounds(effort, self._space.pack_size):
            if enough():
                return
            held = self._held_below() if effort in (ROUTINE, IDLE) else 0
            if packs := [number for number in group if number >= held]:
                self._compactor.compact(packs)
                if self._outlet and not self._outlet.after_round(self):
                    return

    def _held_below(self) -> int:
        return max(
            (cut for pid, cut in list(self._holds.items()) if os.path.exists(f"/proc/{pid}")), default=0
        )

    def _shrink_index(self) -> None:
        """Give back the room of the index's log, and of its free pages if they are most of it."""
        self._index.trim_log()
        size, free = self._index.sizes()
        if free > size // 2:
            self._index.vacuum()
            self._index.trim_log()
