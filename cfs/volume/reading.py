"""Reading a range of a file: from buffers, the cache and the packs, and ahead of a sequential reader."""

from __future__ import annotations

from ..codecs import Bytes
from ..errors import WouldBlock
from ..store.model import HOLE, INCOMPLETE, Inode, Patched, overlay
from ..store.store import Content, require_known
from .cache import BlockCache
from .readahead import Readahead
from .state import State
from .traversal import Traversal

Blocks = list[Content | Patched[Content]]


class Reading:
    def __init__(self, state: State) -> None:
        store = state.store
        self._lock = state.lock
        self._is_remote = store.is_remote
        self._contents = store.contents
        self._block_size = store.block_size
        self._cache = BlockCache(store, store.config.cache.decoded)
        self._readahead = Readahead(store.block_size, store.config.cache.decoded)
        self._traversal = Traversal(store, self._cache, store.config.cache.decoded)

    def blocks(self, inode: Inode, offset: int, end: int) -> Blocks:
        """Return, under the lock, what the blocks of a range hold."""
        return self._contents.blocks(inode, offset // self._block_size, (end - 1) // self._block_size)

    def assemble(self, inode: Inode, blocks: Blocks, offset: int, end: int, wait: bool) -> Bytes:
        """Return a range's bytes, decoding only what shows in it. Call it without the lock."""
        block_size = self._block_size
        first = offset - offset % block_size
        keys = [block for block in blocks if type(block) is int and block]
        if self._is_remote and not wait and (keys or any(isinstance(block, Patched) for block in blocks)):
            raise WouldBlock  # any record may have to come from the bucket
        is_whole = len(keys) == len(blocks) > 1
        if is_whole and (joined := self._cache.joined(keys)) and len(joined) >= end - first:
            return joined[offset - first : end - first]
        # Of each block: the part that is wanted, and what lies there.
        spans = [
            (start, stop, block.layers(start, stop) if isinstance(block, Patched) else [(0, stop, block)])
            for base, block in zip(range(first, end, block_size), blocks, strict=True)
            for start, stop in [(max(offset - base, 0), min(end - base, block_size))]
        ]
        if inode.mode & INCOMPLETE:
            for block, (_, _, layers) in zip(blocks, spans, strict=True):
                if not isinstance(block, Patched) or layers[0] not in block.patches:
                    require_known(inode, layers[0][2])
        if len(keys) < len(blocks):
            keys = [part for span in spans for _, _, part in span[2] if type(part) is int and part]
        decoded = self._cache.fetch(keys, wait, None if offset else lambda: self._traversal.note(inode))
        decoded[HOLE] = b""
        pieces = [_piece(start, stop, layers, decoded) for start, stop, layers in spans]
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def read_ahead(self, inode: Inode, offset: int, end: int) -> None:
        with self._lock:
            run, numbers = self._readahead.note(inode.ino, offset, end, inode.size)
            if not numbers:
                return
            blocks = self._contents.blocks(inode, numbers[0], numbers[-1])
        bases = [block.base if isinstance(block, Patched) else block for block in blocks]
        run.prefetched = numbers[0] + self._cache.prefetch(
            [key if isinstance(key, int) else HOLE for key in bases]
        )

    def close(self) -> None:
        self._traversal.close()
        self._cache.close()


def _piece(start: int, stop: int, layers: list[tuple[int, int, Content]], decoded: dict[int, Bytes]) -> Bytes:
    if len(layers) == 1:
        at, _, part = layers[0]
        piece = memoryview(decoded[part] if isinstance(part, int) else part)[start - at : stop - at]
        return piece if len(piece) == stop - start else bytes(piece).ljust(stop - start, b"\0")
    return overlay(
        [(at, size, decoded[part] if isinstance(part, int) else part) for at, size, part in layers],
        start,
        stop,
    )
