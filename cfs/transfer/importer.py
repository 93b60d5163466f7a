"""Copying a tree into a volume.

A file gets its name only once it is whole, in the same commit as its attributes, so an import that was
stopped at any moment needs no record of its own to go on: what is there by name is done.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Callable

from ..errors import CfsError
from ..store.model import ROOT, SNAPSHOTS, Inode
from ..text import printable
from ..volume import NAME_MAX, Owner, Volume
from . import replacing, source
from .descent import closing, identity
from .intake import Intake
from .names import marked
from .report import NAME_WORK, Report
from .selection import Selection
from .source import Entry, Unreadable

UNFINISHED = b".cfs-importing."
"""Comes before the name of a large file while it is being copied, so that rules by extension still match."""
CHANGED = "it changed while it was being read; import it again"
_LARGE = 8 << 20  # a smaller file has no name until it is whole, and is begun anew after a stop


class Importer:
    def __init__(
        self,
        volume: Volume,
        report: Report,
        selection: Selection,
        progress: Callable[[int], object],
        wrote: Callable[[int, int], None],
    ) -> None:
        """`progress` is told of the work done, and `wrote` of a named inode's new ones. Both may raise."""
        self._volume = volume
        self._intake = Intake(volume)
        self._lock = volume.store.lock
        self._report = report
        self._selection = selection
        self._progress = progress
        self._wrote = wrote
        self._linked: dict[tuple[int, int], tuple[int, int]] = {}
        """By source inode that has more names to come: its copy, and how many they are."""

    def copy(self) -> None:
        folders: list[int] = []

        def enter(entry: Entry) -> bool:
            if ino := (self._make_folder(folders[-1], entry) if folders else self._make_top()):
                folders.append(ino)
                self._furnish_folder(ino, entry)
            return bool(ino)

        for entry in self._selection.walk(
            self._report.fail, enter, {identity(self._volume.store.path.stat())}
        ):
            self._progress(0 if entry.leaving else NAME_WORK)
            if entry.leaving:
                self._intake.set_attributes(folders.pop(), entry.status)
            elif not stat.S_ISDIR(entry.status.st_mode):
                try:
                    self._copy_file(folders[-1], entry)
                except Unreadable as error:
                    self._report.fail(entry.place, str(error))

    def _make_top(self) -> int:
        ino, names, owner = ROOT, self._volume.names, Owner(os.geteuid(), os.getegid())
        for name in self._selection.into:
            folder = names.find(ino, name) or names.make(ino, name, stat.S_IFDIR | 0o755, owner)
            if not stat.S_ISDIR(folder.mode) or folder.ino >= SNAPSHOTS:
                raise CfsError(f"--into: the volume's {printable(name)} is not a folder that can take files")
            ino = folder.ino
        return ino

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
        self._intake.set_attributes(ino, entry.status)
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
            if old and (
                old.ino == ino or (not ino and replacing.is_copy(old, status, self._selection.overwrite))
            ):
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

    def _may_replace(self, old: Inode, entry: Entry) -> bool:
        """If `old` must stay, this reports why."""
        cause = replacing.objection(
            old, entry.status, self._selection.overwrite, lambda: self._volume.names.list(old.ino).entries
        )
        if cause:
            self._report.fail(entry.place, cause)
        return not cause

    def _copy_special(self, parent: int, entry: Entry, old: Inode | None) -> int:
        target, xattrs = source.special(entry)
        ino = self._intake.new_inode(parent, entry.status, target)
        self._set_xattrs(ino, entry, xattrs)
        self._intake.set_attributes(ino, entry.status)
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

            def wrote(written: int, passed: int) -> None:
                if interim:
                    self._wrote(ino, written)
                self._progress(passed)

            try:
                self._set_xattrs(ino, entry, xattrs)
                self._intake.fill(ino, file, status, wrote, start)
                with source.reading():
                    after = os.fstat(file)
            except Unreadable:
                if interim:
                    self._intake.unlink(parent, interim)
                else:
                    self._intake.discard(ino)
                raise
        if (after.st_size, after.st_mtime_ns) != (status.st_size, status.st_mtime_ns):
            self._report.fail(entry.place, CHANGED)
        self._intake.make_room_for_names()
        with self._lock:
            self._intake.set_attributes(ino, status)
            self._link(ino, parent, entry.place.name, old)
            if interim:
                self._volume.names.unlink(parent, interim)
        self._wrote(ino, 0 if interim else status.st_size)
        return ino

    def _begin_file(self, parent: int, entry: Entry) -> tuple[int, int, bytes]:
        """Return an inode to fill, the offset to go on from, and its interim name if it has one."""
        interim, begun = self._unfinished(parent, entry)
        status, is_large = entry.status, entry.status.st_size > _LARGE
        if begun and begun.size <= status.st_size and replacing.is_current(begun, status):
            return begun.ino, begun.size - begun.size % self._volume.store.block_size, interim
        if begun:
            self._volume.names.unlink(parent, interim)
        ino = self._intake.new_inode(parent, status)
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

    def _give_name(self, ino: int, parent: int, name: bytes, old: Inode | None) -> None:
        self._intake.make_room_for_names()
        with self._lock:
            self._link(ino, parent, name, old)

    def _link(self, ino: int, parent: int, name: bytes, old: Inode | None) -> None:
        """Put an inode in the place of `old`, under the lock."""
        if old:
            self._intake.unlink(parent, name)
        self._intake.link(ino, parent, name)

    def _set_xattrs(self, ino: int, entry: Entry, xattrs: dict[bytes, bytes]) -> None:
        for name in self._intake.set_xattrs(ino, entry.status, xattrs):
            self._report.fail(entry.place, f"copied without {printable(name)}, which a volume can't hold")


def _exists(folder: int, name: bytes) -> bool:
    with contextlib.suppress(OSError):
        return bool(os.lstat(name, dir_fd=folder))
    return False
