"""The steps of a repair. Each is safe to interrupt, and nothing unreadable is destroyed."""

from __future__ import annotations

import contextlib
from collections.abc import Collection

from ...errors import Damaged
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..format.records import block_key, spare_key
from ..index import audit
from ..index.file import Condition
from ..journal.commit import Committer, Pending
from ..journal.opening import Opened
from ..journal.relink import relink
from ..journal.replay import Replay
from ..model import HOLE, INCOMPLETE, Extent, Kind, Patched
from .upkeep import Upkeep


class Mending:
    def __init__(
        self, opened: Opened, pending: Pending, log: Log, blocks: Blocks, committer: Committer, upkeep: Upkeep
    ) -> None:
        self._opened = opened
        self._index = opened.index
        self._packs = opened.packs
        self._pending = pending
        self._log = log
        self._blocks = blocks
        self._commit = committer.commit
        self._upkeep = upkeep

    def index_is_new(self) -> bool:
        return self._opened.was_outdated or self._opened.found in (Condition.MISSING, Condition.CORRUPT)

    def packs_have_all_metadata(self) -> bool:
        return Replay(self._index, self._packs).is_whole()

    def restore_pack(self, number: int) -> None:
        """Write a pack again as it was sealed, from its parity."""
        survey = self._packs.survey(number)
        if (restored := survey.restored()) and restored != survey.raw:
            self._packs.disk.replace(number, [restored])

    def recount(self) -> None:
        audit.recount(self._index)

    def relink(self) -> list[str]:
        """Give every inode a path and the right link count, and return in words what was lost or moved."""
        notices = relink(self._index)
        self._pending.catalog.reload()
        return notices

    def checkpoint(self) -> None:
        self._upkeep.checkpoint()

    def salvage(self, packs: Collection[int]) -> None:
        self._upkeep.salvage(packs)

    def find_other_records(self, keys: Collection[int]) -> set[int]:
        """Point lost blocks at any sound record of them, such as one from before recompression. Return the rest."""
        self._restore_bases()
        lost = set(keys)
        while lost:  # again, since a block may come before its base
            before = len(lost)
            self._search_packs(lost)
            if len(lost) == before or not self._index.facts.dependants:
                break
        return lost

    def _restore_bases(self) -> None:
        """Write anew each base that only its spare still holds, or that has fallen back on a record with a base."""
        layout = self._index.layout
        keys = {row.key for row in layout.all_blocks() if row.dependants and row.base}
        for key in map(spare_key, layout.spares()):
            try:
                self._blocks.decode(self._blocks.record(layout.block(key)), verify=True)
            except Damaged:
                keys.add(key)
        for key in sorted(keys):
            with contextlib.suppress(Damaged):
                self._blocks.restore(key, self._blocks.get(key))
        self._commit()

    def _search_packs(self, lost: set[int]) -> None:
        for number in self._packs.disk.numbers():
            if not lost:
                break
            for _, record in self._packs.survey(number).records():
                if record.kind == Kind.BLOCK and (key := block_key(record.tag, record.probe)) in lost:
                    with contextlib.suppress(Damaged):
                        data, ref = self._blocks.decode(record, verify=True), self._blocks.locate(key)
                        # A new record, since the next rebuild of the index would take the latest.
                        if record.bases and not (ref and ref.bases == record.bases):
                            self._blocks.restore(key, data)  # nothing holds an old record's bases
                        else:
                            self._log.supersede(ref, record._replace(is_spare=False), 0, is_move=True)
                        lost.remove(key)
            self._commit()

    def zero(self, lost: Collection[int]) -> None:
        """Turn lost blocks into holes, and take every hole for zeros."""
        tree, catalog = self._index.tree, self._pending.catalog
        with self._pending.lock:
            for ino, number in audit.users_of(tree, lost):
                old = tree.extents(ino, number, number)[number]
                new: Extent = (
                    old.map(lambda key: HOLE if key in lost else key) if isinstance(old, Patched) else HOLE
                )
                catalog.set_extent(ino, number, new)
            for ino in audit.incomplete(tree):
                inode = catalog.inode(ino)
                catalog.put(inode._replace(mode=inode.mode & ~INCOMPLETE))
        self._commit()

    def finish(self) -> None:
        self._index.set_facts(losses="", scrub_problems=0)
