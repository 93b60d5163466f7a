"""A backup's next index. It is made from the copied packs alone, so making it shows that they hold the volume."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Collection
from pathlib import Path

from ..backend.folder import sync_path
from ..backend.ownership import give_to_owner
from ..blocks.packs import Packs
from ..format.manifest import Manifest
from ..index import NAME, Index, file
from ..index.database import Access, IndexDamaged
from ..index.file import Condition
from ..journal.recovery import catch_up, is_current
from ..journal.replay import Replay
from ..model import BlockRef, Kind


class NextIndex:
    def __init__(self, store: Path, packs: Packs) -> None:
        self._store = store
        self._own = store / NAME
        self._new = self._own.with_suffix(".new")
        self._packs = packs
        self.seq = 0
        """The last commit that it holds."""

    def prepare(self, manifest: Manifest, unreadable: Collection[BlockRef]) -> list[str]:
        """Make it beside the present one, and return in words what the packs lack.

        The `unreadable` records are in their packs' tables, but were damaged before they were sealed.
        """
        self.discard()
        with contextlib.suppress(IndexDamaged):
            if self._can_build_on_own(manifest):
                with contextlib.closing(Index(self._own, Access.FROZEN)) as index:
                    if is_current(index, self._packs, manifest):
                        self.seq = index.seq
                        return self._losses(index, unreadable)
                shutil.copyfile(self._own, self._new)
                give_to_owner(self._store, self._new)
                file.unstamp(self._new)
                if not self._catch_up(Index(self._new, Access.WRITE), manifest, unreadable):
                    return []
        self.discard()
        return self._catch_up(Index.create(self._new, manifest.identity), manifest, unreadable)

    def install(self) -> None:
        if self._new.exists():
            file.remove_companions(self._own)
            self._new.replace(self._own)
            sync_path(self._store)

    def discard(self) -> None:
        file.remove(self._new)

    def _can_build_on_own(self, manifest: Manifest) -> bool:
        if file.condition(self._own) is not Condition.CLOSED or file.is_outdated(self._own):
            return False
        with contextlib.closing(Index(self._own, Access.FROZEN)) as index:
            return (
                index.identity == manifest.identity
                and not (index.facts.losses or index.facts.lost_blocks)
                and all(
                    pack.digest == manifest.packs[pack.number].digest
                    for pack in index.layout.packs()
                    if pack.number in manifest.packs
                )
            )

    def _catch_up(self, index: Index, manifest: Manifest, unreadable: Collection[BlockRef]) -> list[str]:
        is_complete = False
        try:
            catch_up(index, self._packs, manifest, writable=False)
            self.seq, losses = index.seq, self._losses(index, unreadable)
            is_complete = True
            return losses
        finally:
            index.close(for_good=is_complete)

    def _losses(self, index: Index, unreadable: Collection[BlockRef]) -> list[str]:
        layout, losses = index.layout, index.facts.losses.splitlines()
        if not losses and not Replay(index, self._packs).is_whole():
            losses.append("part of the metadata is lost")
        held = set(self._packs.disk.numbers())
        dictionaries = {0, *(note.number for note in layout.notes(Kind.DICTIONARY))}
        if (
            index.facts.lost_blocks
            or any(pack.live and not (pack.sealed and pack.number in held) for pack in layout.packs())
            or any(layout.live_block(ref.key) == ref for ref in unreadable)
            or any(tally.dictionary not in dictionaries for tally in layout.tallies())
        ):
            losses.append("some files have parts that can't be read")
        return losses
