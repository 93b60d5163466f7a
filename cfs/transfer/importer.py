"""Copying a tree into a volume.

A file gets its name only once it is whole, in the same commit as its attributes, so an import that was
stopped at any moment needs no record of its own to go on: what is there by name is done.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path

from ..store.model import ROOT, Inode
from ..text import printable
from ..volume import NAME_MAX, Owner, Volume, acl
from ..volume.state import METADATA_ROOM
from . import source
from .descent import closing, identity
from .names import marked
from .report import Report
from .source import Entry, Unreadable

UNFINISHED = b".cfs-importing."
"""Comes before the name of a large file while it is being copied, so that rules by extension still match."""
_LARGE = 8 << 20  # a smaller file has no name until it is whole, and is begun anew after a stop
_LATEST = (1 << 63) - 1
_REFUSED_XATTR = (errno.EOPNOTSUPP, errno.EINVAL, errno.ERANGE, errno.E2BIG)


class Importer:
    def __init__(
        self,
        volume: Volume,
        report: Report,
        overwrite: bool,
        progress: Callable[[int], object],
        wrote: Callable[[int, int], None],
    ) -> None:
        """`progress` is told of bytes gone through, and `wrote` of a named inode's new ones. Both may raise."""
        self._volume = volume
        self._catalog = volume.store.catalog
        self._lock = volume.store.lock
        self._report = report
        self._overwrite = overwrite
        self._progress = progress
        self._wrote = wrote
        self._began = time.time_ns()  # every inode's ctime: one value stores shorter than many
        self._linked: dict[tuple[int, int], tuple[int, int]] = {}
        """By source inode that has more names to come: its copy, and how many they are."""

    def copy(self, top: Path) -> None:
        walk = source.Walk(top, self._report.fail, {identity(self._volume.store.path.stat())})
        folders: list[int] = []
        for entry in walk:
            self._progress(0)
            if entry.leaving:
                self._set_attributes(folders.pop(), entry.status)
            elif not stat.S_ISDIR(entry.status.st_mode):
                try:
                    self._copy_file(folders[-1], entry)
                except Unreadable as error:
                    self._report.fail(entry.place, str(error))
            elif ino := (self._make_folder(folders[-1], entry) if folders else ROOT):
                folders.append(ino)
                self._furnish_folder(ino, entry)
            else:
                walk.skip()

    def _make_folder(self, parent: int, entry: Entry) -> int:
        names, name = self._volume.names, entry.place.name
        try:
            old = self._find(parent, name)
        except Unreadable as error:
            self._report.fail(entry.place, str(error))
            return 0
        if old and stat.S_ISDIR(old.mode):
            return old.ino
        if old and not self._may_replace(old, entry):
            return 0
        if old:
            names.unlink(parent, name)
            self._report.replaced += 1
        self._report.directories += 1
        return names.make(parent, name, stat.S_IFDIR | 0o700, Owner(os.geteuid(), os.getegid())).ino

    def _furnish_folder(self, ino: int, entry: Entry) -> None:
        self._set_attributes(ino, entry.status)
        try:
            self._set_xattrs(ino, entry, source.xattrs(entry.folder))
        except Unreadable as error:
            self._report.fail(entry.place, f"its xattrs can't be read: {error}")

    def _copy_file(self, parent: int, entry: Entry) -> None:
        status, report = entry.status, self._report
        size = status.st_size if stat.S_ISREG(status.st_mode) else 0
        old = self._find(parent, entry.place.name)
        ino, to_come = self._linked.pop(identity(status), (0, status.st_nlink))
        try:
            if old and (old.ino == ino or (not ino and self._is_copy(old, entry))):
                ino = old.ino
                report.unchanged += 1
                interim, begun = self._unfinished(parent, entry) if size > _LARGE else (b"", None)
                if begun:  # by a stopped import with --overwrite
                    self._volume.names.unlink(parent, interim)
                self._progress(size)
            elif old and not self._may_replace(old, entry):
                self._progress(size)
            elif ino:
                self._give_name(ino, parent, entry.place.name, old)
                report.copied(status.st_mode, 0, bool(old))
                self._progress(size)
            else:
                copy = self._copy_regular if stat.S_ISREG(status.st_mode) else self._copy_special
                ino = copy(parent, entry, old)
                report.copied(status.st_mode, size, bool(old))
        finally:
            if to_come > 1:
                self._linked[identity(status)] = ino, to_come - 1

    def _find(self, parent: int, name: bytes) -> Inode | None:
        if len(name) > NAME_MAX:
            raise Unreadable(os.strerror(errno.ENAMETOOLONG))
        return self._volume.names.find(parent, name)

    def _is_current(self, inode: Inode, status: os.stat_result) -> bool:
        """Say whether an inode was made from a file as it is now. Any change to that moves its ctime."""
        return inode.mtime == _clamp(status.st_mtime_ns) and inode.ctime >= status.st_ctime_ns

    def _is_copy(self, old: Inode, entry: Entry) -> bool:
        status = entry.status
        return (
            not self._overwrite
            and stat.S_IFMT(old.mode) == stat.S_IFMT(status.st_mode)
            and (old.size == status.st_size or not stat.S_ISREG(old.mode))
            and self._is_current(old, status)
        )

    def _may_replace(self, old: Inode, entry: Entry) -> bool:
        """An older version of a file gives way. If `old` must stay, this reports why."""
        if stat.S_ISDIR(old.mode) and self._volume.names.list(old.ino).entries:
            cause = "the volume has a folder of this name, with files in it"
        elif self._overwrite:
            return True
        elif stat.S_IFMT(old.mode) != stat.S_IFMT(entry.status.st_mode):
            cause = "the volume has another kind of file of this name; --overwrite replaces it"
        elif old.mtime > entry.status.st_mtime_ns:
            cause = "the volume has a newer file of this name; --overwrite replaces it"
        else:
            return True
        self._report.fail(entry.place, cause)
        return False

    def _copy_special(self, parent: int, entry: Entry, old: Inode | None) -> int:
        target, xattrs = source.special(entry)
        ino = self._new_inode(parent, entry.status, target)
        self._set_xattrs(ino, entry, xattrs)
        self._set_attributes(ino, entry.status)
        self._give_name(ino, parent, entry.place.name, old)
        return ino

    def _copy_regular(self, parent: int, entry: Entry, old: Inode | None) -> int:
        with source.reading():
            file = source.open_file(entry.folder, entry.place.name)
        with closing(file):
            with source.reading():
                status = os.fstat(file)
            if not stat.S_ISREG(status.st_mode):
                raise Unreadable("it was replaced while it was being read")
            entry = entry._replace(status=status)
            xattrs = source.xattrs(file)
            ino, start, interim = self._begin_file(parent, entry)
            try:
                self._set_xattrs(ino, entry, xattrs)
                self._copy_data(file, status, ino, start, named=bool(interim))
                with source.reading():
                    after = os.fstat(file)
            except Unreadable:
                self._discard(ino, parent, interim)
                raise
        if (after.st_size, after.st_mtime_ns) != (status.st_size, status.st_mtime_ns):
            self._report.fail(entry.place, "it changed while it was being read; import it again")
        self._volume.state.begin_growth(METADATA_ROOM, wait=True)
        with self._lock:
            self._set_attributes(ino, status)
            self._link(ino, parent, entry.place.name, old)
            if interim:
                self._volume.names.unlink(parent, interim)
        self._wrote(ino, 0 if interim else status.st_size)
        return ino

    def _begin_file(self, parent: int, entry: Entry) -> tuple[int, int, bytes]:
        """Return an inode to fill, the offset to go on from, and its interim name if it has one."""
        interim, begun = self._unfinished(parent, entry)
        status, is_large = entry.status, entry.status.st_size > _LARGE
        if begun and begun.size <= status.st_size and self._is_current(begun, status):
            return begun.ino, begun.size - begun.size % self._volume.store.block_size, interim
        if begun:
            self._volume.names.unlink(parent, interim)
        ino = self._new_inode(parent, status)
        if is_large:
            self._give_name(ino, parent, interim, None)
        return ino, 0, interim if is_large else b""

    def _unfinished(self, parent: int, entry: Entry) -> tuple[bytes, Inode | None]:
        """Return a file's interim name, and what a stopped import left under it."""

        def is_taken(name: bytes) -> bool:
            held = self._find(parent, name)
            if not held and entry.status.st_size <= _LARGE:
                return False  # it won't be used, so the source needn't be asked
            return bool(held and not stat.S_ISREG(held.mode)) or _exists(entry.folder, name)

        interim = marked(entry.place.name, is_taken, prefix=UNFINISHED)
        return interim, self._find(parent, interim)

    def _copy_data(self, file: int, status: os.stat_result, ino: int, start: int, named: bool) -> None:
        data, done = self._volume.data, 0
        for offset, chunk in source.chunks(file, status, self._volume.store.block_size, start):
            data.write(ino, offset, chunk, touch=False)
            if named:
                self._wrote(ino, len(chunk))
            self._progress(offset + len(chunk) - done)
            done = offset + len(chunk)
        if done < status.st_size:
            data.resize(ino, status.st_size)
            self._progress(status.st_size - done)
        with self._lock:
            data.submit_file(ino)

    def _discard(self, ino: int, parent: int, interim: bytes) -> None:
        with self._lock:
            if interim:
                self._volume.names.unlink(parent, interim)
            else:
                self._volume.handles.unlinked(ino)

    def _new_inode(self, parent: int, status: os.stat_result, target: bytes = b"") -> int:
        """Make an inode with no name. If it never gets one, it goes when the store is next opened."""
        self._volume.state.begin_growth(METADATA_ROOM + len(target), wait=True)
        mode, mtime = stat.S_IFMT(status.st_mode) | 0o600, _clamp(status.st_mtime_ns)
        with self._lock:
            ino = self._catalog.new_ino()
            owner, times = (status.st_uid, status.st_gid), (mtime, mtime, self._began)
            self._catalog.put(
                Inode(
                    ino, mode, *owner, 0, len(target), *times, parent, status.st_rdev, 0, target, self._began
                )
            )
        return ino

    def _give_name(self, ino: int, parent: int, name: bytes, old: Inode | None) -> None:
        self._volume.state.begin_growth(METADATA_ROOM, wait=True)
        with self._lock:
            self._link(ino, parent, name, old)

    def _link(self, ino: int, parent: int, name: bytes, old: Inode | None) -> None:
        """Put an inode in the place of `old`, under the lock."""
        if old:
            (self._volume.names.rmdir if stat.S_ISDIR(old.mode) else self._volume.names.unlink)(parent, name)
        inode = self._catalog.inode(ino)
        self._catalog.put(inode._replace(nlink=inode.nlink + 1))
        self._catalog.set_child(parent, name, ino)

    def _set_attributes(self, ino: int, status: os.stat_result) -> None:
        self._volume.attributes.set(
            ino,
            mode=status.st_mode,
            uid=status.st_uid,
            gid=status.st_gid,
            atime=status.st_atime_ns,
            mtime=status.st_mtime_ns,
            ctime=self._began,
        )

    def _set_xattrs(self, ino: int, entry: Entry, xattrs: dict[bytes, bytes]) -> None:
        if stat.S_ISDIR(
            entry.status.st_mode
        ):  # it may have inherited ACLs, or have those of an earlier import
            for name in set(acl.NAMES) - xattrs.keys():
                self._volume.attributes.remove_xattr(ino, name)
        for name, value in xattrs.items():
            try:
                self._volume.attributes.set_xattr(ino, name, value)
            except OSError as error:
                if error.errno not in _REFUSED_XATTR:
                    raise
                self._report.fail(entry.place, f"copied without {printable(name)}, which a volume can't hold")


def _clamp(nanoseconds: int) -> int:
    return max(-_LATEST, min(nanoseconds, _LATEST))


def _exists(folder: int, name: bytes) -> bool:
    with contextlib.suppress(OSError):
        return bool(os.lstat(name, dir_fd=folder))
    return False
