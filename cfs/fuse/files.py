"""What both drivers do with open files: the volume's calls, and what shared mappings and setgid add to them."""

from __future__ import annotations

import os
import time

from ..errors import WouldBlock
from ..store.model import Inode
from ..volume import Volume
from ..volume.attributes import NOW
from .callers import Caller
from .mappings import Mappings
from .refused import RefusedWrites


class OpenFiles:
    """`access` is O_RDONLY, O_WRONLY or O_RDWR. Without `wait`, a call that would have to raises WouldBlock."""

    def __init__(self, volume: Volume, mappings: Mappings) -> None:
        self._volume = volume
        self._data = volume.data
        self._mappings = mappings
        self._refused = RefusedWrites()
        self.stale: set[int] = set()
        """Files of which the kernel's cache shows data that was refused."""

    def open(self, ino: int, access: int) -> None:
        self._volume.handles.open(ino, writing=access != os.O_RDONLY)
        if access == os.O_RDWR:
            self._mappings.open(ino)

    def release(self, ino: int, access: int) -> None:
        if access == os.O_RDWR:
            self._mappings.release(ino)
            if ino in self._refused and not self.may_be_mapped(ino):
                self._refused.remove(ino)
                self.stale.add(ino)
        self._volume.handles.release(ino, writing=access != os.O_RDONLY)

    def may_be_mapped(self, ino: int) -> bool:
        return ino in self._mappings.opens

    def write(self, ino: int, offset: int, data: bytes, wait: bool = True) -> None:
        self._data.write(ino, offset, data, wait)
        self._refused.remove(ino, offset, offset + len(data))

    def write_pages(self, ino: int, offset: int, data: bytes, wait: bool = True) -> None:
        """Take the pages of a mapping. No program waits for the outcome."""
        self._mappings.last_written = time.monotonic()
        try:
            self.write(ino, offset, data, wait)
        except WouldBlock:
            raise
        except Exception as error:
            self._refused.add(ino, offset, offset + len(data), error)
            raise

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

    def _collect_pages(self, ino: int, wait: bool) -> None:
        if self.may_be_mapped(ino):
            if not wait:
                raise WouldBlock
            self._mappings.evict(ino, 0, 0)
