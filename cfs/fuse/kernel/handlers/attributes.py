"""Requests about attributes: a file's own, its extended ones, and the volume's."""

from __future__ import annotations

import errno
import stat

from ....errors import refusal
from ....volume.attributes import NOW
from ...callers import Caller
from .. import protocol
from .._channel import Request
from ..cp import CpOpens
from ..protocol import Feature
from ..replies import Replies
from .context import PRIVILEGES, Context, caller_of

_CHANGES = protocol.FATTR_MODE | protocol.FATTR_UID | protocol.FATTR_GID | protocol.FATTR_SIZE
_CHANGES |= protocol.FATTR_ATIME | protocol.FATTR_MTIME


class AttributeHandlers:
    def __init__(self, context: Context, replies: Replies, cp: CpOpens) -> None:
        self._volume, self._attributes, self._files = context.volume, context.volume.attributes, context.files
        self._features = context.agreement.features
        self._replies = replies
        self._cp = cp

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
        ino, caller = request.node, caller_of(request)
        drops = (
            bool(valid & protocol.FATTR_KILL_SUIDGID) if valid & _CHANGES else self._must_drop(ino, caller)
        )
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
            is_outside = caller_of(request).is_outside_group(self._attributes.get(request.node))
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

    def _must_drop(self, ino: int, caller: Caller) -> bool:
        """A request that sets nothing comes before a write to a file with privileges, or is chown(-1, -1)."""
        if ino in self._volume.handles.writers:
            return not caller.keeps_privileges()
        inode = self._attributes.get(ino)
        has_privileges = inode.mode & PRIVILEGES and not stat.S_ISDIR(inode.mode)
        if has_privileges and caller.uid != inode.uid and not caller.keeps_privileges():
            raise refusal(errno.EPERM)  # the kernel hasn't checked that the caller may change the mode
        return True


def _sized(value: bytes, size: int) -> bytes:
    """A size of 0 asks only how large the value is."""
    if not size:
        return protocol.GETXATTR_OUT.pack(len(value))
    if len(value) > size:
        raise refusal(errno.ERANGE)
    return value
