"""Making a volume's inodes from files outside it. An inode has no name until it is whole."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable

from ..store.model import Inode
from ..volume import Volume, acl
from ..volume.state import METADATA_ROOM
from . import source

_LATEST = (1 << 63) - 1
_REFUSED_XATTR = (errno.EOPNOTSUPP, errno.EINVAL, errno.ERANGE, errno.E2BIG)


def clamp(nanoseconds: int) -> int:
    """Return the nearest time that a volume can hold."""
    return max(-_LATEST, min(nanoseconds, _LATEST))


class Intake:
    """Nothing here changes the times of a folder that gains or loses a name."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._catalog = volume.store.catalog
        self._lock = volume.store.lock
        self.ctime = time.time_ns()
        """Of every inode that is made: one value stores shorter than many."""

    def new_inode(self, parent: int, status: os.stat_result, target: bytes = b"") -> int:
        """Make an inode with no name. If it never gets one, it goes when the store is next opened."""
        self._volume.state.begin_growth(METADATA_ROOM + len(target), wait=True)
        mode, mtime = stat.S_IFMT(status.st_mode) | 0o600, clamp(status.st_mtime_ns)
        with self._lock:
            ino = self._catalog.new_ino()
            owner, times = (status.st_uid, status.st_gid), (mtime, mtime, self.ctime)
            self._catalog.put(
                Inode(
                    ino, mode, *owner, 0, len(target), *times, parent, status.st_rdev, 0, target, self.ctime
                )
            )
        return ino

    def fill(
        self, ino: int, file: int, status: os.stat_result, wrote: Callable[[int, int], object], start: int = 0
    ) -> None:
        """Copy a file's data from `start` on. `wrote` is told of bytes written and of bytes passed, holes too."""
        data, done = self._volume.data, 0
        for offset, chunk in source.chunks(file, status, self._volume.store.block_size, start):
            data.write(ino, offset, chunk, touch=False)
            wrote(len(chunk), offset + len(chunk) - done)
            done = offset + len(chunk)
        if done < status.st_size:
            data.resize(ino, status.st_size)
            wrote(0, status.st_size - done)
        with self._lock:
            data.submit_file(ino)

    def set_attributes(self, ino: int, status: os.stat_result) -> None:
        self._volume.attributes.set(
            ino,
            mode=status.st_mode,
            uid=status.st_uid,
            gid=status.st_gid,
            atime=status.st_atime_ns,
            mtime=status.st_mtime_ns,
            ctime=self.ctime,
        )

    def set_xattrs(self, ino: int, status: os.stat_result, xattrs: dict[bytes, bytes]) -> list[bytes]:
        """Return the names of those that a volume can't hold."""
        if stat.S_ISDIR(status.st_mode):  # it may have inherited ACLs, or have those of an earlier import
            for name in set(acl.NAMES) - xattrs.keys():
                self._volume.attributes.remove_xattr(ino, name)
        refused = []
        for name, value in xattrs.items():
            try:
                self._volume.attributes.set_xattr(ino, name, value)
            except OSError as error:
                if error.errno not in _REFUSED_XATTR:
                    raise
                refused.append(name)
        return refused

    def make_room_for_names(self, count: int = 1) -> None:
        """Call this before `link`, and without the lock."""
        self._volume.state.begin_growth(count * METADATA_ROOM, wait=True)

    def link(self, ino: int, parent: int, name: bytes) -> None:
        """Give an inode a name that is free."""
        with self._lock:
            inode = self._catalog.inode(ino)
            is_folder = stat.S_ISDIR(inode.mode)
            self._catalog.put(inode._replace(nlink=inode.nlink + 1 + is_folder))
            self._catalog.set_child(parent, name, ino)
            if is_folder:
                folder = self._catalog.inode(parent)
                self._catalog.put(folder._replace(nlink=folder.nlink + 1))

    def unlink(self, parent: int, name: bytes) -> None:
        """Remove the name of a file or an empty folder. A file's other names keep their ctime."""
        names = self._volume.names
        with self._lock:
            folder, inode = self._catalog.inode(parent), names.lookup(parent, name)
            (names.rmdir if stat.S_ISDIR(inode.mode) else names.unlink)(parent, name)
            self._catalog.put(self._catalog.inode(parent)._replace(mtime=folder.mtime))
            if inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
                self._catalog.put(self._catalog.inode(inode.ino)._replace(ctime=inode.ctime))

    def discard(self, ino: int) -> None:
        """Drop an inode that never got a name."""
        with self._lock:
            self._volume.handles.unlinked(ino)
