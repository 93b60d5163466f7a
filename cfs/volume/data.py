"""File contents: reading, writing and truncating."""

from __future__ import annotations

import errno
import stat
import time
from collections.abc import Callable

from ..codecs import Bytes
from ..errors import Damaged, WouldBlock, refusal
from ..store.blocks.ingest import Incoming
from ..store.journal.catalog import Extent
from ..store.model import HOLE, INCOMPLETE, Inode
from .cache import BlockCache
from .readahead import Readahead
from .state import State
from .usage import Usage

MAX_FILE_SIZE = (1 << 63) - 1
_BRIEF_WAIT = 0.004  # seconds; encoders make room within this, unless the disk is holding them up


class _Needs(Exception):
    """A change needs a stored block, which must be decoded without the lock."""

    def __init__(self, key: int) -> None:
        self.key = key


class Data:
    """A stored block may be shorter than its share of the file; zeros follow it. None reaches past the end."""

    def __init__(self, state: State, usage: Usage) -> None:
        store = state.store
        self._state = state
        self._catalog = state.catalog
        self._lock = state.lock
        self._ingest = store.ingest
        self._block_size = store.block_size
        # Half for blocks that are partly written, and half for those that wait for an encoder.
        self._dirty_half = store.config.cache.dirty // 2
        self._cache = BlockCache(store.blocks, store.block_size, store.config.cache.decoded)
        self._readahead = Readahead(store.block_size, store.config.cache.decoded)
        self._usage = usage
        self._buffers: dict[int, dict[int, bytearray]] = {}
        self._buffered = 0

    def buffered_blocks(self, ino: int) -> int:
        return len(self._buffers.get(ino, ()))

    def read(self, ino: int, offset: int, size: int, wait: bool = True) -> Bytes:
        """Return up to `size` bytes, decoding only the blocks that they lie in."""
        failed = None
        while True:
            with self._lock:
                inode = self._file(ino)
                end = min(offset + size, inode.size)
                self._usage.read(inode)
                if offset >= end:
                    return b""
                first = offset // self._block_size
                sources = self._sources(inode, first, (end - 1) // self._block_size)
            if inode.size > self._block_size:
                self._read_ahead(inode, offset, end)
            keys = [source for source in sources if isinstance(source, int)]
            if len(keys) == len(sources) > 1 and (joined := self._cache.joined(keys)):
                base = first * self._block_size
                if len(joined) >= end - base:
                    return joined[offset - base : end - base]
            try:
                decoded = self._cache.fetch(keys, wait)
                break
            except Damaged:
                if keys == failed:
                    raise
                failed = keys  # it may have been overwritten and compacted away meanwhile
        pieces: list[Bytes] = []
        for number, source in enumerate(sources, first):
            base = number * self._block_size
            start, stop = max(offset - base, 0), min(end - base, self._block_size)
            piece = memoryview(decoded[source] if isinstance(source, int) else source)[start:stop]
            pieces.append(piece)
            if len(piece) < stop - start:
                pieces.append(bytes(stop - start - len(piece)))
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def write(self, ino: int, offset: int, data: bytes, wait: bool = True, touch: bool = True) -> None:
        """Write all of `data`. Without `touch` the times stay: a kernel that caches writes keeps them itself."""
        if offset + len(data) > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        # A small write into a stored block costs a whole new one.
        self._state.begin_growth(len(data) + self._block_size, wait, self._buffered)
        if not self._ingest.wait_until_below(self._dirty_half, None if wait else _BRIEF_WAIT):
            raise WouldBlock
        self._with_blocks(lambda known: self._write(ino, offset, memoryview(data), touch, known), wait)

    def resize(self, ino: int, size: int, wait: bool = True) -> None:
        """Cut or extend a file, leaving its times alone."""
        if not 0 <= size <= MAX_FILE_SIZE:
            raise refusal(errno.EINVAL if size < 0 else errno.EFBIG)
        self._state.begin_change()
        self._with_blocks(lambda known: self._resize(ino, size, known), wait)

    def submit_all(self) -> None:
        """Hand every partly written block to the store, under the lock."""
        for ino in list(self._buffers):
            self.submit_file(ino)

    def submit_file(self, ino: int) -> None:
        for number in sorted(self._buffers.get(ino, ())):
            self._submit_buffer(ino, number)

    def discard(self, ino: int, first: int = 0) -> None:
        """Drop a file's partly written blocks from `first` on, under the lock."""
        for number in [held for held in self._buffers.get(ino, ()) if held >= first]:
            self._take_buffer(ino, number)

    def stop(self) -> None:
        self._cache.close()

    def _file(self, ino: int) -> Inode:
        inode = self._catalog.inode(ino)
        if not stat.S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
        return inode

    def _sources(self, inode: Inode, first: int, last: int) -> list[Bytes | int]:
        """Return, for each of some blocks, its bytes if they are in memory and else its key."""
        buffers = self._buffers.get(inode.ino, {})
        return [
            bytes(buffers[number]) if number in buffers else _source(inode, extent)
            for number, extent in enumerate(self._catalog.extents(inode.ino, first, last), first)
        ]

    def _read_ahead(self, inode: Inode, offset: int, end: int) -> None:
        with self._lock:
            run, numbers = self._readahead.note(inode.ino, offset, end, inode.size)
            if not numbers:
                return
            extents = self._catalog.extents(inode.ino, numbers[0], numbers[-1])
        run.prefetched = numbers[0] + self._cache.prefetch(
            [key if isinstance(key, int) else HOLE for key in extents]
        )

    def _with_blocks(self, change: Callable[[dict[int, Bytes]], None], wait: bool) -> None:
        """Run `change` under the lock, again and again until it has the stored blocks that it needs."""
        known: dict[int, Bytes] = {}
        failed = None
        while True:
            try:
                with self._lock:
                    return change(known)
            except _Needs as needs:
                key = needs.key
            try:
                known |= self._cache.fetch([key], wait)
            except Damaged:
                if key == failed:
                    raise
                failed = key

    def _old_content(self, inode: Inode, number: int, known: dict[int, Bytes]) -> Bytes:
        source = self._sources(inode, number, number)[0]
        if not isinstance(source, int):
            return source
        if source not in known:
            raise _Needs(source)
        return known[source]

    def _write(self, ino: int, offset: int, data: memoryview, touch: bool, known: dict[int, Bytes]) -> None:
        inode, block_size, end = self._file(ino), self._block_size, offset + len(data)
        if not data:
            return
        first, last = offset // block_size, (end - 1) // block_size
        buffers = self._buffers.get(ino, {})
        # Everything that can fail comes before the first change.
        old = {
            number: self._old_content(inode, number, known)
            for number in {first, last}
            if number not in buffers
            and (base := number * block_size) < inode.size
            and (offset > base or end < min(base + block_size, inode.size))
        }
        for number in range(first, last + 1):
            base = number * block_size
            start = max(offset - base, 0)
            piece = data[base + start - offset : base + block_size - offset]
            if len(piece) == block_size:
                self._take_buffer(ino, number)
                self._submit(inode, number, piece)
                continue
            buffer = self._take_buffer(ino, number) or bytearray(old.get(number, b""))
            appends = start >= len(buffer)
            if start > len(buffer):
                buffer.extend(bytes(start - len(buffer)))
            buffer[start : start + len(piece)] = piece
            if appends and len(buffer) == block_size:
                self._submit(inode, number, buffer)
            else:
                self._keep_buffer(ino, number, buffer)
        if touch:
            now = time.time_ns()
            inode = inode._replace(mtime=now, ctime=now)
        self._catalog.put(inode._replace(size=end) if end > inode.size else inode)
        while self._buffered > self._dirty_half:
            oldest = next(iter(self._buffers))
            self._submit_buffer(oldest, next(iter(self._buffers[oldest])))

    def _resize(self, ino: int, size: int, known: dict[int, Bytes]) -> None:
        inode = self._file(ino)
        if size < inode.size:
            number, kept = divmod(size, self._block_size)
            tail = self._old_content(inode, number, known) if kept else b""
            first_gone = number + bool(kept)
            self.discard(ino, first_gone)
            self._catalog.cut(ino, first_gone)
            if len(tail) > kept:
                self._take_buffer(ino, number)
                self._submit(inode, number, bytes(tail[:kept]))
        self._catalog.put(inode._replace(size=size, mode=inode.mode if size else inode.mode & ~INCOMPLETE))

    def _keep_buffer(self, ino: int, number: int, buffer: bytearray) -> None:
        self._buffers.setdefault(ino, {})[number] = buffer
        self._buffered += len(buffer)

    def _take_buffer(self, ino: int, number: int) -> bytearray:
        """Remove a block's buffer and return it, or an empty one."""
        buffers = self._buffers.get(ino)
        if not buffers or number not in buffers:
            return bytearray()
        buffer = buffers.pop(number)
        if not buffers:
            del self._buffers[ino]
        self._buffered -= len(buffer)
        return buffer

    def _submit(self, inode: Inode, number: int, data: Bytes) -> None:
        incoming = self._ingest.submit(data, keep_zeros=bool(inode.mode & INCOMPLETE))
        self._catalog.set_extent(inode.ino, number, incoming)

    def _submit_buffer(self, ino: int, number: int) -> None:
        self._submit(self._catalog.inode(ino), number, self._take_buffer(ino, number))


def _source(inode: Inode, extent: Extent) -> Bytes | int:
    if isinstance(extent, Incoming):
        # An encoder may finish at any moment, and sets the key before it drops the data.
        if (data := extent.data) is not None:
            return data
        extent = extent.key
    if extent != HOLE:
        return extent
    if inode.mode & INCOMPLETE:
        raise Damaged("part of the file's list of blocks is lost")
    return b""
