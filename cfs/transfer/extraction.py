"""One file's blocks on their way out: decoded and written by a pool of threads, while the walk goes on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import Damaged
from ..store.model import INCOMPLETE, FileBlock, Inode, Patched
from ..store.store import Store, require_known
from . import destination

_BATCH = 1 << 20  # plain bytes of fast blocks that one job decodes


class Batch(NamedTuple):
    blocks: list[FileBlock]
    is_slow: bool
    """Whether it is worth handing to another thread."""


def read_block(store: Store, inode: Inode, block: FileBlock, size: int) -> bytes:
    """Return at most `size` bytes of a file's block, from the packs. What is missing at the end is zeros."""
    if not block.patches:
        return store.read_block(block.ref.key, block.ref)[:size]
    require_known(inode, block.ref.key)
    return store.read_patched(Patched(block.ref, block.patches).map(lambda ref: ref.key), size)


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
        blocks: list[FileBlock] = []
        end = 0
        for block in self._store.tree().file_blocks(inode.ino):
            offset = block.number * block_size
            if offset >= inode.size or self.failure:
                break
            self._pass_hole(end, offset)
            end = offset + block_size
            blocks.append(block)
            if not self._store.is_fast(block.ref) or len(blocks) * block_size >= _BATCH:
                yield Batch(blocks, is_slow=True)
                blocks = []
        self._pass_hole(end, inode.size)
        if blocks:
            yield Batch(blocks, is_slow=sum(block.ref.size for block in blocks) > _BATCH // 16)

    def write(self, batch: Batch) -> None:
        """Any thread may call this."""
        for block in batch.blocks:
            offset = block.number * self._store.block_size
            end = min(offset + self._store.block_size, self._inode.size)
            try:
                destination.write(
                    self._file, offset, read_block(self._store, self._inode, block, end - offset)
                )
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
