"""File contents: reading, writing, truncating, allocating, seeking and copying."""

from __future__ import annotations

import errno
import itertools
import stat
import time

from ..codecs import Bytes
from ..errors import Damaged, WouldBlock, refusal
from ..store.model import HOLE, INCOMPLETE, Inode
from .allocations import Allocations
from .reading import Blocks, Reading
from .state import METADATA_ROOM, State
from .usage import Usage

MAX_FILE_SIZE = (1 << 63) - 1
_BLOCKS_AT_ONCE = 4096  # shared or cleared while other requests wait
_SEARCHED_AT_ONCE = 16384  # blocks looked through for a hole, likewise
_BREATHER = 0.0002  # seconds in between, or whoever waits for the lock would not get it
_COPIED_AT_ONCE = 1 << 20  # bytes, where blocks can't be shared
_EXTENT_ROOM = 64  # bytes that a shared block's metadata is taken to need


class Data:
    def __init__(self, state: State, usage: Usage) -> None:
        self._state = state
        self._store = state.store
        self._catalog = state.catalog
        self._contents = state.store.contents
        self._lock = state.lock
        self._block_size = state.store.block_size
        self._usage = usage
        self._reading = Reading(state)
        self.allocations = Allocations()

    def read(self, ino: int, offset: int, size: int, wait: bool = True, touch: bool = True) -> Bytes:
        """Return up to `size` bytes, decoding only the blocks that they lie in. `touch` is for the access time."""
        failed = None
        while True:
            with self._lock:
                inode = self._file(ino)
                end = min(offset + size, inode.size)
                self._usage.read(inode, touch)
                if offset >= end:
                    return b""
                blocks = self._reading.blocks(inode, offset, end)
            if inode.size > self._block_size:
                self._reading.read_ahead(inode, offset, end)
            try:
                return self._reading.assemble(inode, blocks, offset, end, wait)
            except Damaged:
                if blocks == failed:
                    raise
                failed = blocks  # they may have been overwritten and compacted away meanwhile

    def write(self, ino: int, offset: int, data: Bytes, wait: bool = True, touch: bool = True) -> None:
        """Write all of `data`, which must not change afterwards. Without `touch` the times stay."""
        end = offset + len(data)
        if end > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        unheld = len(data)
        if has_room := self.allocations.total(ino):
            with self._lock:
                unheld -= self.allocations.within(ino, offset, end)
        self._state.begin_growth(unheld and unheld + METADATA_ROOM, wait)
        with self._lock:
            inode = self._file(ino)
            if not data:
                return
            self._contents.write(inode, offset, data)
            self._changed(inode, end, touch)
            self._contents.spill()
            if has_room:
                self._release(ino, offset, end)

    def resize(self, ino: int, size: int, wait: bool = True) -> None:
        """Cut or extend a file, leaving its times alone."""
        if not 0 <= size <= MAX_FILE_SIZE:
            raise refusal(errno.EINVAL if size < 0 else errno.EFBIG)
        self._state.begin_change()
        number, kept = divmod(size, self._block_size)
        start = size - kept
        decoded, tail = None, b""
        while True:
            with self._lock:
                inode = self._file(ino)
                # A block that is cut in two is read first, without the lock, and must not change meanwhile.
                blocks: Blocks = (
                    self._reading.blocks(inode, start, size) if kept and size < inode.size else [HOLE]
                )
                if blocks in ([HOLE], decoded):
                    if size < inode.size:
                        self._contents.cut(ino, number)
                    if blocks != [HOLE]:
                        self._contents.replace(inode, number, tail)
                    if size <= inode.size:
                        self._release(ino, size, MAX_FILE_SIZE)
                    self._catalog.put(
                        inode._replace(size=size, mode=inode.mode if size else inode.mode & ~INCOMPLETE)
                    )
                    return
            try:
                decoded, tail = blocks, bytes(self._reading.assemble(inode, blocks, start, size, wait))
            except Damaged:
                with self._lock:
                    if self._reading.blocks(inode, start, size) == blocks:
                        raise

    def allocate(self, ino: int, offset: int, length: int, keep_size: bool, wait: bool = True) -> None:
        """Hold room for a range, as if nothing in it will compress, or raise ENOSPC.

        What has been written needs it too, since no block is overwritten in place.
        """
        end = self._check_range(offset, length)
        with self._lock:
            self._file(ino)
            wanted = length - self.allocations.within(ino, offset, end)
        self._state.begin_change()
        if wanted:
            self._store.hold_room(wanted, wait)
        with self._lock:
            try:
                inode = self._file(ino)
                wanted -= self.allocations.add(ino, offset, end)
            finally:
                self._store.release_room(wanted)  # what another call changed meanwhile
            self._changed(inode, 0 if keep_size else end)

    def zero(
        self, ino: int, offset: int, length: int, keep_size: bool, allocate: bool, wait: bool = True
    ) -> None:
        """Make a range read as zeros. With `allocate`, room is held for it, and otherwise it is given up."""
        end, block_size = self._check_range(offset, length), self._block_size
        self._state.begin_change()
        if allocate:
            self.allocate(ino, offset, length, keep_size, wait)
        first, is_done = offset // block_size, False
        while not is_done:
            with self._lock:
                inode = self._file(ino)
                stop = min(end, inode.size)
                numbers = (
                    itertools.count(first)
                    if inode.mode & INCOMPLETE
                    else self._contents.numbers_from(ino, first)
                )
                within = itertools.takewhile(lambda n, stop=stop: max(offset, n * block_size) < stop, numbers)  # type: ignore[misc]
                batch = list(itertools.islice(within, _BLOCKS_AT_ONCE))
                for number in sorted(set(batch)):
                    base = number * block_size
                    self._contents.zero(inode, number, max(offset - base, 0), min(stop - base, block_size))
                    first = number + 1
                is_done = len(batch) < _BLOCKS_AT_ONCE
                if not allocate:
                    self._release(ino, offset, end)
                self._changed(inode, 0 if keep_size else end)

    def seek(self, ino: int, offset: int, hole: bool, wait: bool = True) -> int:
        """Return where the next hole, or the next data, starts at or after `offset`. Holes are whole blocks."""
        number = offset // self._block_size
        while True:
            with self._lock:
                inode = self._file(ino)
                if not 0 <= offset < inode.size:
                    raise refusal(errno.ENXIO)
                if inode.mode & INCOMPLETE:
                    return inode.size if hole else offset
                numbers = self._contents.numbers_from(ino, number)
                if not hole:
                    found = next(numbers, None)
                    if found is None:
                        raise refusal(errno.ENXIO)
                    return max(offset, found * self._block_size)
                limit = number + _SEARCHED_AT_ONCE
                for found in numbers:
                    if found > number or number == limit:
                        break
                    number = found + 1
                if number < limit:
                    return min(inode.size, max(offset, number * self._block_size))
            if not wait:
                raise WouldBlock
            time.sleep(_BREATHER)

    def copy(
        self, source: int, source_offset: int, target: int, target_offset: int, length: int, wait: bool = True
    ) -> int:
        """Copy the start of a range, sharing whole blocks without reading them. Return how many bytes that was."""
        if target_offset + length > MAX_FILE_SIZE:
            length = MAX_FILE_SIZE - target_offset
            if length <= 0:
                raise refusal(errno.EFBIG)
        phase = source_offset % self._block_size
        is_in_step = phase == target_offset % self._block_size
        if is_in_step and not phase:
            self._state.begin_growth(
                METADATA_ROOM + _EXTENT_ROOM * min(_BLOCKS_AT_ONCE, length // self._block_size), wait
            )
            with self._lock:
                if shared := self._share(
                    self._file(source), source_offset, self._file(target), target_offset, length
                ):
                    return shared
        most = self._block_size - phase if is_in_step and phase else _COPIED_AT_ONCE
        data = bytes(self.read(source, source_offset, min(length, most), wait))
        self.write(target, target_offset, data, wait)
        return len(data)

    def submit_file(self, ino: int) -> None:
        """Start a file's last writes on their way to a pack, under the lock."""
        self._contents.submit_file(ino)

    def submit_blocks(self, ino: int) -> None:
        """Likewise, but leave what would only be a patch: the next writer of a log adds to the same one."""
        self._contents.submit_blocks(ino)

    def discard(self, ino: int) -> None:
        """Drop, under the lock, what is kept in memory for a file that is about to go."""
        self._contents.discard(ino)
        self._release(ino, 0, MAX_FILE_SIZE)

    def stop(self) -> None:
        self._reading.close()

    def _file(self, ino: int) -> Inode:
        inode = self._catalog.inode(ino)
        if not stat.S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
        return inode

    def _check_range(self, offset: int, length: int) -> int:
        if offset < 0 or length <= 0:
            raise refusal(errno.EINVAL)
        if offset + length > MAX_FILE_SIZE:
            raise refusal(errno.EFBIG)
        return offset + length

    def _changed(self, inode: Inode, least_size: int, touch: bool = True) -> None:
        size = max(inode.size, least_size)
        if touch:
            now = self._state.now()
            # Quicker than `_replace`, and every write comes here.
            self._catalog.put(Inode._make((*inode[:5], size, inode.atime, now, now, *inode[9:])))
        else:
            self._catalog.put(inode._replace(size=size))

    def _release(self, ino: int, start: int, end: int) -> None:
        if released := self.allocations.remove(ino, start, end):
            self._store.release_room(released)

    def _share(
        self, source: Inode, source_offset: int, target: Inode, target_offset: int, length: int
    ) -> int:
        block_size = self._block_size
        left = source.size - source_offset
        length = max(0, min(length, left, _BLOCKS_AT_ONCE * block_size))
        # A short last block can be shared only if it is to be the target's last too.
        if length < left or target_offset + length < target.size:
            length -= length % block_size
        if not length or (source.mode | target.mode) & INCOMPLETE:
            return 0
        self._usage.read(source)
        count = -(-length // block_size)
        self._contents.share(source, source_offset // block_size, target, target_offset // block_size, count)
        self._release(target.ino, target_offset, target_offset + length)
        self._changed(self._catalog.inode(target.ino), target_offset + length)
        return length
