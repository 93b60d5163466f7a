"""Requests about what files hold."""

from __future__ import annotations

import os

from ....codecs import Bytes
from ....errors import WouldBlock
from .. import protocol
from .._channel import Request
from ..waits import Interrupts, ReadsAhead
from .context import PRIVILEGES, Context, caller_of

# The reply counts in 32 bits. This is a multiple of any block size, so that the next call shares blocks too.
_LONGEST_COPY = 1 << 31


class ContentHandlers:
    def __init__(self, context: Context, interrupts: Interrupts) -> None:
        volume = context.volume
        self._data, self._attributes, self._files = volume.data, volume.attributes, context.files
        self._notifier = context.notifier
        self._interrupts = interrupts
        self._reads_ahead = ReadsAhead(volume) if volume.store.is_remote else None
        self._writes_directly = context.agreement.has_direct_writes

    def read(
        self, request: Request, offset: int, size: int, lock_owner: int, flags: int, wait: bool = False
    ) -> Bytes:
        if wait and self._reads_ahead:
            return self._reads_ahead.read(request.node, offset, size, lock_owner, flags)
        return self._data.read(request.node, offset, size, wait, not flags & os.O_NOATIME)

    def write(
        self, request: Request, access: int, offset: int, write_flags: int, flags: int, wait: bool = False
    ) -> bytes:
        ino, data = request.node, request.data
        if write_flags & protocol.FUSE_WRITE_KILL_SUIDGID and self._attributes.get(ino).mode & PRIVILEGES:
            self._files.set_attributes(ino, caller_of(request), drop_privileges=True)
            self._notifier.invalidate_attributes([ino])
        if write_flags & protocol.FUSE_WRITE_CACHE:
            self._files.write_pages(ino, offset, data, wait)
        elif access == os.O_WRONLY and self._writes_directly:
            self._files.write_direct(ino, offset, data, bool(flags & os.O_DSYNC), wait)
        else:
            self._files.write(ino, offset, data, wait)
        return protocol.WRITE_OUT.pack(len(data))

    def fallocate(self, request: Request, offset: int, length: int, mode: int, wait: bool = False) -> None:
        self._files.fallocate(request.node, mode, offset, length, wait)

    def lseek(self, request: Request, offset: int, whence: int, wait: bool = False) -> bytes:
        return protocol.LSEEK_OUT.pack(self._files.seek(request.node, offset, whence == os.SEEK_HOLE, wait))

    def copy_file_range(
        self, request: Request, source_offset: int, target: int, offset: int, length: int, wait: bool = False
    ) -> bytes:
        length = min(length, _LONGEST_COPY)
        return protocol.WRITE_OUT.pack(
            self._files.copy(request.node, source_offset, target, offset, length, wait)
        )

    def fsync(self, request: Request, wait: bool = False) -> None:
        if not wait:
            raise WouldBlock
        self._files.fsync(request.node)

    fsyncdir = syncfs = fsync

    def interrupt(self, request: Request, unique: int) -> None:
        self._interrupts.interrupt(unique)
