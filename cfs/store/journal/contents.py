"""Files' bytes on their way in: gathered in buffers, and then stored as blocks or as patches.

A write never reads. Bytes that don't replace a whole block become a patch on it, and `folding` later
makes one block of a block and its patches. A stored block may be shorter than its share of the file, and
zeros then follow it. Nothing stored reaches past the file's end.
"""

from __future__ import annotations

import heapq
import threading
from collections.abc import Iterator

from ...codecs import Bytes
from ...errors import Damaged
from ..blocks.ingest import Incoming, Ingest
from ..model import HOLE, INCOMPLETE, Inode, Patched
from .catalog import Catalog, require_live
from .draft import DraftExtent, Part

Content = Bytes | int
"""Some bytes, or the key of a stored block."""

_FOLD_AT_PATCHES = 32  # a commit journals all of a block's patches, and a read may need each
_FOLD_AT_SHARE = 0.75  # of a block; by then the patches have cost more than a new block does


class _Buffer:
    """One run of written bytes in a block."""

    __slots__ = ("appends", "data", "start")

    def __init__(self, start: int, appends: bool) -> None:
        self.start = start
        self.data = bytearray()
        self.appends = appends
        """Whether it began at the file's end."""


class Contents:
    """Every method needs the store's lock. The caller keeps the inode's size and times."""

    def __init__(self, catalog: Catalog, ingest: Ingest, block_size: int, most_buffered: int) -> None:
        self._catalog = catalog
        self._ingest = ingest
        self._block_size = block_size
        self._most_buffered = most_buffered
        self._buffers: dict[int, dict[int, _Buffer]] = {}
        self.buffered = 0
        self.to_fold: dict[tuple[int, int], None] = {}
        """Each (inode, block number) that has enough patches, the oldest first."""
        self.fold_wanted = threading.Event()

    def write(self, inode: Inode, offset: int, data: Bytes) -> None:
        """Take `data`, which must not change afterwards. `inode` is as it was before the write."""
        block_size, view = self._block_size, memoryview(data)
        number, start = divmod(offset, block_size)
        while view:
            piece, view = view[: block_size - start], view[block_size - start :]
            if len(piece) == block_size:
                self.replace(inode, number, piece)
            else:
                self._gather(inode, number, start, piece)
            number, start = number + 1, 0

    def spill(self) -> None:
        """Keep the buffers within their bound. Call it once the inode has its new size."""
        while self.buffered > self._most_buffered:
            ino = next(iter(self._buffers))
            self._submit(self._catalog.inode(ino), next(iter(self._buffers[ino])))

    def replace(self, inode: Inode, number: int, data: Bytes) -> None:
        """Give a block new content."""
        self._take(inode.ino, number)
        self._catalog.set_extent(inode.ino, number, self.new_block(inode, data))

    def new_block(self, inode: Inode, data: Bytes) -> Incoming:
        # In such a file a hole means that a block is lost, so zeros must be stored.
        return self._ingest.submit(data, keep_zeros=bool(inode.mode & INCOMPLETE))

    def zero(self, inode: Inode, number: int, start: int, stop: int) -> None:
        """Clear part of a block, or all of it, inside the file's size."""
        if not start and stop >= self.share_of(inode, number):
            self._take(inode.ino, number)
            self._catalog.set_extent(
                inode.ino, number, self.new_block(inode, bytes(1)) if inode.mode & INCOMPLETE else HOLE
            )
        else:
            self._submit(inode, number)
            self._patch(inode, number, (start, stop - start, HOLE))

    def share(self, source: Inode, first: int, target: Inode, target_first: int, count: int) -> None:
        """Give a file the blocks of another, without reading them."""
        self.submit_file(source.ino)
        self.submit_file(target.ino)
        old = self._catalog.extents(target.ino, target_first, target_first + count - 1)
        for step, extent in enumerate(self._catalog.extents(source.ino, first, first + count - 1)):
            if extent != old[step]:
                self._catalog.set_extent(target.ino, target_first + step, extent)

    def cut(self, ino: int, first: int) -> None:
        """Drop a file's blocks from `first` on."""
        self.discard(ino, first)
        self._catalog.cut(ino, first)

    def discard(self, ino: int, first: int = 0) -> None:
        """Drop a file's buffers from a block on."""
        for number in [held for held in self._buffers.get(ino, ()) if held >= first]:
            self._take(ino, number)

    def submit_file(self, ino: int) -> None:
        """Start a file's buffers on their way to a pack."""
        for number in sorted(self._buffers.get(ino, ())):
            self._submit(self._catalog.inode(ino), number)

    def submit_blocks(self, ino: int) -> None:
        """As `submit_file`, for the buffers that begin where their blocks do."""
        for number in sorted(
            number for number, buffer in self._buffers.get(ino, {}).items() if not buffer.start
        ):
            self._submit(self._catalog.inode(ino), number)

    def submit_all(self) -> None:
        for ino in list(self._buffers):
            self.submit_file(ino)

    def blocks(self, inode: Inode, first: int, last: int) -> list[Content | Patched[Content]]:
        """Return what each of some blocks holds, with its buffer as the last patch."""
        buffers = self._buffers.get(inode.ino)
        found: list[Content | Patched[Content]] = []
        for number, extent in enumerate(self._catalog.extents(inode.ino, first, last), first):
            content = extent if type(extent) is int else content_of(extent)
            if buffers and (buffer := buffers.get(number)):
                base, patches = (
                    (content.base, content.patches) if isinstance(content, Patched) else (content, ())
                )
                content = Patched(base, (*patches, (buffer.start, len(buffer.data), bytes(buffer.data))))
            found.append(content)
        return found

    def numbers_from(self, ino: int, first: int) -> Iterator[int]:
        """Yield in order the numbers of a file's blocks that are no holes, some perhaps twice."""
        buffered = sorted(number for number in self._buffers.get(ino, ()) if number >= first)
        return heapq.merge((number for number, _ in self._catalog.extents_from(ino, first)), buffered)

    def buffered_blocks(self, ino: int) -> int:
        return len(self._buffers.get(ino, ()))

    def share_of(self, inode: Inode, number: int) -> int:
        """Return how many of a file's bytes lie in a block."""
        return min(self._block_size, inode.size - number * self._block_size)

    def _gather(self, inode: Inode, number: int, start: int, piece: memoryview) -> None:
        buffers = self._buffers.get(inode.ino)
        buffer = buffers.get(number) if buffers else None
        if buffer and not buffer.start <= start <= buffer.start + len(buffer.data):
            self._submit(inode, number)
            buffer = None
        if not buffer:
            require_live(inode.ino)
            buffer = _Buffer(start, appends=number * self._block_size + start >= inode.size)
            self._buffers.setdefault(inode.ino, {})[number] = buffer
        data, at = buffer.data, start - buffer.start
        self.buffered += max(0, at + len(piece) - len(data))
        data[at : at + len(piece)] = piece
        if len(data) == self._block_size:
            self.replace(inode, number, data)

    def _take(self, ino: int, number: int) -> _Buffer | None:
        buffers = self._buffers.get(ino)
        if not buffers or number not in buffers:
            return None
        buffer = buffers.pop(number)
        if not buffers:
            del self._buffers[ino]
        self.buffered -= len(buffer.data)
        return buffer

    def _submit(self, inode: Inode, number: int) -> None:
        if not (buffer := self._take(inode.ino, number)):
            return
        start, data = buffer.start, buffer.data
        is_whole = not start and len(data) >= self.share_of(inode, number)
        if is_whole or (not start and self._is_hole(inode, number)):
            self.replace(inode, number, data)
        else:
            completes = buffer.appends and start + len(data) == self._block_size
            self._patch(inode, number, (start, len(data), self._ingest.submit(data)), completes)

    def _is_hole(self, inode: Inode, number: int) -> bool:
        return not inode.mode & INCOMPLETE and self._catalog.extent(inode.ino, number) == HOLE

    def _patch(
        self, inode: Inode, number: int, patch: tuple[int, int, Part], completes: bool = False
    ) -> None:
        old = self._catalog.extent(inode.ino, number)
        base, earlier = (old.base, old.patches) if isinstance(old, Patched) else (old, ())
        start, stop = patch[0], patch[0] + patch[1]
        patches = (*[one for one in earlier if one[0] < start or one[0] + one[1] > stop], patch)
        self._catalog.set_extent(inode.ino, number, Patched(base, patches))
        if (
            completes
            or len(patches) >= _FOLD_AT_PATCHES
            or sum([one[1] for one in patches]) >= _FOLD_AT_SHARE * self._block_size
        ):
            self.to_fold[inode.ino, number] = None
            self.fold_wanted.set()


def content_of(extent: DraftExtent) -> Content | Patched[Content]:
    if isinstance(extent, Patched):
        return extent.map(_content)
    return _content(extent)


def require_known(inode: Inode, base: Content) -> None:
    """Raise if a block that looks like a hole may be a lost one."""
    if inode.mode & INCOMPLETE and base == HOLE:
        raise Damaged("part of the file's list of blocks is lost")


def _content(part: Part) -> Content:
    return part.content() if isinstance(part, Incoming) else part
