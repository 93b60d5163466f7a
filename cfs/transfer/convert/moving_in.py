"""Moving a folder's files into a volume, a batch at a time.

1. Copy each file, with all its names, and commit, to the bucket too if there is one.
   The copies are provisional: their originals still count.
2. Compare each with its original, and rename the original aside, so that no program can open or replace it.
3. Record that the copies are provisional no longer.
4. Remove each original, unless it changed or gained a writer just before it was renamed.

A file always has its own name on one side at least. After a stop, `Leftovers.clear` undoes steps 1 and 2.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ...errors import is_full
from ...store.model import ROOT, Inode
from ...text import printable
from ...volume import NAME_MAX, Volume
from ...volume.walk import Place
from .. import destination, source
from ..descent import closing, identity
from ..report import Report
from ..source import Entry, Unreadable
from . import record
from .comparison import Comparison, portable
from .moving import BATCH_BYTES, BATCH_FILES, NO_ROOM, SMALL_FILE, Mover, Name
from .plain import Fail, PlainFolder
from .writers import OPEN_FOR_WRITING, Writers

_CHANGED = "it changed while it was being moved"
_CONFLICT = "the store has a different file of this name; rename or remove this one"


@dataclass
class _File:
    names: list[Name]
    status: os.stat_result
    """Of the original, when we last knew it to be the same as the copy."""
    ino: int = 0
    made: list[Name] = field(default_factory=list)
    """The copy's names that the volume did not have before."""
    aside: list[Name] = field(default_factory=list)


def _state(status: os.stat_result) -> tuple[int, ...]:
    """Return what any change to a file but a rename moves, ctime aside."""
    return *identity(status), status.st_mode, status.st_uid, status.st_gid, status.st_size, status.st_mtime_ns


def _require_unchanged(old: os.stat_result, new: os.stat_result) -> None:
    if _state(old) != _state(new) or old.st_ctime_ns != new.st_ctime_ns:
        raise Unreadable(_CHANGED)


