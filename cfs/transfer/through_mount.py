"""Importing into a volume that is mounted. The mount is its one writer, so this copies as `cp -a` would."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Callable
from pathlib import Path

from xxhash import xxh3_64_hexdigest

from ..store.model import Inode
from ..volume.walk import Place
from . import destination, replacing, source
from .descent import FOLDER, Descent, closing, identity, pinned, reach
from .importer import CHANGED, UNFINISHED
from .report import NAME_WORK, Report
from .selection import Selection, size_of
from .source import Entry, Unreadable

_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ENOTCONN)  # every other file would fail too
_HOLE_SIZE = 4096


class MountImporter:
    def __init__(self, selection: Selection, report: Report, progress: Callable[[int], object]) -> None:
        """`progress` is told of the work done, and may raise."""
        self._selection = selection
        self._report = report
        self._progress = progress
        self._descent = Descent()
        self._linked: dict[tuple[int, int], Place] = {}

    def copy(self, point: Path) -> None:
        """Copy into the volume that is mounted on `point`, and return once all is on the disk."""
        with closing(os.open(point, FOLDER)) as top, contextlib.closing(self._descent):
            for name in self._selection.into:
                with contextlib.suppress(FileExistsError):
                    os.mkdir(name, dir_fd=top)
                with closing(os.open(name, FOLDER, dir_fd=top)) as inner:
                    os.dup2(inner, top, inheritable=False)
            self._top = top
            try:
                for entry in self._selection.walk(self._report.fail, self._enter):
                    self._progress(0 if entry.leaving else NAME_WORK)
                    if entry.leaving:
                        self._try(self._leave, entry)
                    elif not stat.S_ISDIR(entry.status.st_mode):
                        self._try(self._copy_file, entry)
            finally:
                os.fsync(top)

    def _try(self, step: Callable[[Entry], None], entry: Entry) -> bool:
        try:
            step(entry)
            return True
        except Unreadable as error:
            self._report.fail(entry.place, str(error))
        except OSError as error:
            if error.errno in _FATAL:
                raise
            self._report.fail(entry.place, str(error.strerror))
        return False

    def _enter(self, entry: Entry) -> bool:
        if not entry.place.parent:
            self._descent.enter(os.dup(self._top))
            return True
        return self._try(self._open_folder, entry)

    def _open_folder(self, entry: Entry) -> None:
        here, name = self._descent.here, entry.place.name
        old = destination.look(here, name)
        if old and not stat.S_ISDIR(old.st_mode):
            self._require_replaceable(old, entry)
            os.unlink(name, dir_fd=here)
            self._report.replaced += 1
        if not old or not stat.S_ISDIR(old.st_mode):
            os.mkdir(name, 0o700, dir_fd=here)
            self._report.directories += 1
        elif ~old.st_mode & stat.S_IRWXU and old.st_uid == os.geteuid():
            os.chmod(name, old.st_mode | stat.S_IRWXU, dir_fd=here)  # until it is left
        self._descent.enter(os.open(name, FOLDER, dir_fd=here))

    def _leave(self, entry: Entry) -> None:
        with closing(self._descent.leave()) as folder:
            self._furnish(folder, entry, source.xattrs(entry.folder))

    def _copy_file(self, entry: Entry) -> None:
        here, name, status = self._descent.here, entry.place.name, entry.status
        old, first = destination.look(here, name), self._linked.get(identity(status))
        if old and replacing.is_copy(_as_inode(old), status, self._selection.overwrite):
            self._report.unchanged += 1
            self._progress(size_of(status))
        else:
            if old:
                self._require_replaceable(old, entry)
            interim = UNFINISHED + xxh3_64_hexdigest(name).encode()
            destination.discard(here, interim)
            try:
                self._make(interim, entry, first)
                destination.publish(here, interim, name, overwrite=bool(old))
            finally:
                destination.discard(here, interim)
            self._report.copied(status.st_mode, 0 if first else status.st_size, bool(old))
        if status.st_nlink > 1 and not first:
            self._linked[identity(status)] = entry.place

    def _make(self, name: bytes, entry: Entry, first: Place | None) -> None:
        here, status = self._descent.here, entry.status
        if first:
            with reach(self._top, first.names()[:-1]) as holder:
                os.link(first.name, name, src_dir_fd=holder, dst_dir_fd=here, follow_symlinks=False)
            self._progress(size_of(status))
        elif stat.S_ISREG(status.st_mode):
            with closing(destination.create(here, name)) as copy:
                self._fill(copy, entry)
        else:
            target, xattrs = source.special(entry)
            destination.make_special(here, name, _as_inode(status)._replace(target=target))
            with pinned(here, name) as path:
                self._furnish(path, entry, xattrs)

    def _fill(self, copy: int, entry: Entry) -> None:
        with closing(source.open_file(entry.folder, entry.place.name)) as file:
            status, done = os.fstat(file), 0
            if not stat.S_ISREG(status.st_mode):
                raise Unreadable("it was replaced while it was being read")
            os.ftruncate(copy, status.st_size)
            for offset, chunk in source.chunks(file, status, _HOLE_SIZE):
                destination.write(copy, offset, chunk)
                self._progress(offset + len(chunk) - done)
                done = offset + len(chunk)
            self._progress(status.st_size - done)
            after = os.fstat(file)
            if (after.st_size, after.st_mtime_ns) != (status.st_size, status.st_mtime_ns):
                self._report.fail(entry.place, CHANGED)
            self._furnish(copy, entry._replace(status=status), source.xattrs(file))

    def _furnish(self, file: int | str, entry: Entry, xattrs: dict[bytes, bytes]) -> None:
        inode = _as_inode(entry.status)
        owned = destination.set_owner(file, inode)
        faults = [] if owned else ["copied without its owner, which in a mount only root can set"]
        for fault in faults + destination.set_attributes(file, inode, xattrs, owned):
            self._report.fail(entry.place, fault)

    def _require_replaceable(self, old: os.stat_result, entry: Entry) -> None:
        def children() -> list[str]:
            with closing(os.open(entry.place.name, FOLDER, dir_fd=self._descent.here)) as folder:
                return os.listdir(folder)

        if cause := replacing.objection(_as_inode(old), entry.status, self._selection.overwrite, children):
            raise Unreadable(cause)


def _as_inode(status: os.stat_result) -> Inode:
    owner, times = (
        (status.st_uid, status.st_gid),
        (status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns),
    )
    return Inode(0, status.st_mode, *owner, status.st_nlink, status.st_size, *times, 0, status.st_rdev)
