"""One method for each request, named after it. It gets the request's fields, and returns the reply's payload."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import struct

from ...codecs import Bytes
from ...errors import WouldBlock, refusal
from ...store.model import Inode
from ...volume import Atime, Owner, Volume
from ...volume.attributes import NOW
from ...volume.names import RENAME_EXCHANGE
from ..callers import Caller
from ..files import OpenFiles
from . import protocol
from ._channel import Channel, Request
from .cp import CpOpens
from .handshake import DIRECT_WRITES_ARE_COHERENT, Agreement
from .listings import Listings
from .notify import Notifier
from .protocol import FOPEN_KEEP_CACHE, FOPEN_NOFLUSH, Feature
from .replies import ABSENT, Replies
from .waits import Interrupts, ReadsAhead

_PRIVILEGES = stat.S_ISUID | stat.S_ISGID
_CHANGES = protocol.FATTR_MODE | protocol.FATTR_UID | protocol.FATTR_GID | protocol.FATTR_SIZE
_CHANGES |= protocol.FATTR_ATIME | protocol.FATTR_MTIME
_LONGEST_COPY = (
    1 << 31
)  # the reply counts in 32 bits; a multiple of any block size, so that the next call shares too
_LOGGED_OPEN = struct.Struct("=QQ")
_FEW_OPENS = 64  # counting more would hold up the next request
_STRIPS_SETGID = 37  # from this minor version on, Linux takes setgid from a new file when it should


class Handlers:
    """A node is an inode number, and a file's handle is the access mode that it was opened with.

    A request that has no method here gets ENOSYS, and the kernel then does the work itself or does without.
    Locks and permissions are the kernel's anyway.
    """

    def __init__(
        self,
        volume: Volume,
        files: OpenFiles,
        channel: Channel,
        notifier: Notifier,
        agreement: Agreement,
        is_restricted: bool,
        is_traced: bool,
    ) -> None:
        self._volume = volume
        self._names, self._data, self._attributes = volume.names, volume.data, volume.attributes
        self._files = files
        self._channel = channel
        self._notifier = notifier
        self._minor, self._features = agreement
        self._replies = Replies(volume, channel, guard_root=is_restricted)
        self._entry = self._replies.entry
        self._listings = Listings(volume, self._replies, notifier)
        self._cp = CpOpens(volume, notifier)
        self.interrupts = Interrupts()
        self._reads_ahead = ReadsAhead(volume) if volume.store.is_remote else None
        self._sees_every_open = is_restricted or is_traced
        self._writes_directly = DIRECT_WRITES_ARE_COHERENT and Feature.DIRECT_IO_ALLOW_MMAP in self._features
        self._is_restricted = is_restricted
        volume.usage.subscribe(self._choose_native_opens)
        self._choose_native_opens()

    # Names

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
        mode = self._new_mode(request, mode)
        return self._entry(
            self._names.make(request.node, name, mode, _owner(request), rdev, b"", wait, umask)
        )

    def mkdir(self, request: Request, mode: int, umask: int, name: bytes, wait: bool = False) -> bytes:
        mode |= stat.S_IFDIR
        return self._entry(self._names.make(request.node, name, mode, _owner(request), 0, b"", wait, umask))

    def symlink(self, request: Request, name: bytes, target: bytes, wait: bool = False) -> bytes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(self._names.make(request.node, name, mode, _owner(request), 0, target, wait))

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
        self._names.rename(request.node, name, new_parent, new_name, flags, _owner(request), wait)
        if flags != RENAME_EXCHANGE:
            self._listings.lost_name(request.node)

    # Listings

    def opendir(self, request: Request) -> bytes:
        """A listing needs no state of its own, so the kernel is told to stop asking, unless we must see each."""
        if self._is_restricted or self._volume.usage.atime is Atime.STRICT:
            return protocol.OPEN_OUT.pack(0, 0)
        if Feature.NO_OPENDIR_SUPPORT in self._features:
            raise refusal(errno.ENOSYS)
        return protocol.OPEN_OUT.pack(0, FOPEN_KEEP_CACHE | protocol.FOPEN_CACHE_DIR)

    def readdir(self, request: Request, offset: int, size: int, flags: int, wait: bool = False) -> bytes:
        return self._listings.page(request.node, offset, size, flags, False, wait)

    def readdirplus(self, request: Request, offset: int, size: int, flags: int, wait: bool = False) -> bytes:
        return self._listings.page(request.node, offset, size, flags, True, wait)

    def releasedir(self, request: Request) -> None:
        pass

    # Attributes

    def getattr(self, request: Request) -> bytes:
        inode = self._attributes.get(request.node)
        if self._cp.take(inode.ino, request.pid):
            return self._replies.uncompressed_attributes(inode)
        return self._replies.attributes(inode)

    def statx(self, request: Request) -> bytes:
        return self._replies.statx(self._attributes.get(request.node))

    def setattr(
        self,
        request: Request,
        valid: int,
        size: int,
        atime: int,
        mtime: int,
        atime_ns: int,
        mtime_ns: int,
        mode: int,
        uid: int,
        gid: int,
        wait: bool = False,
    ) -> bytes:
        ino, caller = request.node, _caller(request)
        if valid & _CHANGES:
            drops = bool(valid & protocol.FATTR_KILL_SUIDGID)
        else:
            # An empty request is chown(-1, -1), or comes before a write to a file with privileges of any kind.
            drops = ino not in self._volume.handles.writers or not caller.keeps_privileges()
        atime = NOW if valid & protocol.FATTR_ATIME_NOW else atime * 10**9 + atime_ns
        mtime = NOW if valid & protocol.FATTR_MTIME_NOW else mtime * 10**9 + mtime_ns
        inode = self._files.set_attributes(
            ino,
            caller,
            mode=mode if valid & protocol.FATTR_MODE else None,
            uid=uid if valid & protocol.FATTR_UID else None,
            gid=gid if valid & protocol.FATTR_GID else None,
            size=size if valid & protocol.FATTR_SIZE else None,
            atime=atime if valid & protocol.FATTR_ATIME else None,
            mtime=mtime if valid & protocol.FATTR_MTIME else None,
            drop_privileges=drops,
            wait=wait,
        )
        return self._replies.attributes(inode)

    def getxattr(self, request: Request, size: int, name: bytes) -> bytes:
        return _sized(self._attributes.get_xattr(request.node, name), size)

    def listxattr(self, request: Request, size: int) -> bytes:
        return _sized(
            b"".join(name + b"\0" for name in self._attributes.xattr_names(request.node, request.uid)), size
        )

    def setxattr(self, request: Request, wait: bool = False) -> None:
        if Feature.SETXATTR_EXT in self._features:
            start = protocol.SETXATTR_IN.size
            size, flags, more_flags = protocol.SETXATTR_IN.unpack_from(request.body)
            is_outside = bool(more_flags & protocol.FUSE_SETXATTR_ACL_KILL_SGID)
        else:
            start = protocol.OLD_SETXATTR_IN.size
            size, flags = protocol.OLD_SETXATTR_IN.unpack_from(request.body)
            is_outside = _caller(request).is_outside_group(self._attributes.get(request.node))
        name, _, value = request.body[start:].partition(b"\0")
        self._files.set_xattr(request.node, name, value[:size], flags, is_outside, wait)

    def removexattr(self, request: Request, name: bytes) -> None:
        self._attributes.remove_xattr(request.node, name)

    def statfs(self, request: Request) -> bytes:
        room = self._volume.capacity()
        return protocol.STATFS_OUT.pack(
            room.f_blocks,
            room.f_bfree,
            room.f_bavail,
            room.f_files,
            room.f_ffree,
            room.f_bsize,
            room.f_namemax,
            room.f_frsize,
        )

    # Opening and closing

    def create(
        self, request: Request, flags: int, mode: int, umask: int, name: bytes, wait: bool = False
    ) -> bytes:
        mode = self._new_mode(request, mode)
        return self._open_new(
            self._names.make(request.node, name, mode, _owner(request), 0, b"", wait, umask), flags
        )

    def tmpfile(self, request: Request, flags: int, mode: int, umask: int, wait: bool = False) -> bytes:
        inode = self._names.make_unnamed(
            request.node, self._new_mode(request, mode), _owner(request), wait, umask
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
                self._notifier.invalidate_attributes(
                    [ino]
                )  # a file that may be mapped is never shown as one hole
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

    # Contents

    def read(self, request: Request, offset: int, size: int, flags: int, wait: bool = False) -> Bytes:
        if wait and self._reads_ahead:
            return self._reads_ahead.read(request.node, offset, size, flags)
        return self._data.read(request.node, offset, size, wait, not flags & os.O_NOATIME)

    def write(
        self, request: Request, access: int, offset: int, write_flags: int, flags: int, wait: bool = False
    ) -> bytes:
        ino, data = request.node, request.data
        if write_flags & protocol.FUSE_WRITE_KILL_SUIDGID and self._attributes.get(ino).mode & _PRIVILEGES:
            self._files.set_attributes(ino, _caller(request), drop_privileges=True)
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
        self.interrupts.interrupt(unique)

    def destroy(self, request: Request) -> None:
        pass

    def _forget(self, ino: int, count: int) -> None:
        if self._channel.forget(ino, count):
            self._volume.handles.forget(ino)

    def _new_mode(self, request: Request, mode: int) -> int:
        may_lose = self._minor < _STRIPS_SETGID and mode & stat.S_ISGID and mode & stat.S_IXGRP
        if may_lose and _caller(request).is_outside_group(self._attributes.get(request.node)):
            return mode & ~stat.S_ISGID
        return mode

    def _open_new(self, inode: Inode, flags: int) -> bytes:
        access, entry = flags & os.O_ACCMODE, self._entry(inode)
        if access != os.O_RDONLY:
            self._files.open(inode.ino, access)
        return entry + protocol.OPEN_OUT.pack(access, self._open_flags(access))

    def _open_flags(self, access: int) -> int:
        if access == os.O_RDWR:
            return FOPEN_KEEP_CACHE  # its close must reach us, to hear of a mapping's refused pages
        if access == os.O_WRONLY and self._writes_directly:
            # It can neither read nor map, so the cache would only cost a copy and split writes at pages.
            return FOPEN_KEEP_CACHE | FOPEN_NOFLUSH | protocol.FOPEN_DIRECT_IO
        if access == os.O_RDONLY and self._volume.usage.atime is Atime.STRICT:
            # Each read must reach us. Where that would forbid shared mappings, the first after each open does.
            return FOPEN_NOFLUSH | protocol.FOPEN_DIRECT_IO * (Feature.DIRECT_IO_ALLOW_MMAP in self._features)
        return FOPEN_KEEP_CACHE | FOPEN_NOFLUSH

    def _choose_native_opens(self) -> None:
        self._channel.reader_flags = -1 if self._sees_every_open else self._open_flags(os.O_RDONLY)

    def _count_open(self, ino: int, is_read: bool) -> None:
        if self._volume.handles.count_open(ino, is_read and self._volume.usage.atime is Atime.RELATIVE):
            self._notifier.invalidate_attributes([ino])


def _owner(request: Request) -> Owner:
    return Owner(request.uid, request.gid)


def _caller(request: Request) -> Caller:
    return Caller(request.uid, request.gid, request.pid)


def _sized(value: bytes, size: int) -> bytes:
    """A size of 0 asks only how large the value is."""
    if not size:
        return protocol.GETXATTR_OUT.pack(len(value))
    if len(value) > size:
        raise refusal(errno.ERANGE)
    return value
