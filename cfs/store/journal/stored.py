"""How many bytes of the packs each file takes, as far as the journal has it."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable

from ..blocks.blocks import Blocks
from ..model import HOLE, Inode
from .catalog import Catalog
from .draft import Draft, DraftExtent, key_of, parts_of

_CACHED = 50_000
_EXACT = 512  # blocks that are all looked up; each look-up may read from the index, while other requests wait
_SAMPLE = 96  # blocks looked up to tell a larger file's size
_COUNTED = 8192  # blocks; what lies beyond is probed at so many places again
_FOLLOWED = 256  # changed blocks of a commit, beyond which adding a file up again is quicker


class StoredBytes:
    """Every method needs the store's lock."""

    def __init__(self, catalog: Catalog, blocks: Blocks, block_size: int) -> None:
        self._catalog = catalog
        self._blocks = blocks
        self._block_size = block_size
        self._known: dict[int, int] = {}

    def of(self, inode: Inode) -> int:
        """It is exact up to 512 blocks, from a sample beyond, and 0 only for a file that has no block."""
        stored = self._known.get(inode.ino)
        if stored is None:
            if len(self._known) > _CACHED:
                self._known.clear()
            stored = self._known[inode.ino] = self._add_up(inode)
        return stored

    def follow(self, frozen: Draft) -> None:
        """Take in a draft that has just been stored, before the catalog counts it as journalled."""
        self.forget(frozen.changes.cuts)
        for ino in frozen.extents.keys() & self._known.keys():
            changed, stored = frozen.extents[ino], self._known.pop(ino)
            if len(changed) <= _FOLLOWED:
                stored += self._length(changed.values())
                stored -= self._length(
                    self._catalog.extent(ino, number, journalled=True) for number in changed
                )
                # A hole may have been the file's last block, and only adding up tells.
                if stored > 0 and HOLE not in changed.values():
                    self._known[ino] = stored

    def forget(self, inos: Collection[int]) -> None:
        for ino in inos:
            self._known.pop(ino, None)

    def forget_all(self) -> None:
        self._known.clear()

    def _add_up(self, inode: Inode) -> int:
        if inode.size <= self._block_size and not self._catalog.unjournalled_blocks(inode.ino):
            return self._length([self._catalog.extent(inode.ino, 0, journalled=True)])
        rows = list(itertools.islice(self._catalog.extents_from(inode.ino, 0, journalled=True), _COUNTED))
        if not rows:
            return 0
        sample = [extent for _, extent in rows[:: 1 if len(rows) <= _EXACT else len(rows) // _SAMPLE]]
        stored = self._length(sample) * len(rows) // len(sample)
        rest = range(rows[-1][0] + 1, -(-inode.size // self._block_size))
        if len(rows) == _COUNTED and rest:
            probes = rest[:: -(-len(rest) // _SAMPLE)]
            found = [self._catalog.extent(inode.ino, number, journalled=True) for number in probes]
            stored += self._length(found) * len(rest) // len(probes)
        return max(1, stored)

    def _length(self, extents: Iterable[DraftExtent]) -> int:
        keys = [key for extent in extents for part in parts_of(extent) if (key := key_of(part)) != HOLE]
        return sum([max(1, ref.length) if (ref := self._blocks.locate(key)) else 1 for key in keys])
