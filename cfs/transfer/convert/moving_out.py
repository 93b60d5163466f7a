"""Moving a volume's files out into a folder, a batch at a time.

1. Write each file under an interim name, and sync the disk.
2. Compare each with the store's, give it all its names, and sync again.
3. Remove it from the volume, and compact the store when room runs short.

Folders stay in the volume, with their attributes untouched, until all files have gone.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ...errors import CfsError, Damaged, is_full
from ...store.model import ROOT, ROUTINE, THOROUGH, Inode
from ...store.store import Store
from ...text import quoted
from ...volume import Volume
from ...volume.walk import Place, Visit, Walk
from .. import destination, source
from ..descent import FOLDER, closing, pinned
from ..extraction import Extraction
from ..report import Report
from ..source import Unreadable
from . import record
from .comparison import Comparison
from .moving import BATCH_BYTES, BATCH_FILES, NO_ROOM, SMALL_FILE, Mover, Name
from .plain import Fail, PlainFolder

_CONFLICT = "the folder has a different file of this name; rename or remove that one"
_PAGE = 4096


@dataclass
class _File:
    names: list[Name]
    inode: Inode
    holder: Name
    called: bytes
    """The plain copy is in the folder of `holder`, under an interim name or the one that it had already."""


def walk_volume(store: Store) -> Walk:
    top = store.tree().inode(ROOT)
    if not top:
        raise CfsError(f"the volume has lost its root; run: cfs fsck --repair {quoted(store.path)}")
    return Walk(store.tree(), top)


def plain_size(store: Store, inode: Inode) -> int:
    """Return about what a file would take on a plain disk."""
    size = inode.size
    if stat.S_ISREG(inode.mode) and size > store.block_size:
        size = min(size, store.block_size * sum(1 for _ in store.tree().extents_from(inode.ino)))
    return size + -size % _PAGE if stat.S_ISREG(inode.mode) else _PAGE * stat.S_ISDIR(inode.mode)


class MoverOut(Mover):
    def __init__(
        self, volume: Volume, plain: PlainFolder, report: Report, progress: Callable[[int], object]
    ) -> None:
        super().__init__(volume, plain, report, progress)
        self._batch: list[_File] = []
        self._batch_room = 0

    def move(self) -> None:
        if earlier := record.load(self._store.path):
            self._leftovers.clear(earlier.provisional, lambda: self._progress(0))
        record.save(self._store.path, record.Record(os.fspath(self._plain.path), is_back=True))
        links: dict[int, list[Name]] = {}
        for name, inode in self._files(lambda place, cause: None, linked_only=True):
            links.setdefault(inode.ino, []).append(name)
        try:
            for name, inode in self._files(self._report.fail):
                names, size = links.get(inode.ino, [name]), plain_size(self._store, inode)
                if not names:
                    continue
                if inode.ino in links:
                    links[inode.ino] = []
                if size > self._batch_room or len(self._batch) >= BATCH_FILES:
                    self._finish_batch(room_wanted=size)
                self._batch_room -= size
                if not self._add(names, inode) and size <= SMALL_FILE:
                    break
            self._finish_batch()
        finally:
            self._discard(self._batch)
            self._plain.relock()

    def furnish_folders(self) -> None:
        """Give the folders their attributes, each after all that it holds, and sync the disk."""
        failed = {problem.path for problem in self._report.problems}
        walk = walk_volume(self._store)
        for place, inode, leaving in walk:
            self._progress(0)
            if inode and stat.S_ISDIR(inode.mode) and failed and not leaving and place.path() in failed:
                walk.skip()
            elif inode and leaving:
                with self._guard([Name(place, 0)]), source.reading():
                    self._furnish(f"/proc/self/fd/{self._plain.folder(place)}", inode)
        self._sync()

    def remove_folders(self) -> None:
        """Leave the volume empty, once the plain folders have their attributes."""
        parents: list[int] = []
        for place, inode, leaving in walk_volume(self._store):
            self._progress(0)
            if leaving:
                parents.pop()
                if parents:
                    self._intake.unlink(parents[-1], place.name)
            elif inode:
                parents.append(inode.ino)
        self._store.commit()

    def _files(self, fail: Fail, linked_only: bool = False) -> Iterator[tuple[Name, Inode]]:
        """Yield all but folders, and make those."""
        walk, folders = walk_volume(self._store), [ROOT]
        for visit in walk:
            self._progress(0)
            place, inode = visit.place, visit.inode
            if visit.leaving:
                folders.pop()
            elif place.parent and (cause := self._prepare(visit, folders[-1])):
                fail(place, cause)
                if inode and stat.S_ISDIR(inode.mode):
                    walk.skip()
            elif inode and place.parent and stat.S_ISDIR(inode.mode):
                folders.append(inode.ino)
            elif inode and place.parent and (inode.nlink > 1 or not linked_only):
                yield Name(place, folders[-1]), inode

    def _prepare(self, visit: Visit, parent: int) -> str | None:
        """Make a folder if need be. Return why a name can't be moved, unless it has been."""
        place, inode = visit.place, visit.inode
        if not inode:
            return "the store is damaged here" if self._store.tree().child(parent, place.name) else None
        if not destination.is_plain(place.name):
            return "no file can have this name; the store is damaged or forged"
        if stat.S_ISDIR(inode.mode):
            try:
                with contextlib.suppress(FileExistsError):
                    name = Name(place, parent)
                    self._plain.change(name.folder, lambda folder: os.mkdir(place.name, 0o700, dir_fd=folder))
                    self._report.directories += 1
                self._plain.folder(place)
            except NotADirectoryError:
                return _CONFLICT
            except OSError as error:
                return error.strerror
        return None

    def _add(self, names: list[Name], inode: Inode) -> bool:
        """Write a file for the batch, or report why not. Return False if that was for want of room."""
        for is_last_try in (False, True):
            try:
                with self._guard(names):
                    self._batch.append(self._copy(names, inode))
                return True
            except OSError as error:
                if not is_full(error):
                    self._leave(names, str(error.strerror))
                    return True
            if not is_last_try:
                self._finish_batch(room_wanted=1 << 62)
        self._leave(names, NO_ROOM)
        self.is_worth_repeating = True
        return False

    def _copy(self, names: list[Name], inode: Inode) -> _File:
        for name in names:
            if destination.look(self._plain.folder(name.folder), name.place.name):
                return _File(names, inode, name, name.place.name)
        file = _File(names, inode, names[0], self._leftovers.unfinished(inode.ino))
        try:
            self._plain.change(file.holder.folder, lambda folder: self._write(folder, file.called, inode))
        except BaseException:
            self._discard([file])
            raise
        return file

    def _write(self, folder: int, name: bytes, inode: Inode) -> None:
        if not stat.S_ISREG(inode.mode):
            destination.make_special(folder, name, inode)
            with pinned(folder, name) as path:
                return self._furnish(path, inode)
        with closing(destination.create(folder, name)) as descriptor:
            os.ftruncate(descriptor, inode.size)
            extraction, done = Extraction(self._store, inode, descriptor), 0
            for batch in extraction.batches():
                extraction.write(batch)
                end = min(inode.size, (batch.blocks[-1].number + 1) * self._store.block_size)
                self._progress(end - done)
                done = end
            self._progress(inode.size - done)
            if extraction.failure:
                raise extraction.failure
            if extraction.lost():
                raise Damaged("`cfs export` saves what is left of it")
            self._furnish(descriptor, inode)

    def _furnish(self, file: int | str, inode: Inode) -> None:
        if not destination.set_owner(file, inode):
            raise Unreadable("only root can give it its owner")
        for fault in destination.set_attributes(file, inode, self._store.tree().xattrs(inode.ino), True):
            raise Unreadable(f"it could only be {fault}")

    def _finish_batch(self, room_wanted: int = 0) -> None:
        if self._batch:
            self._sync()
            comparison, published = Comparison(self._store, evict=False), []
            for file in self._batch:
                with self._guard(file.names):
                    self._compare(file, comparison)
                    with source.reading():
                        self._publish(file)
                    published.append(file)
            self._discard(self._batch)
            self._batch = []
            self._sync([name.folder for file in published for name in file.names])
            for file in published:
                for name in file.names:
                    self._intake.unlink(name.parent, name.place.name)
                    self._report.copied(file.inode.mode, file.inode.size * (name is file.holder), False)
            self._store.commit()
        is_short = room_wanted and self._plain.free_bytes() < room_wanted + 4 * BATCH_BYTES
        if is_short and not self._store.is_remote:
            self._store.compact(ROUTINE if self._plain.free_bytes() > 2 * room_wanted else THOROUGH)
            self._store.close_packs()
            self._sync()
        self._batch_room = min(BATCH_BYTES, self._plain.free_bytes() // 2)

    def _compare(self, file: _File, comparison: Comparison) -> None:
        with source.reading():
            folder = self._plain.folder(file.holder.folder)
            is_regular = stat.S_ISREG(os.lstat(file.called, dir_fd=folder).st_mode)
            descriptor = source.open_file(folder, file.called) if is_regular else None
        if descriptor is None:
            is_same = comparison.is_same_special(file.inode, folder, file.called)
        else:
            with closing(descriptor):
                if self._plain.is_fuse:
                    os.fsync(descriptor)
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)  # read what the disk holds
                is_same = comparison.is_same_file(file.inode, descriptor, self._progress)
        if not is_same:
            is_ours = self._leftovers.is_interim(file.called)
            raise Unreadable(
                "its copy came out different, in its bytes or its mode" if is_ours else _CONFLICT
            )

    def _publish(self, file: _File) -> None:
        holder = file.holder
        if file.called != holder.place.name:
            self._plain.rename(holder.folder, file.called, holder.place.name)
        with closing(os.dup(self._plain.folder(holder.folder))) as first:
            for name in file.names:
                if name is not holder:
                    self._link(first, holder.place.name, name)

    def _link(self, first: int, called: bytes, name: Name) -> None:
        def link(folder: int) -> None:
            old = destination.look(folder, name.place.name)
            if not old:
                os.link(called, name.place.name, src_dir_fd=first, dst_dir_fd=folder, follow_symlinks=False)
            elif not os.path.samestat(old, os.lstat(called, dir_fd=first)):
                raise Unreadable(_CONFLICT)

        self._plain.change(name.folder, link)

    def _discard(self, files: list[_File]) -> None:
        for file in files:
            with contextlib.suppress(OSError):
                self._plain.unlink(file.holder.folder, self._leftovers.unfinished(file.inode.ino))

    def _sync(self, folders: Iterable[Place] = ()) -> None:
        """`folders` have new names. syncfs doesn't reach the disk behind a FUSE filesystem, but fsync does."""
        destination.sync_filesystem(self._plain.top)
        for place in set(folders) if self._plain.is_fuse else ():
            with closing(os.open(".", FOLDER, dir_fd=self._plain.folder(place))) as folder:
                os.fsync(folder)
