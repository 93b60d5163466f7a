"""One file's blocks on their way out: decoded and written by a pool of threads, while the walk goes on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import Damaged
from ..store.model import FAST_CODECS, INCOMPLETE, BlockRef, Inode
from ..store.store import Store
from . import destination

_BATCH = 1 << 20  # plain bytes of fast blocks that one job decodes


class Batch(NamedTuple):
    blocks: list[tuple[int, BlockRef]]
    """Each with its offset in the file."""
    is_slow: bool
    """Whether it is worth handing to another thread."""


class Extraction:
    """Holes are never written, so they cost no time and stay holes."""

    def __init__(self, store: Store, inode: Inode, file: int) -> None:
        self._store = store
        self._inode = inode
        self._file = file
        self._lost: list[tuple[int, int]] = []
        self.failure: OSError | None = None
        """Of writing."""

    def batches(self) -> Iterator[Batch]:
        inode, block_size = self._inode, self._store.block_size
        blocks: list[tuple[int, BlockRef]] = []
        end = 0
        for number, ref, _ in self._store.index.hints.file_blocks(inode.ino):
            offset = number * block_size
            if offset >= inode.size or self.failure:
                break
            self._pass_hole(end, offset)
            end = offset + block_size
            blocks.append((offset, ref))
            if ref.codec not in FAST_CODECS or len(blocks) * block_size >= _BATCH:
                yield Batch(blocks, is_slow=True)
                blocks = []
        self._pass_hole(end, inode.size)
        if blocks:
            yield Batch(blocks, is_slow=sum(ref.size for _, ref in blocks) > _BATCH // 16)

    def write(self, batch: Batch) -> None:
        """Any thread may call this."""
        for offset, ref in batch.blocks:
            end = min(offset + self._store.block_size, self._inode.size)
            try:
                destination.write(self._file, offset, self._store.blocks.get(ref.key, ref)[: end - offset])
            except Damaged:
                self._lost.append((offset, end))
            except OSError as error:
                self.failure = error
                return

    def lost(self) -> list[tuple[int, int]]:
        ranges: list[tuple[int, int]] = []
        for start, end in sorted(self._lost):
            ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == start else start, end))
        return ranges

    def _pass_hole(self, start: int, end: int) -> None:
        if start < end and self._inode.mode & INCOMPLETE:
            self._lost.append((start, end))
