"""Directories and links: everything that gives an inode a name or takes one away."""

from __future__ import annotations

import errno
import stat
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import refusal
from ..store.model import ROOT, SNAPSHOTS, SNAPSHOTS_NAME, Inode
from ..store.store import require_live
from . import acl
from .attributes import public
from .handles import Handles
from .state import METADATA_ROOM, State

NAME_MAX = 255
TARGET_MAX = 4095
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4


Page = list[tuple[int, bytes, Inode]]
"""Entries of a directory as (position, name, inode). A name keeps its position for ever."""


class Owner(NamedTuple):
    uid: int
    gid: int


_ROOT_USER = Owner(0, 0)


class Listing:
    """A directory's names at one moment. Positions in it stay good whatever happens to the directory."""

    def __init__(self, directory: int, entries: list[tuple[bytes, int]], version: int) -> None:
        self.directory = directory
        self.entries = entries
        self.version = version


class Names:
    def __init__(self, state: State, handles: Handles) -> None:
        self._state = state
        self._catalog = state.catalog
        self._lock = state.lock
        self._handles = handles
        self._version = 0

    def find(self, parent: int, name: bytes) -> Inode | None:
        with self._lock:
            directory = self._directory(parent)
            if name in (b".", b".."):
                return public(self._catalog.inode(parent if name == b"." else directory.parent))
            ino = self._child(parent, name)
            if not ino and name == SNAPSHOTS_NAME and parent == ROOT and self._catalog.has_snapshots_folder():
                ino = SNAPSHOTS
            return public(self._catalog.inode(ino)) if ino else None

    def lookup(self, parent: int, name: bytes) -> Inode:
        inode = self.find(parent, name)
        if not inode:
            raise refusal(errno.ENOENT)
        return inode

    def resolve(self, path: bytes) -> Inode:
        """Return the inode at a path from the root, following no symlinks."""
        inode = self.lookup(ROOT, b".")
        for name in filter(None, path.split(b"/")):
            inode = self.lookup(inode.ino, name)
        return inode

    def page(self, ino: int, after: int, count: int) -> Page:
        """Return a directory's next `count` entries. The first two, which follow position 0, are the dots."""
        with self._lock:
            directory = self._directory(ino)
            if not directory.nlink:
                return []
            entries = [(1, b".", ino), (2, b"..", directory.parent)][after : after + count]
            if len(entries) < count:
                entries += self._catalog.page(ino, after, count - len(entries))
            return [(position, name, public(self._catalog.inode(child))) for position, name, child in entries]

    def list(self, ino: int, dots: bool = False) -> Listing:
        with self._lock:
            directory = self._directory(ino)
            front = [(b".", ino), (b"..", directory.parent)] if dots and directory.nlink else []
            return Listing(ino, [*front, *self._catalog.children(ino).items()], self._version)

    def entries(self, listing: Listing, start: int = 0) -> Iterator[tuple[int, bytes, Inode]]:
        """Yield (next position, name, inode) for a listing's names that still exist."""
        for position in range(start, len(listing.entries)):
            name, ino = listing.entries[position]
            with self._lock:
                if listing.version == self._version:
                    inode: Inode | None = public(self._catalog.inode(ino))
                else:
                    inode = self.find(listing.directory, name)
            if inode:
                yield position + 1, name, inode

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        owner: Owner,
        rdev: int = 0,
        target: bytes = b"",
        wait: bool = True,
        umask: int = 0,
    ) -> Inode:
        """Make a file of any type. The directory's default ACL, if it has one, takes the place of `umask`."""
        if len(target) > TARGET_MAX:
            raise refusal(errno.ENAMETOOLONG)
        self._state.begin_growth(METADATA_ROOM + len(target), wait)
        with self._lock:
            inode = self._new_inode(self._vacancy(parent, name), mode, owner, umask, rdev, target)
            self._set(parent, name, inode.ino, inode.ctime, stat.S_ISDIR(mode))
            return public(inode)

    def make_unnamed(self, parent: int, mode: int, owner: Owner, wait: bool = True, umask: int = 0) -> Inode:
        """Make a file as O_TMPFILE does, open for writing. Unless `link` gives it a name, it goes when released."""
        self._state.begin_growth(METADATA_ROOM, wait)
        with self._lock:
            inode = self._new_inode(self._directory(parent), mode, owner, umask)._replace(nlink=0)
            self._catalog.put(inode)
            self._handles.open_unnamed(inode.ino)
            return inode

    def link(self, ino: int, parent: int, name: bytes, wait: bool = True) -> Inode:
        self._state.begin_growth(METADATA_ROOM, wait)
        with self._lock:
            inode = self._catalog.inode(ino)
            self._vacancy(parent, name)
            require_live(max(ino, parent))
            if stat.S_ISDIR(inode.mode):
                raise refusal(errno.EPERM)
            if not inode.nlink:
                self._handles.name_unnamed(ino)
            now = self._state.now()
            inode = inode._replace(nlink=inode.nlink + 1, ctime=now)
            self._catalog.put(inode)
            self._set(parent, name, ino, now, 0)
            return public(inode)

    def unlink(self, parent: int, name: bytes) -> None:
        self._remove(parent, name, directory=False)

    def rmdir(self, parent: int, name: bytes) -> None:
        self._remove(parent, name, directory=True)

    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int = 0,
        owner: Owner = _ROOT_USER,
        wait: bool = True,
    ) -> None:
        """With RENAME_WHITEOUT, a character device 0:0 of `owner` takes the old name, as overlayfs needs."""
        whiteout = flags & RENAME_WHITEOUT
        flags ^= whiteout
        if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE) or (whiteout and flags == RENAME_EXCHANGE):
            raise refusal(errno.EINVAL)
        if whiteout:
            self._state.begin_growth(METADATA_ROOM, wait)
        else:
            self._state.begin_change()
        with self._lock:
            require_live(max(parent, new_parent))
            self._directory(parent)
            if not self._directory(new_parent).nlink:
                raise refusal(errno.ENOENT)
            moved = self._existing(parent, name)
            _check_new(new_name, errno.EBUSY)
            other_ino = self._child(new_parent, new_name)
            other = self._catalog.inode(other_ino) if other_ino else None
            if other and flags == RENAME_NOREPLACE:
                raise refusal(errno.EEXIST)
            if not other and flags == RENAME_EXCHANGE:
                raise refusal(errno.ENOENT)
            if self._is_within(new_parent, moved):
                raise refusal(errno.EINVAL)
            if other and self._is_within(parent, other):
                raise refusal(errno.EINVAL if flags == RENAME_EXCHANGE else errno.ENOTEMPTY)
            if other_ino == moved.ino:
                return
            moves_directory = stat.S_ISDIR(moved.mode)
            meets_directory = bool(other and stat.S_ISDIR(other.mode))
            now = self._state.now()
            if other and flags == RENAME_EXCHANGE:
                self._catalog.put(other._replace(parent=parent, ctime=now))
                self._set(parent, name, other.ino, now, meets_directory - moves_directory)
            else:
                if other:
                    self._check_removable(other, moves_directory)
                    self._drop_link(other, now)
                left = self._new_inode(self._directory(parent), stat.S_IFCHR, owner).ino if whiteout else 0
                self._set(parent, name, left, now, -moves_directory)
            self._catalog.put(moved._replace(parent=new_parent, ctime=now))
            self._set(new_parent, new_name, moved.ino, now, moves_directory - meets_directory)
            self._catalog.draft.moved_directory |= moves_directory or meets_directory

    def _new_inode(
        self, directory: Inode, mode: int, owner: Owner, umask: int = 0, rdev: int = 0, target: bytes = b""
    ) -> Inode:
        require_live(directory.ino)
        is_directory, gid = stat.S_ISDIR(mode), owner.gid
        if directory.mode & stat.S_ISGID:
            gid = directory.gid
            mode |= stat.S_ISGID if is_directory else 0
        acls: dict[bytes, bytes] = {}
        if not stat.S_ISLNK(mode):
            default = self._catalog.xattr(directory.ino, acl.DEFAULT)
            mode, acls = acl.inherit(default, mode, is_directory) if default else (mode & ~umask, acls)
        ino, now, nlink = self._catalog.new_ino(), self._state.now(), 1 + is_directory
        inode = Inode(
            ino, mode, owner.uid, gid, nlink, len(target), now, now, now, directory.ino, rdev, 0, target, now
        )
        self._catalog.put(inode)
        for name, value in acls.items():
            self._catalog.set_xattr(ino, name, value)
        return inode

    def _remove(self, parent: int, name: bytes, directory: bool) -> None:
        self._state.begin_change()
        with self._lock:
            self._directory(parent)
            inode = self._existing(parent, name)
            self._check_removable(inode, directory)
            now = self._state.now()
            self._set(parent, name, 0, now, -directory)
            self._drop_link(inode, now)

    def _check_removable(self, inode: Inode, as_directory: bool) -> None:
        if stat.S_ISDIR(inode.mode) != as_directory:
            raise refusal(errno.ENOTDIR if as_directory else errno.EISDIR)
        if as_directory and not self._catalog.is_empty(inode.ino):
            raise refusal(errno.ENOTEMPTY)

    def _drop_link(self, inode: Inode, now: int) -> None:
        nlink = 0 if stat.S_ISDIR(inode.mode) else inode.nlink - 1
        self._catalog.put(inode._replace(nlink=nlink, ctime=now))
        if not nlink:
            self._handles.unlinked(inode.ino)

    def _set(self, parent: int, name: bytes, ino: int, now: int, more_subdirectories: int) -> None:
        directory = self._catalog.inode(parent)
        self._catalog.put(
            directory._replace(nlink=directory.nlink + more_subdirectories, mtime=now, ctime=now)
        )
        self._catalog.set_child(parent, name, ino)
        self._version += 1

    def _directory(self, ino: int) -> Inode:
        inode = self._catalog.inode(ino)
        if not stat.S_ISDIR(inode.mode):
            raise refusal(errno.ENOTDIR)
        return inode

    def _child(self, parent: int, name: bytes) -> int:
        if len(name) > NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        return self._catalog.child(parent, name)

    def _existing(self, parent: int, name: bytes) -> Inode:
        ino = self._child(parent, name)
        if not ino:
            raise refusal(errno.EROFS if self.find(parent, name) and name == SNAPSHOTS_NAME else errno.ENOENT)
        return self._catalog.inode(ino)

    def _vacancy(self, parent: int, name: bytes) -> Inode:
        """Return a directory that can take a new name."""
        directory = self._directory(parent)
        _check_new(name, errno.EEXIST)
        if not directory.nlink:
            raise refusal(errno.ENOENT)
        if self._child(parent, name):
            raise refusal(errno.EEXIST)
        return directory

    def _is_within(self, ino: int, ancestor: Inode) -> bool:
        if not stat.S_ISDIR(ancestor.mode):
            return False
        while ino not in (ancestor.ino, ROOT):
            ino = self._catalog.inode(ino).parent
        return ino == ancestor.ino


def _check_new(name: bytes, if_dots: int) -> None:
    if name in (b".", b".."):
        raise refusal(if_dots)
    if not name or b"/" in name or b"\0" in name:
        raise refusal(errno.EINVAL)
