"""What both drivers do with open files: the volume's calls, and what shared mappings and setgid add to them."""

from __future__ import annotations

import contextlib
import errno
import mmap
import os
import threading
import time

from ..errors import WouldBlock, refusal
from ..store.model import Inode
from ..volume import Volume
from ..volume.attributes import NOW
from .callers import Caller
from .mappings import Mappings
from .refused import RefusedWrites

_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10  # fallocate's modes
_UNCACHING = 1.0  # seconds; it takes next to none, unless the kernel has locked more than a page
_BRIEF_COPY = 4 << 20  # bytes; a longer copy would hold up other requests


class OpenFiles:
    """`access` is O_RDONLY, O_WRONLY or O_RDWR. Without `wait`, a call that would have to raises WouldBlock."""

    def __init__(self, volume: Volume, mappings: Mappings) -> None:
        self._volume = volume
        self._data = volume.data
        self._mappings = mappings
        self._refused = RefusedWrites()
        self._without_capabilities: set[int] = set()
        self.stale: set[int] = set()
        """Files of which the kernel's cache shows data that was refused."""

    def open(self, ino: int, access: int) -> None:
        self._volume.handles.open(ino, access != os.O_RDONLY, may_map=access == os.O_RDWR)
        if access == os.O_RDWR:
            self._mappings.opened()

    def release(self, ino: int, access: int) -> None:
        self._volume.handles.release(ino, access != os.O_RDONLY, may_map=access == os.O_RDWR)
        self._without_capabilities.discard(ino)
        if ino in self._refused and not self._may_be_mapped(ino):
            self._refused.remove(ino)
            self.stale.add(ino)

    def _may_be_mapped(self, ino: int) -> bool:
        return ino in self._volume.handles.mappable

    def write(self, ino: int, offset: int, data: bytes, wait: bool = True) -> None:
        try:
            self._data.write(ino, offset, data, wait)
        except OSError:
            if not wait:
                raise WouldBlock from None
            self._uncache(ino, offset, offset + len(data))
            raise
        self._refused.remove(ino, offset, offset + len(data))

    def write_direct(self, ino: int, offset: int, data: bytes, sync: bool, wait: bool) -> None:
        """Take a write that has passed the kernel's cache by, and do for it what the kernel then leaves out."""
        is_mapped = self._may_be_mapped(ino)
        if (sync or is_mapped) and not wait:
            raise WouldBlock
        if ino not in self._without_capabilities:
            self._without_capabilities.add(ino)
            self._volume.attributes.drop_capabilities(ino)
        self._data.write(ino, offset, data, wait)
        if is_mapped:
            # A mapping may just have read and dirtied one of these pages, which would bring the old bytes back.
            pages = self._mappings.last_written
            self._mappings.evict(ino, offset, len(data))
            if pages != self._mappings.last_written:
                self._data.write(ino, offset, data)
            self._refused.remove(ino, offset, offset + len(data))
        if sync:
            self._volume.fsync()

    def set_xattr(
        self, ino: int, name: bytes, value: bytes, flags: int, outside_group: bool, wait: bool = True
    ) -> None:
        self._volume.attributes.set_xattr(ino, name, value, flags, wait, outside_group)
        self._without_capabilities.discard(ino)

    def write_pages(self, ino: int, offset: int, data: bytes, wait: bool = True) -> None:
        """Take the pages of a mapping. No program waits for the outcome."""
        self._mappings.last_written = time.monotonic()
        try:
            self._data.write(ino, offset, data, wait)
        except WouldBlock:
            raise
        except Exception as error:
            self._refused.add(ino, offset, offset + len(data), error)
            raise
        self._refused.remove(ino, offset, offset + len(data))

    def fallocate(self, ino: int, mode: int, offset: int, length: int, wait: bool = True) -> None:
        action, keep_size = mode & ~_KEEP_SIZE, bool(mode & _KEEP_SIZE)
        if not action:
            self._data.allocate(ino, offset, length, keep_size, wait)
        elif action == _ZERO_RANGE or mode == _PUNCH_HOLE | _KEEP_SIZE:
            self._data.zero(ino, offset, length, keep_size, action == _ZERO_RANGE, wait)
            self._refused.remove(ino, offset, offset + length)
        else:
            raise refusal(errno.EOPNOTSUPP)

    def copy(self, source: int, source_offset: int, target: int, offset: int, length: int, wait: bool) -> int:
        if not wait and min(length, self._volume.attributes.get(source).size - source_offset) > _BRIEF_COPY:
            raise WouldBlock
        copied = self._data.copy(source, source_offset, target, offset, length, wait)
        self._refused.remove(target, offset, offset + copied)
        return copied

    def seek(self, ino: int, offset: int, hole: bool, wait: bool) -> int:
        """What we take for a hole may have dirty pages in a mapping, so the kernel must hand those over first."""
        if not self._may_be_mapped(ino):
            return self._data.seek(ino, offset, hole, wait)
        size = self._volume.attributes.get(ino).size
        while (start := self._data.seek(ino, offset, True, wait)) < size and (hole or start == offset):
            if not wait:
                raise WouldBlock
            self._mappings.evict(ino, start, self._end_of_hole(ino, start, size) - start)
            if self._data.seek(ino, offset, hole=True) == start:
                break
        return self._data.seek(ino, offset, hole)

    def flush(self, ino: int, access: int) -> None:
        if access == os.O_RDWR:
            self._refused.check(ino)

    def fsync(self, ino: int) -> None:
        self._volume.fsync()
        self._refused.check(ino)

    def set_attributes(
        self,
        ino: int,
        caller: Caller,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime: int | None = None,
        mtime: int | None = None,
        drop_privileges: bool = False,
        wait: bool = True,
    ) -> Inode:
        # Not with a size: the kernel holds back a file's pages while it truncates.
        if mtime not in (None, NOW) and size is None:
            self._collect_pages(ino, wait)  # or they would come later, and set the time again
        attributes = self._volume.attributes
        may_drop = drop_privileges or uid is not None or gid is not None
        inode = attributes.set(
            ino,
            mode=mode,
            uid=uid,
            gid=gid,
            size=size,
            atime=atime,
            mtime=mtime,
            drop_privileges=drop_privileges,
            outside_group=may_drop and caller.is_outside_group(attributes.get(ino)),
            wait=wait,
        )
        if size is not None:
            self._refused.remove(ino, size)
        return inode

    def _uncache(self, ino: int, start: int, end: int) -> None:
        """The kernel has put a write into its cache before we refuse it, and would go on showing it.

        A last page that is only partly written may be locked until our reply, so that can't be waited for.
        """

        def evict(low: int, high: int) -> None:
            with contextlib.suppress(OSError):  # the mount is ending
                self._mappings.evict(ino, low, high - low)

        last = max(start, end - end % mmap.PAGESIZE)
        for low, high, patience in ((start, last, _UNCACHING), (last, end, 0)):
            if low < high:
                thread = threading.Thread(target=evict, args=(low, high), daemon=True)
                thread.start()
                thread.join(patience)

    def _end_of_hole(self, ino: int, start: int, size: int) -> int:
        try:
            return self._data.seek(ino, start, hole=False)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return size

    def _collect_pages(self, ino: int, wait: bool) -> None:
        if self._may_be_mapped(ino):
            if not wait:
                raise WouldBlock
            self._mappings.evict(ino, 0, 0)
