"""Requests about names: looking them up, making and removing them, and listing them."""

from __future__ import annotations

import errno
import stat

from ....errors import refusal
from ....volume import Atime
from ....volume.names import RENAME_EXCHANGE
from .. import protocol
from .._channel import Request
from ..listings import Listings
from ..protocol import FOPEN_KEEP_CACHE, Feature
from ..replies import ABSENT, Replies
from .context import Context, owner_of


class NameHandlers:
    def __init__(self, context: Context, replies: Replies) -> None:
        self._context = context
        self._volume = volume = context.volume
        self._names, self._attributes = volume.names, volume.attributes
        self._entry = replies.entry
        self._listings = Listings(volume, replies, context.notifier)

    def lookup(self, request: Request, name: bytes) -> bytes:
        if name == b".":  # how the kernel opens a file handle, of any kind of file
            return self._entry(self._attributes.get(request.node))
        inode = self._names.find(request.node, name)
        return self._entry(inode) if inode else ABSENT

    def forget(self, request: Request, count: int) -> None:
        self._forget(request.node, count)

    def batch_forget(self, request: Request) -> None:
        for ino, count in protocol.FORGET_ONE.iter_unpack(request.body[protocol.BATCH_FORGET_IN.size :]):
            self._forget(ino, count)

    def readlink(self, request: Request) -> bytes:
        return self._attributes.access(request.node).target

    def mknod(
        self, request: Request, mode: int, rdev: int, umask: int, name: bytes, wait: bool = False
    ) -> bytes:
        mode = self._context.new_mode(request, mode)
        return self._entry(
            self._names.make(request.node, name, mode, owner_of(request), rdev, b"", wait, umask)
        )

    def mkdir(self, request: Request, mode: int, umask: int, name: bytes, wait: bool = False) -> bytes:
        mode |= stat.S_IFDIR
        return self._entry(self._names.make(request.node, name, mode, owner_of(request), 0, b"", wait, umask))

    def symlink(self, request: Request, name: bytes, target: bytes, wait: bool = False) -> bytes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(self._names.make(request.node, name, mode, owner_of(request), 0, target, wait))

    def link(self, request: Request, ino: int, name: bytes, wait: bool = False) -> bytes:
        return self._entry(self._names.link(ino, request.node, name, wait))

    def unlink(self, request: Request, name: bytes) -> None:
        self._names.unlink(request.node, name)
        self._listings.lost_name(request.node)

    def rmdir(self, request: Request, name: bytes) -> None:
        ino = self._names.lookup(request.node, name).ino
        self._names.rmdir(request.node, name)
        self._listings.lost_name(request.node)
        self._listings.removed(ino)

    def rename(
        self, request: Request, new_parent: int, name: bytes, new_name: bytes, wait: bool = False
    ) -> None:
        self.rename2(request, new_parent, 0, name, new_name, wait)

    def rename2(
        self, request: Request, new_parent: int, flags: int, name: bytes, new_name: bytes, wait: bool = False
    ) -> None:
        self._names.rename(request.node, name, new_parent, new_name, flags, owner_of(request), wait)
        if flags != RENAME_EXCHANGE:
            self._listings.lost_name(request.node)

    def opendir(self, request: Request) -> bytes:
        """A listing needs no state of its own, so the kernel is told to stop asking, unless we must see each."""
        if self._context.is_restricted or self._volume.usage.atime is Atime.STRICT:
            return protocol.OPEN_OUT.pack(0, 0)
        if Feature.NO_OPENDIR_SUPPORT in self._context.agreement.features:
            raise refusal(errno.ENOSYS)
        return protocol.OPEN_OUT.pack(0, FOPEN_KEEP_CACHE | protocol.FOPEN_CACHE_DIR)

    def readdir(self, request: Request, offset: int, size: int, flags: int, wait: bool = False) -> bytes:
        return self._listings.page(request.node, offset, size, flags, False, wait)

    def readdirplus(self, request: Request, offset: int, size: int, flags: int, wait: bool = False) -> bytes:
        return self._listings.page(request.node, offset, size, flags, True, wait)

    def releasedir(self, request: Request) -> None:
        pass

    def _forget(self, ino: int, count: int) -> None:
        if self._context.channel.forget(ino, count):
            self._volume.handles.forget(ino)
