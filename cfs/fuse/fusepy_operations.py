"""libfuse 2's path API as fusepy presents it.

That API gives each hard link a kernel inode of its own, so the kernel is told to cache no attributes,
and no data of a file with several links. Nor can it have the kernel enforce ACLs, so a file that has one
is shown with a mode that gives nobody more than the ACL does.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import posixpath
import re
import stat
import threading
from typing import Any

import fuse

from ..errors import refusal
from ..store.model import Inode
from ..volume import Owner, Volume
from ..volume.attributes import NOW
from ..volume.names import Page
from .callers import Caller
from .drivers import errno_of, trace
from .files import OpenFiles
from .kernel.waits import ReadsAhead

ENCODING = "latin-1"  # one character a byte, so any name survives fusepy's decoding
_HIDDEN = re.compile(r"\.fuse_hidden[0-9a-f]{8}([0-9a-f]{8})")
_HIDING_TRIES = 10  # libfuse counts up by one for each name that it tries
_PAGE = 128  # entries: as many as fit into the kernel's smallest request
_UTIME_NOW, _UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2


class Binding(fuse.FUSE):  # type: ignore[misc]
    """Mends what fusepy gets wrong."""

    @staticmethod
    def _normalize_fuse_options(options: list[str], **_: object) -> list[str]:
        return options

    def utimens(self, path: bytes, times: Any) -> int:
        def nanoseconds(given: Any) -> int | None:
            if given.tv_nsec == _UTIME_OMIT:
                return None
            return NOW if given.tv_nsec == _UTIME_NOW else int(given.tv_sec * 10**9 + given.tv_nsec)

        both = times.contents
        self.operations("utimens", path.decode(ENCODING), nanoseconds(both.actime), nanoseconds(both.modtime))
        return 0

    def readdir(self, path: bytes | None, buffer: Any, add: Any, offset: int, info: Any) -> int:
        for position, name, inode in self.operations("readdir", info.contents.fh, offset):
            if add(buffer, name, fuse.c_stat(st_ino=inode.ino, st_mode=inode.mode), position):
                break
        return 0

    def read(self, path: bytes | None, buffer: Any, size: int, offset: int, info: Any) -> int:
        data = bytes(self.operations("read", None, size, offset, info.contents))
        ctypes.memmove(buffer, data, len(data))
        return len(data)


class Operations:
    """A file's handle is its inode number times four, plus the access mode that it was opened with.

    When an open file is unlinked, libfuse renames it to a hidden name. We unlink it all the same and
    remember the name in memory, so it never shows, never blocks rmdir, and never outlives a crash.
    """

    use_ns = True
    flag_nullpath_ok = 1
    flag_utime_omit_ok = 1

    def __init__(self, debug: bool) -> None:
        self._debug = debug
        self._hidden: dict[str, int] = {}
        self._hidden_count = 0
        self._thread = threading.local()
        self._nodes: dict[int, set[int]] = {}
        self.folder_nodes: dict[int, int] = {}
        """By inode number, libfuse's number for each folder in which the kernel may remember names."""

    def serve(self, volume: Volume, files: OpenFiles) -> None:
        self._volume = volume
        self._names, self._data, self._attributes = volume.names, volume.data, volume.attributes
        self._files = files
        self._reads_ahead = ReadsAhead(volume) if volume.store.is_remote else None

    def request(self, node: int, is_lookup: bool) -> contextlib.ExitStack:
        """Return a context for one request of the kernel's, which libfuse may make into several calls."""
        self._thread.node, self._thread.is_lookup = node, is_lookup
        stack = self._thread.request = contextlib.ExitStack()
        return stack

    def nodes_of(self, ino: int) -> list[int]:
        """Return libfuse's numbers for the links of a file that is open for writing."""
        return list(self._nodes.get(ino, ()))

    def __call__(self, request: str, *arguments: Any) -> Any:
        if self._debug:
            shown = (repr(argument) for argument in arguments if isinstance(argument, str | int))
            trace.info("%s %s", request.upper(), " ".join(shown))
        try:
            return getattr(self, request)(*arguments)
        except Exception as error:
            raise refusal(errno_of(error, request)) from None

    def getattr(self, path: str | None, info: Any = None) -> dict[str, int]:
        if path and self._thread.is_lookup:
            self.folder_nodes[self._place(path)[0]] = self._thread.node
        return self._stat(self._attributes.get(info.fh >> 2) if info else self._inode(path))

    def readlink(self, path: str) -> str:
        return self._attributes.access(self._inode(path).ino).target.decode(ENCODING)

    def mknod(self, path: str, mode: int, rdev: int) -> None:
        self._make(path, mode, rdev)

    def mkdir(self, path: str, mode: int) -> None:
        self._make(path, mode | stat.S_IFDIR)

    def symlink(self, path: str, target: str) -> None:
        self._make(path, stat.S_IFLNK | 0o777, target=target.encode(ENCODING))

    def link(self, path: str, existing: str) -> None:
        self._names.link(self._inode(existing).ino, *self._place(path))

    def unlink(self, path: str) -> None:
        if not self._hidden.pop(posixpath.basename(path), 0):
            self._names.unlink(*self._place(path))

    def rmdir(self, path: str) -> None:
        ino = self._inode(path).ino
        self._names.rmdir(*self._place(path))
        self.folder_nodes.pop(ino, None)

    def rename(self, old: str, new: str) -> None:
        name = posixpath.basename(new)
        if match := _HIDDEN.fullmatch(name):
            ino, count = self._inode(old).ino, int(match[1], 16)
            # A program that moves a file to such a name itself is told from libfuse by these two.
            if ino in self._volume.handles.opens and abs(count - self._hidden_count - 1) < _HIDING_TRIES:
                # A rename over an open file begins so, and no commit may come between its two steps.
                self._thread.request.enter_context(self._volume.state.lock)
                self._hidden[name], self._hidden_count = ino, max(count, self._hidden_count)
                self._names.unlink(*self._place(old))
                return
        self._names.rename(*self._place(old), *self._place(new))

    def chmod(self, path: str, mode: int) -> None:
        self._attributes.set(self._inode(path).ino, mode=mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        self._files.set_attributes(
            self._inode(path).ino, _caller(), uid=None if uid < 0 else uid, gid=None if gid < 0 else gid
        )

    def utimens(self, path: str, atime: int | None, mtime: int | None) -> None:
        self._files.set_attributes(self._inode(path).ino, _caller(), atime=atime, mtime=mtime)

    def truncate(self, path: str | None, size: int, info: Any = None) -> None:
        self._files.set_attributes(info.fh >> 2 if info else self._inode(path).ino, _caller(), size=size)

    def create(self, path: str, mode: int, info: Any) -> None:
        self._open(self._make(path, mode), info)

    def open(self, path: str, info: Any) -> None:
        self._open(self._inode(path), info)
        self._note_node(info.fh >> 2)

    def read(self, path: None, size: int, offset: int, info: Any) -> Any:
        self._note_node(info.fh >> 2)
        if self._reads_ahead:
            return self._reads_ahead.read(info.fh >> 2, offset, size, info.lock_owner, info.flags)
        return self._data.read(info.fh >> 2, offset, size)

    def write(self, path: str | None, data: bytes, offset: int, info: Any) -> int:
        ino = info.fh >> 2
        if info.writepage:
            self._files.write_pages(ino, offset, data)
            return len(data)
        self._note_node(ino)
        inode = self._attributes.get(ino)
        if info.flags & os.O_APPEND and inode.nlink > 1:
            offset = inode.size  # the kernel may know only the size from before a write through another link
        # The kernel does this itself only for writes that pass through its cache.
        self._attributes.drop_capabilities(ino)
        if inode.mode & (stat.S_ISUID | stat.S_ISGID) and not _caller().keeps_privileges():
            self._files.set_attributes(ino, _caller(), drop_privileges=True)
        self._files.write(ino, offset, data)
        if info.flags & os.O_DSYNC:
            self._volume.fsync()  # the kernel asks for none after a write that bypasses its cache
        return len(data)

    def fallocate(self, mode: int, offset: int, length: int, info: Any) -> None:
        self._files.fallocate(info.fh >> 2, mode, offset, length)

    def flush(self, path: str | None, info: Any) -> None:
        self._files.flush(*divmod(info.fh, 4))

    def release(self, path: str | None, info: Any) -> None:
        ino, access = divmod(info.fh, 4)
        with self._volume.state.lock:
            self._files.release(ino, access)
            if ino not in self._volume.handles.writers:
                self._nodes.pop(ino, None)

    def fsync(self, path: str | None, datasync: int, info: Any) -> None:
        self._files.fsync(info.fh >> 2)

    def fsyncdir(self, path: str | None, datasync: int, ino: int) -> None:
        self._volume.fsync()

    def opendir(self, path: str) -> int:
        return self._inode(path).ino

    def readdir(self, ino: int, offset: int) -> Page:
        if not offset:
            self._attributes.access(ino)
        return self._names.page(ino, offset, _PAGE)

    def statfs(self, path: str) -> dict[str, int]:
        return self._volume.capacity()._asdict()

    def getxattr(self, path: str, name: str) -> bytes:
        return self._attributes.get_xattr(self._inode(path).ino, name.encode(ENCODING))

    def setxattr(self, path: str, name: str, value: bytes, flags: int) -> None:
        inode = self._inode(path)
        outside = _caller().is_outside_group(inode)
        self._attributes.set_xattr(inode.ino, name.encode(ENCODING), value, flags, outside_group=outside)

    def listxattr(self, path: str) -> list[str]:
        names = self._attributes.xattr_names(self._inode(path).ino, fuse.fuse_get_context()[0])
        return [name.decode(ENCODING) for name in names]

    def removexattr(self, path: str, name: str) -> None:
        self._attributes.remove_xattr(self._inode(path).ino, name.encode(ENCODING))

    def _note_node(self, ino: int) -> None:
        """A create doesn't name its node, but a new file has no page until it is read or written."""
        with self._volume.state.lock:
            if ino in self._volume.handles.writers:
                self._nodes.setdefault(ino, set()).add(self._thread.node)

    def _inode(self, path: str | None) -> Inode:
        if path is None:
            raise refusal(errno.ENOENT)
        if self._hidden and (ino := self._hidden.get(posixpath.basename(path))):
            return self._attributes.get(ino)
        return self._names.resolve(path.encode(ENCODING))

    def _place(self, path: str) -> tuple[int, bytes]:
        folder, name = posixpath.split(path)
        return self._inode(folder).ino, name.encode(ENCODING)

    def _make(self, path: str, mode: int, rdev: int = 0, target: bytes = b"") -> Inode:
        return self._names.make(*self._place(path), mode, Owner(*fuse.fuse_get_context()[:2]), rdev, target)

    def _open(self, inode: Inode, info: Any) -> None:
        access = info.flags & os.O_ACCMODE
        self._files.open(inode.ino, access)
        info.fh = inode.ino << 2 | access
        info.direct_io = inode.nlink > 1

    def _stat(self, inode: Inode) -> dict[str, int]:
        return {
            "st_ino": inode.ino,
            "st_mode": self._attributes.mode_without_acl(inode),
            "st_nlink": inode.nlink,
            "st_uid": inode.uid,
            "st_gid": inode.gid,
            "st_rdev": inode.rdev,
            "st_size": inode.size,
            "st_blksize": self._volume.store.block_size,
            "st_blocks": self._volume.stored.sectors(inode),
            "st_atime": inode.atime,
            "st_mtime": inode.mtime,
            "st_ctime": inode.ctime,
        }


def _caller() -> Caller:
    return Caller(*fuse.fuse_get_context())
