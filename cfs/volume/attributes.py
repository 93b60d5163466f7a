"""Modes, owners, times and extended attributes."""

from __future__ import annotations

import errno
import os
import stat

from .. import codecs
from ..config.policy import NEVER
from ..errors import refusal
from ..store.model import INCOMPLETE, POLICY_XATTR, Inode
from . import acl
from .data import Data
from .state import METADATA_ROOM, State
from .usage import Usage

XATTR_NAME_MAX = 255
XATTR_SIZE_MAX = 1 << 16
"""Of a value, and of the list of a file's names: the kernel carries no more."""
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_CAPABILITIES = b"security.capability"
_DIRECTORY_SIZE = 4096  # as a small one has on ext4
_LATEST = (1 << 63) - 1
NOW = -(1 << 127)
"""In place of a time: that of the change itself."""


def public(inode: Inode) -> Inode:
    """Return an inode as programs see it."""
    if stat.S_ISDIR(inode.mode):
        return inode._replace(size=_DIRECTORY_SIZE)
    return inode._replace(mode=inode.mode & ~INCOMPLETE) if inode.mode & INCOMPLETE else inode


class Attributes:
    def __init__(self, state: State, data: Data, usage: Usage) -> None:
        self._state = state
        self._catalog = state.catalog
        self._lock = state.lock
        self._data = data
        self._usage = usage

    def get(self, ino: int) -> Inode:
        with self._lock:
            return public(self._catalog.inode(ino))

    def access(self, ino: int) -> Inode:
        """Return a folder that is being listed or a symlink that is being read, and set its access time."""
        with self._lock:
            self._usage.accessed(self._catalog.inode(ino))
            return self.get(ino)

    def set(
        self,
        ino: int,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime: int | None = None,
        mtime: int | None = None,
        ctime: int | None = None,
        drop_privileges: bool = False,
        outside_group: bool = False,
        wait: bool = True,
    ) -> Inode:
        """Change what is given. A new owner drops a file's setuid and setgid, as does `drop_privileges`.

        Without group execute setgid is no privilege, and goes only if the caller is `outside_group`.
        """
        self._state.begin_change()
        if size is not None:
            self._data.resize(ino, size, wait)
            mtime = NOW if mtime is None else mtime
        with self._lock:
            old, now = self._catalog.inode(ino), self._state.now()
            if mode is not None:
                mode = old.mode & ~0o7777 | mode & 0o7777
                if (mode ^ old.mode) & 0o777 and (access := self._catalog.xattr(ino, acl.ACCESS)):
                    self._catalog.set_xattr(
                        ino, acl.ACCESS, acl.encode(acl.with_mode(acl.decode(access), mode))
                    )
            elif (drop_privileges or uid is not None or gid is not None) and not stat.S_ISDIR(old.mode):
                loses_setgid = outside_group or old.mode & stat.S_IXGRP
                mode = old.mode & ~(stat.S_ISUID | (stat.S_ISGID if loses_setgid else 0))
            inode = Inode(
                ino,
                old.mode if mode is None else mode,
                old.uid if uid is None else uid,
                old.gid if gid is None else gid,
                old.nlink,
                old.size,
                old.atime if atime is None else _time(atime, now),
                old.mtime if mtime is None else _time(mtime, now),
                now if ctime is None else _time(ctime, now),
                *old[9:],
            )
            self._catalog.put(inode)
            return public(inode)

    def drop_capabilities(self, ino: int) -> None:
        """Take from a file what any write must."""
        with self._lock:
            if self._catalog.xattr(ino, _CAPABILITIES) is not None:
                self.remove_xattr(ino, _CAPABILITIES)

    def mode_without_acl(self, inode: Inode) -> int:
        """Return a mode to show to a kernel that doesn't enforce ACLs."""
        with self._lock:
            return acl.safe_mode(inode.mode, self._catalog.xattr(inode.ino, acl.ACCESS) or b"")

    def get_xattr(self, ino: int, name: bytes) -> bytes:
        _check_name(name)
        with self._lock:
            self._catalog.inode(ino)
            value = self._catalog.xattr(ino, name)
        if value is None:
            raise refusal(errno.ENODATA)
        return value

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        with self._lock:
            self._catalog.inode(ino)
            return self._catalog.xattrs(ino)

    def xattr_names(self, ino: int, uid: int) -> list[bytes]:
        """Return the names that a user may see."""
        return [name for name in self.xattrs(ino) if uid == 0 or not name.startswith(b"trusted.")]

    def set_xattr(
        self,
        ino: int,
        name: bytes,
        value: bytes,
        flags: int = 0,
        wait: bool = True,
        outside_group: bool = False,
    ) -> None:
        """An access ACL sets the mode too, and drops setgid if the caller is `outside_group`."""
        _check_name(name)
        if len(value) > XATTR_SIZE_MAX:
            raise refusal(errno.E2BIG)
        if name == POLICY_XATTR and value.decode("latin-1") not in (NEVER, *codecs.names()):
            raise refusal(errno.EINVAL)
        self._state.begin_growth(METADATA_ROOM + 4 * len(value), wait)
        with self._lock:
            if name in acl.NAMES:
                return self._set_acl(ino, name, acl.decode(value), outside_group)
            held = self.xattrs(ino)
            if flags & os.XATTR_CREATE and name in held:
                raise refusal(errno.EEXIST)
            if flags & os.XATTR_REPLACE and name not in held:
                raise refusal(errno.ENODATA)
            if sum(len(other) + 1 for other in {name, *held}) > XATTR_SIZE_MAX:
                raise refusal(errno.ENOSPC)
            self._change_xattr(ino, name, value)

    def remove_xattr(self, ino: int, name: bytes) -> None:
        self._state.begin_change()
        with self._lock:
            if name in acl.NAMES:
                return self._set_acl(ino, name, [], outside_group=False)
            self.get_xattr(ino, name)
            self._change_xattr(ino, name, None)

    def _set_acl(self, ino: int, name: bytes, entries: list[acl.Entry], outside_group: bool) -> None:
        inode = self._catalog.inode(ino)
        if stat.S_ISLNK(inode.mode):
            raise refusal(errno.EOPNOTSUPP)
        if entries and name == acl.DEFAULT and not stat.S_ISDIR(inode.mode):
            raise refusal(errno.EACCES)
        if entries and name == acl.ACCESS:
            kept = inode.mode & ~0o777 & ~(stat.S_ISGID if outside_group else 0)
            self._catalog.put(inode._replace(mode=kept | acl.mode_of(entries), ctime=self._state.now()))
            entries = entries if acl.is_extended(entries) else []
        if entries or self._catalog.xattr(ino, name):
            self._change_xattr(ino, name, acl.encode(entries) if entries else None)

    def _change_xattr(self, ino: int, name: bytes, value: bytes | None) -> None:
        self._catalog.put(self._catalog.inode(ino)._replace(ctime=self._state.now()))
        self._catalog.set_xattr(ino, name, value)


def _time(nanoseconds: int, now: int) -> int:
    """Times run from 1677 to 2262, and one beyond is stored as the nearest, as ext4 does with its own."""
    if nanoseconds == NOW:
        return now
    return _LATEST if nanoseconds > _LATEST else -_LATEST if nanoseconds < -_LATEST else nanoseconds


def _check_name(name: bytes) -> None:
    if not 0 < len(name) <= XATTR_NAME_MAX:
        raise refusal(errno.ERANGE)
    if not name.startswith(_NAMESPACES) and name not in acl.NAMES:
        raise refusal(errno.EOPNOTSUPP)
    if name in _NAMESPACES:
        raise refusal(errno.EINVAL)