class MoverIn(Mover):
    def __init__(
        self, volume: Volume, plain: PlainFolder, report: Report, progress: Callable[[int], object]
    ) -> None:
        super().__init__(volume, plain, report, progress)
        self._writers = Writers(plain.path)
        self._batch: list[_File] = []
        self._batch_room = 0

    def move(self, enough: Callable[[], bool]) -> None:
        """Move all that can be moved, or stop after a batch once `enough` says so."""
        if earlier := record.load(self._store.path):
            self._leftovers.clear(earlier.provisional, lambda: self._progress(0))
        else:
            self._furnish_root()
        self._settle()
        links = self._find_links()
        try:
            for parent, entry in self._files(self._report.fail):
                names = [Name(entry.place, parent)]
                if identity(entry.status) in links:
                    names, links[identity(entry.status)] = links[identity(entry.status)], []
                if not names:
                    continue
                size = min(entry.status.st_size, entry.status.st_blocks * 512)
                if size > self._batch_room or len(self._batch) >= BATCH_FILES:
                    moved = self._report.files
                    self._finish_batch()
                    if self._report.files > moved and enough():
                        self.is_worth_repeating = True
                        return
                self._batch_room -= size
                if not self._add(names, entry.status) and size <= SMALL_FILE:
                    break
            self._finish_batch()
        finally:
            self._drop_copies(self._batch)
            self._plain.relock()

    # Folders. Moving files out changes a folder's times, so its attributes are taken once only, beforehand.

    def _furnish_root(self) -> None:
        status = os.fstat(self._plain.top)
        for name in self._intake.set_xattrs(ROOT, status, portable(source.xattrs(self._plain.top))):
            raise OSError(errno.EOPNOTSUPP, _cannot_hold(name), self._plain.path)
        self._intake.set_attributes(ROOT, status)
        self._store.commit()

    def _files(self, fail: Fail) -> Iterator[tuple[int, Entry]]:
        """Yield all but folders, each after the volume's folder for it, which this makes if need be."""
        folders: list[int] = []

        def enter(entry: Entry) -> bool:
            try:
                folders.append(self._folder_for(folders[-1], entry) if folders else ROOT)
            except Unreadable as error:
                fail(entry.place, str(error))
                return False
            return True

        def fail_unless_gone(place: Place, cause: str) -> None:
            if cause != os.strerror(errno.ENOENT):  # as the later names of a hard link are
                fail(place, cause)

        for entry in self._plain.walk(fail_unless_gone, enter):
            self._progress(0)
            if entry.leaving:
                folders.pop()
            elif not stat.S_ISDIR(entry.status.st_mode) and not self._leftovers.is_interim(entry.place.name):
                yield folders[-1], entry

    def _folder_for(self, parent: int, entry: Entry) -> int:
        name = Name(entry.place, parent)
        if old := self._find(name):
            if not stat.S_ISDIR(old.mode):
                raise Unreadable(_CONFLICT)
            return old.ino
        with self._unnamed(name, entry.status, source.xattrs(entry.folder)) as ino:
            self._intake.make_room_for_names()
        self._intake.link(ino, parent, entry.place.name)
        self._report.directories += 1
        return ino

    def _find_links(self) -> dict[tuple[int, int], list[Name]]:
        """Make all folders, and return the names of each file with several. They must all move together."""
        links: dict[tuple[int, int], list[Name]] = {}
        for parent, entry in self._files(lambda place, cause: None):
            if entry.status.st_nlink > 1:
                links.setdefault(identity(entry.status), []).append(Name(entry.place, parent))
        return links

    # Step 1.

    def _add(self, names: list[Name], status: os.stat_result) -> bool:
        """Copy a file for the batch, or report why not. Return False if that was for want of room."""
        for is_last_try in (False, True):
            try:
                with self._guard(names):
                    self._batch.append(self._copy(_File(names, status)))
                return True
            except OSError as error:
                if not is_full(error):
                    raise
            if not is_last_try:
                self._finish_batch()
                destination.sync_filesystem(self._plain.top)  # some free a file's room only then
        self._leave(names, NO_ROOM)
        self.is_worth_repeating = True
        return False

    def _copy(self, file: _File) -> _File:
        first, status = file.names[0], file.status
        old = {name: self._find(name) for name in file.names}
        file.made = [name for name, inode in old.items() if not inode]
        self._intake.make_room_for_names(len(file.made))
        if inos := {inode.ino for inode in old.values() if inode}:
            file.ino = inos.pop()
            self._store.commit()
            with self._opened(first, first.place.name, status) as (descriptor, check):
                if inos or not self._is_same(Comparison(self._store, evict=False), file, descriptor, check):
                    raise Unreadable(_CONFLICT)
        else:
            with self._opened(first, first.place.name, status) as (descriptor, check):
                file.ino = self._copy_inode(first, status, descriptor, check)
        with self._store.lock:  # so that one commit has them all
            for name in file.made:
                self._intake.link(file.ino, name.parent, name.place.name)
        return file

    def _copy_inode(
        self, name: Name, status: os.stat_result, descriptor: int | None, check: Callable[[int], None]
    ) -> int:
        if descriptor is None:
            target, xattrs = source.special(Entry(name.place, status, self._holder(name)))
        else:
            target, xattrs = b"", source.xattrs(descriptor)
        with self._unnamed(name, status, xattrs, target) as ino:
            if descriptor is not None:
                self._intake.fill(ino, descriptor, status, lambda _, passed: check(passed))
        return ino

    @contextlib.contextmanager
    def _unnamed(
        self, name: Name, status: os.stat_result, xattrs: dict[bytes, bytes], target: bytes = b""
    ) -> Iterator[int]:
        """Give a new inode to fill. It gets its attributes afterwards, or goes if there is an error."""
        ino = self._intake.new_inode(name.parent, status, target)
        try:
            for refused in self._intake.set_xattrs(ino, status, portable(xattrs)):
                raise Unreadable(_cannot_hold(refused))
            yield ino
            self._intake.set_attributes(ino, status)
        except BaseException:
            self._intake.discard(ino)
            raise

    def _finish_batch(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            self._store.commit()
            self._store.sync()  # for a store in a bucket, this waits for the upload
            self._writers.forget()
            comparison = Comparison(self._store, evict=True)
            try:
                for file in batch:
                    with self._guard(file.names):
                        self._set_aside(file, comparison)
            finally:  # after Ctrl-C too, so that no original keeps its interim name
                self._drop_copies([file for file in batch if not file.aside])
                self._settle()
                self._writers.forget()
                for file in batch:
                    if file.aside:
                        with self._guard(file.names):
                            self._remove(file)
        self._batch_room = min(BATCH_BYTES, self._store.room().free // 2)

    # Step 2.

    def _set_aside(self, file: _File, comparison: Comparison) -> None:
        first, tree = file.names[0], self._store.tree()
        try:
            with self._opened(first, first.place.name, file.status) as (descriptor, check):
                is_named = all(tree.child(name.parent, name.place.name) == file.ino for name in file.names)
                is_same = is_named and self._is_same(comparison, file, descriptor, check)
                _require_unchanged(file.status, self._status(first, first.place.name))
                if not is_same:
                    raise Unreadable("its copy came out different; check the disk and the memory")
                for name in file.names:
                    aside = self._leftovers.aside(name.place.name)
                    with source.reading():
                        self._plain.rename(name.folder, name.place.name, aside)
                    file.aside.append(name)
                    now = self._status(name, aside)
                    if _state(now) != _state(file.status):
                        raise Unreadable(_CHANGED)
                    file.status = now
        except BaseException:
            self._put_back(file)
            raise

    # Step 3.

    def _settle(self) -> None:
        self._intake.ctime = max(time.time_ns(), self._intake.ctime + 1)
        record.save(self._store.path, record.Record(os.fspath(self._plain.path), self._intake.ctime))

    # Step 4.

    def _remove(self, file: _File) -> None:
        first = file.names[0]
        try:
            with self._opened(first, self._leftovers.aside(first.place.name), file.status):
                pass
        except Unreadable:
            self._put_back(file)
            self._drop_copies([file])
            raise
        for name in file.names:
            with source.reading():
                self._plain.unlink(name.folder, self._leftovers.aside(name.place.name))
            self._report.copied(file.status.st_mode, file.status.st_size if name is first else 0, False)

    def _put_back(self, file: _File) -> None:
        while file.aside:
            name = file.aside[-1]
            self._leftovers.put_back(name.folder, self._leftovers.aside(name.place.name), name.place.name)
            file.aside.pop()

    def _drop_copies(self, files: list[_File]) -> None:
        for file in files:
            while file.made:
                name = file.made.pop()
                self._intake.unlink(name.parent, name.place.name)
        if files:
            self._store.commit()

    # Looking at originals.

    @contextlib.contextmanager
    def _opened(
        self, name: Name, called: bytes, expected: os.stat_result
    ) -> Iterator[tuple[int | None, Callable[[int], None]]]:
        """Raise Unreadable unless a file is as `expected`, and has no writer from start to end.

        Give its descriptor if it is a regular file, and a function to tell of progress, which checks again.
        """
        _require_unchanged(expected, self._status(name, called))
        if not stat.S_ISREG(expected.st_mode):
            if self._writers.has(expected):
                raise Unreadable(OPEN_FOR_WRITING)
            yield None, lambda size: None
            return
        with source.reading():
            descriptor = source.open_file(self._holder(name), called)
        with closing(descriptor):
            require_no_writer = self._writers.watch(descriptor)
            _require_unchanged(expected, os.fstat(descriptor))

            def check(size: int) -> None:
                require_no_writer()
                self._progress(size)

            yield descriptor, check
            require_no_writer()

    def _is_same(
        self, comparison: Comparison, file: _File, descriptor: int | None, check: Callable[[int], None]
    ) -> bool:
        inode, first = self._store.tree().inode(file.ino), file.names[0]
        if inode and descriptor is not None:
            return comparison.is_same_file(inode, descriptor, check)
        return bool(inode and comparison.is_same_special(inode, self._holder(first), first.place.name))

    def _holder(self, name: Name) -> int:
        with source.reading():
            return self._plain.folder(name.folder)

    def _status(self, name: Name, called: bytes) -> os.stat_result:
        with source.reading():
            return os.lstat(called, dir_fd=self._holder(name))

    def _find(self, name: Name) -> Inode | None:
        if len(name.place.name) > NAME_MAX:
            raise Unreadable(os.strerror(errno.ENAMETOOLONG))
        return self._volume.names.find(name.parent, name.place.name)


def _cannot_hold(xattr: bytes) -> str:
    return f"it has the xattr {printable(xattr)}, which a volume can't hold"
