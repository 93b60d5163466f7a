"""Requests that open and close files. A file's handle is the access mode that it was opened with."""

from __future__ import annotations

import contextlib
import os
import struct

from ....errors import WouldBlock
from ....store.model import Inode
from ....volume import Atime
from .. import protocol
from .._channel import Request
from ..cp import CpOpens
from ..protocol import FOPEN_KEEP_CACHE, FOPEN_NOFLUSH, Feature
from ..replies import Replies
from .context import Context, owner_of

_LOGGED_OPEN = struct.Struct("=QQ")
_FEW_OPENS = 64  # counting more would hold up the next request


class OpeningHandlers:
    def __init__(self, context: Context, replies: Replies, cp: CpOpens) -> None:
        self._context = context
        self._volume, self._names, self._files = context.volume, context.volume.names, context.files
        self._channel, self._notifier = context.channel, context.notifier
        self._entry = replies.entry
        self._cp = cp
        context.volume.usage.subscribe(self._choose_native_opens)
        self._choose_native_opens()

    def create(
        self, request: Request, flags: int, mode: int, umask: int, name: bytes, wait: bool = False
    ) -> bytes:
        mode = self._context.new_mode(request, mode)
        return self._open_new(
            self._names.make(request.node, name, mode, owner_of(request), 0, b"", wait, umask), flags
        )

    def tmpfile(self, request: Request, flags: int, mode: int, umask: int, wait: bool = False) -> bytes:
        inode = self._names.make_unnamed(
            request.node, self._context.new_mode(request, mode), owner_of(request), wait, umask
        )
        try:
            return self._open_new(inode, flags)
        finally:
            self._volume.handles.release(inode.ino, writing=True)

    def open(self, request: Request, flags: int, wait: bool = False) -> bytes:
        ino, access = request.node, flags & os.O_ACCMODE
        if access == os.O_RDONLY:
            self._cp.note_open(ino, request.pid, wait)
            self._count_open(ino, self._channel.is_cached(ino) and not flags & os.O_NOATIME)
        else:
            self._files.open(ino, access)
            if access == os.O_RDWR:
                # A file that may be mapped is never shown as one hole.
                self._notifier.invalidate_attributes([ino])
        opened = self._open_flags(access)
        if ino in self._files.stale:
            self._files.stale.discard(ino)
            opened &= ~FOPEN_KEEP_CACHE
        return protocol.OPEN_OUT.pack(access, opened)

    def count_opens(self, request: Request, wait: bool = False) -> None:
        if not wait and len(request.body) > _FEW_OPENS * _LOGGED_OPEN.size:
            raise WouldBlock
        for ino, is_read in _LOGGED_OPEN.iter_unpack(request.body):
            with contextlib.suppress(FileNotFoundError):
                self._count_open(ino, is_read)

    def flush(self, request: Request, access: int) -> None:
        self._files.flush(request.node, access)

    def release(self, request: Request, access: int) -> None:
        if access != os.O_RDONLY:
            self._files.release(request.node, access)
        if access == os.O_RDWR:
            self._notifier.invalidate_attributes([request.node])

    def _open_new(self, inode: Inode, flags: int) -> bytes:
        access, entry = flags & os.O_ACCMODE, self._entry(inode)
        if access != os.O_RDONLY:
            self._files.open(inode.ino, access)
        return entry + protocol.OPEN_OUT.pack(access, self._open_flags(access))

    def _open_flags(self, access: int) -> int:
        if access == os.O_RDWR:
            return FOPEN_KEEP_CACHE  # its close must reach us, to hear of a mapping's refused pages
        if access == os.O_WRONLY and self._context.agreement.has_direct_writes:
            # It can neither read nor map, so the cache would only cost a copy and split writes at pages.
            return FOPEN_KEEP_CACHE | FOPEN_NOFLUSH | protocol.FOPEN_DIRECT_IO
        if access == os.O_RDONLY and self._volume.usage.atime is Atime.STRICT:
            # Each read must reach us. Where that would forbid shared mappings, the first after each open does.
            return FOPEN_NOFLUSH | protocol.FOPEN_DIRECT_IO * (
                Feature.DIRECT_IO_ALLOW_MMAP in self._context.agreement.features
            )
        return FOPEN_KEEP_CACHE | FOPEN_NOFLUSH

    def _choose_native_opens(self) -> None:
        sees_every_open = self._context.is_restricted or self._context.is_traced
        self._channel.reader_flags = -1 if sees_every_open else self._open_flags(os.O_RDONLY)

    def _count_open(self, ino: int, is_read: bool) -> None:
        if self._volume.handles.count_open(ino, is_read and self._volume.usage.atime is Atime.RELATIVE):
            self._notifier.invalidate_attributes([ino])
