"""FUSE's inode API as pyfuse3 presents it, with the kernel caching all that it can."""

from __future__ import annotations

import contextlib
import errno
import functools
import itertools
import os
import stat
import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, ReaddirToken, RequestContext, SetattrFields

from ..codecs import Bytes
from ..store.model import Inode
from ..volume import Owner, Volume, WouldBlock
from ..volume.names import Listing
from . import kernel
from .drivers import errno_of
from .loop import Loop
from .refused import RefusedWrites

_TIMEOUT = 86_400.0  # seconds; every change comes through the kernel, so its cache stays right


def _handler(method: Callable[..., Any]) -> Callable[..., Any]:
    """Run a request inline, or on a thread if it would wait. Whatever it raises, the mount lives on."""

    async def handle(self: Operations, *arguments: Any) -> Any:
        try:
            try:
                return method(self, *arguments)
            except WouldBlock:
                pass
            return await self.loop.in_thread(functools.partial(method, self, *arguments, wait=True))
        except Exception as error:
            raise FUSEError(errno_of(error, method.__name__)) from None

    return handle


class Operations(pyfuse3.Operations):
    """A file's handle is its inode number, doubled, plus one if it is open for writing.

    Requests with no handler here (flush, access, poll) get ENOSYS, and the kernel sends no more of them.
    """

    enable_writeback_cache = True
    supports_dot_lookup = False

    def __init__(self, volume: Volume, loop: Loop) -> None:
        super().__init__()
        self.loop = loop
        self._volume = volume
        self._names, self._data, self._attributes = volume.names, volume.data, volume.attributes
        self._io_size = volume.store.block_size
        self._listings: dict[int, Listing | int] = {}
        self._listing_numbers = itertools.count(1)
        self._refused = RefusedWrites()
        self._absent = EntryAttributes()
        self._absent.entry_timeout = _TIMEOUT
        self.shaken_hands = threading.Event()

    def init(self) -> None:
        kernel.amend_handshake(self.loop, self.shaken_hands.set)

    @_handler
    def lookup(self, parent: int, name: bytes, context: RequestContext) -> EntryAttributes:
        inode = self._names.find(parent, name)
        return self._entry(inode) if inode else self._absent

    @_handler
    def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for ino, _ in counts:
            self._volume.handles.forget(ino)

    @_handler
    def getattr(self, ino: int, context: RequestContext) -> EntryAttributes:
        self._refused.tell_once(ino)
        return self._entry(self._attributes.get(ino))

    @_handler
    def setattr(
        self,
        ino: int,
        new: EntryAttributes,
        fields: SetattrFields,
        _: int,
        context: RequestContext,
        wait: bool = False,
    ) -> EntryAttributes:
        # The kernel leaves setuid to us, and asks with an empty request before a write that must drop it.
        is_empty = not (
            fields.update_mode or fields.update_size or fields.update_atime or fields.update_mtime
        )
        inode = self._attributes.set(
            ino,
            mode=new.st_mode if fields.update_mode else None,
            uid=new.st_uid if fields.update_uid else None,
            gid=new.st_gid if fields.update_gid else None,
            size=new.st_size if fields.update_size else None,
            atime=new.st_atime_ns if fields.update_atime else None,
            mtime=new.st_mtime_ns if fields.update_mtime else None,
            ctime=new.st_ctime_ns if fields.update_ctime else None,
            drop_privileges=is_empty or (fields.update_size and context.uid != 0),
            wait=wait,
        )
        if fields.update_size:
            self._refused.remove(ino, inode.size)
        return self._entry(inode)

    @_handler
    def readlink(self, ino: int, context: RequestContext) -> bytes:
        return self._attributes.get(ino).target

    @_handler
    def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, context: RequestContext, wait: bool = False
    ) -> EntryAttributes:
        return self._entry(self._names.make(parent, name, mode, _owner(context), rdev, wait=wait))

    @_handler
    def mkdir(
        self, parent: int, name: bytes, mode: int, context: RequestContext, wait: bool = False
    ) -> EntryAttributes:
        return self._entry(self._names.make(parent, name, mode, _owner(context), wait=wait))

    @_handler
    def symlink(
        self, parent: int, name: bytes, target: bytes, context: RequestContext, wait: bool = False
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(self._names.make(parent, name, mode, _owner(context), target=target, wait=wait))

    @_handler
    def link(
        self, ino: int, parent: int, name: bytes, context: RequestContext, wait: bool = False
    ) -> EntryAttributes:
        return self._entry(self._names.link(ino, parent, name, wait))

    @_handler
    def unlink(self, parent: int, name: bytes, context: RequestContext) -> None:
        self._names.unlink(parent, name)

    @_handler
    def rmdir(self, parent: int, name: bytes, context: RequestContext) -> None:
        self._names.rmdir(parent, name)

    @_handler
    def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, context: RequestContext
    ) -> None:
        self._names.rename(parent, name, new_parent, new_name, flags)

    @_handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, context: RequestContext, wait: bool = False
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = self._names.make(parent, name, mode, _owner(context), wait=wait)
        return self._open(inode.ino, flags), self._entry(inode)

    @_handler
    def open(self, ino: int, flags: int, context: RequestContext) -> FileInfo:
        is_blank = (
            flags & os.O_ACCMODE != os.O_RDONLY and not self._entry(self._attributes.get(ino)).st_blocks
        )
        info = self._open(ino, flags)
        if is_blank:
            invalidate(
                [ino]
            )  # or the kernel would go on saying that it has no blocks while it caches its data
        return info

    @_handler
    def read(self, handle: int, offset: int, size: int, wait: bool = False) -> Bytes:
        return self._data.read(handle >> 1, offset, size, wait)

    @_handler
    def write(self, handle: int, offset: int, data: bytes, wait: bool = False) -> int:
        try:
            self._data.write(handle >> 1, offset, data, wait, touch=False)
        except OSError as error:
            self._refused.add(handle >> 1, offset, offset + len(data), error.errno or errno.EIO)
            invalidate([handle >> 1])
            raise
        self._refused.remove(handle >> 1, offset, offset + len(data))
        return len(data)

    @_handler
    def release(self, handle: int) -> None:
        handles = self._volume.handles
        handles.release(handle >> 1, writing=bool(handle & 1))
        if handle >> 1 not in handles.writers:
            self._refused.remove(handle >> 1)

    @_handler
    def fsync(self, handle: int, datasync: bool, wait: bool = False) -> None:
        self._commit(wait)
        self._refused.check(handle >> 1)

    @_handler
    def fsyncdir(self, handle: int, datasync: bool, wait: bool = False) -> None:
        self._commit(wait)

    @_handler
    def opendir(self, ino: int, context: RequestContext) -> int:
        handle = next(self._listing_numbers)
        self._listings[handle] = ino
        return handle

    @_handler
    def readdir(self, handle: int, start: int, token: ReaddirToken) -> None:
        listing = self._listings[handle]
        if isinstance(listing, int) or not start:
            directory = listing if isinstance(listing, int) else listing.directory
            listing = self._listings[handle] = self._names.list(directory, dots=True)
        for position, name, inode in self._names.entries(listing, start):
            if not pyfuse3.readdir_reply(token, name, self._entry(inode), position):
                break

    @_handler
    def releasedir(self, handle: int) -> None:
        del self._listings[handle]

    @_handler
    def statfs(self, context: RequestContext) -> pyfuse3.StatvfsData:
        answer = pyfuse3.StatvfsData()
        for name, value in self._volume.capacity()._asdict().items():
            setattr(answer, name, value)
        return answer

    @_handler
    def getxattr(self, ino: int, name: bytes, context: RequestContext) -> bytes:
        return self._attributes.get_xattr(ino, name)

    @_handler
    def setxattr(
        self, ino: int, name: bytes, value: bytes, context: RequestContext, wait: bool = False
    ) -> None:
        self._attributes.set_xattr(ino, name, value, wait=wait)

    @_handler
    def listxattr(self, ino: int, context: RequestContext) -> list[bytes]:
        return self._attributes.xattr_names(ino, context.uid)

    @_handler
    def removexattr(self, ino: int, name: bytes, context: RequestContext) -> None:
        self._attributes.remove_xattr(ino, name)

    def _commit(self, wait: bool) -> None:
        if not wait:
            raise WouldBlock
        self._volume.fsync()

    def _open(self, ino: int, flags: int) -> FileInfo:
        writing = flags & os.O_ACCMODE != os.O_RDONLY
        self._volume.handles.open(ino, writing)
        return FileInfo(fh=ino << 1 | writing, keep_cache=True)

    def _entry(self, inode: Inode) -> EntryAttributes:
        entry = EntryAttributes()
        entry.entry_timeout = entry.attr_timeout = _TIMEOUT
        entry.st_ino, entry.st_mode, entry.st_uid, entry.st_gid, entry.st_nlink, entry.st_size = inode[:6]
        entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns = inode[6:9]
        entry.st_rdev = inode.rdev
        entry.st_blksize = self._io_size
        entry.st_blocks = self._volume.stored.sectors(inode)
        return entry


def _owner(context: RequestContext) -> Owner:
    return Owner(context.uid, context.gid)


def invalidate(inos: Collection[int]) -> None:
    for ino in inos:
        with contextlib.suppress(OSError):  # the kernel has forgotten it
            pyfuse3.invalidate_inode(ino, attr_only=True)
