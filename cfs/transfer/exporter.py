"""Copying a volume's tree out, as much of it as can be read.

Nothing in the store or the destination is trusted. A file is written under an interim name, and gets its
own only once it is whole.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from ..errors import Unreachable, refusal
from ..machine import cores
from ..store.model import Inode
from ..store.store import Mode, Store
from ..text import printable
from ..volume.walk import Place, Walk
from . import destination
from .descent import FOLDER, Descent, closing, identity, pinned, reach
from .extraction import Extraction
from .names import marked
from .report import NAME_WORK, ExportReport, Problem

PARTIAL = b".cfs-partial"
"""Follows the name of a file that damage has left gaps in."""
_INTERIM = b".cfs-exporting."
_QUEUED_A_CORE = 8
_MOST_QUEUED = 256  # a step may hold two descriptors, and a process is often allowed only 1,024
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # every other file would fail too


class Refused(Exception):
    """Why one name is not exported."""


class Exporter:
    def __init__(
        self,
        store: Store,
        report: ExportReport,
        progress: Callable[[int], object],
        overwrite: bool = False,
        zero_lost: bool = False,
    ) -> None:
        """`progress` is told of the work done, and may raise."""
        self._store = store
        self._tree = store.tree()
        self._report = report
        self._progress = progress
        self._overwrite = overwrite
        self._zero_lost = zero_lost
        self._store_identity = identity(store.path.stat())
        # The same each time, so that what a killed export left is cleared by the next.
        self._interim = _INTERIM + store.keyed_hash(_INTERIM)[:4].hex().encode() + b"."
        self._descent = Descent()
        self._pool = ThreadPoolExecutor(cores())
        self._queue: deque[tuple[Callable[[], object], Callable[[], object]]] = deque()
        """Steps that wait for the decoding before them, each with what cleans up after it."""
        self._linked: dict[int, Place | None] = {}
        """Where inodes with several names went; None for one that is on its way."""
        self._sealed: list[tuple[Place, Inode]] = []
        """Folders whose mode shuts us out, so that it must wait until no link can need a way through."""

    def copy(self, top: Inode, folder: int, only: Collection[tuple[bytes, ...]] = ()) -> None:
        """Fill `folder` with what `top` holds, or `only` with some paths in it, each given by its names."""
        self._top = folder
        walk = Walk(self._tree, top)
        is_wanted = _filter(only)
        adopted: list[tuple[Inode, bool]] = []
        try:
            for place, inode, leaving in walk:
                if not leaving and not is_wanted(place):
                    if inode and stat.S_ISDIR(inode.mode):
                        walk.skip()
                    continue
                self._progress(0 if leaving else NAME_WORK)
                if leaving:
                    self._leave(place, *adopted.pop())
                    continue
                with self._guard(place):
                    if not inode and self._store.mode is Mode.FOLLOW:
                        raise Refused("it was moved or removed during the export")
                    if not inode:
                        raise Refused("the store has no file of its own for this name")
                    if place.parent and not destination.is_plain(place.name):
                        raise Refused("no file can have this name; the store is damaged or forged")
                    if stat.S_ISDIR(inode.mode):
                        adopted.append((inode, self._enter(place, inode)))
                    else:
                        self._copy_file(place, inode, adopted[-1][0])
                if inode and stat.S_ISDIR(inode.mode) and len(adopted) <= place.depth:
                    walk.skip()
            self._drain(0)
            for place, inode in self._sealed:
                with self._guard(place), reach(folder, place.names()) as sealed:
                    self._furnish(f"/proc/self/fd/{sealed}", place, inode)
        finally:
            self._pool.shutdown(cancel_futures=True)
            for _, clean_up in self._queue:
                clean_up()
            self._descent.close()

    @contextlib.contextmanager
    def _guard(self, place: Place) -> Iterator[None]:
        """What goes wrong inside costs only one name."""
        try:
            yield
        except Unreachable:
            raise  # every other file would wait for the bucket too
        except OSError as error:
            if error.errno in _FATAL:
                raise OSError(error.errno, error.strerror, place.path()) from None
            self._report.fail(place, str(error.strerror))
        except Refused as error:
            self._report.fail(place, str(error))
        except (ValueError, OverflowError) as error:
            self._report.fail(place, f"the store gives it impossible attributes ({error})")

    def _later(
        self, place: Place, step: Callable[[], object], clean_up: Callable[[], object] = lambda: None
    ) -> None:
        def guarded() -> None:
            with self._guard(place):
                step()

        self._queue.append((guarded, clean_up))

    def _drain(self, left: int = min(_MOST_QUEUED, _QUEUED_A_CORE * cores())) -> None:
        while len(self._queue) > left:
            step, clean_up = self._queue[0]
            step()
            self._queue.popleft()
            clean_up()

    def _enter(self, place: Place, inode: Inode) -> bool:
        """Go into a folder, making it if need be, and say whether it is to get the volume's attributes."""
        folder = self._open_folder(place.name) if place.parent else os.dup(self._top)
        with closing(folder):
            status = os.fstat(folder)
            if identity(status) == self._store_identity:
                raise Refused("the store itself lies here")
            # A folder with files of its own is somebody's, and keeps its attributes: think of /tmp.
            adopted = self._overwrite or all(
                name.startswith(_INTERIM) or self._tree.child(inode.ino, name.removesuffix(PARTIAL))
                for name in map(os.fsencode, os.listdir(folder))
            )
            if adopted and ~status.st_mode & stat.S_IRWXU:
                with contextlib.suppress(PermissionError):
                    os.chmod(folder, status.st_mode | stat.S_IRWXU)
            self._descent.enter(os.dup(folder))
        return adopted

    def _open_folder(self, name: bytes) -> int:
        here = self._descent.here
        old = destination.look(here, name)
        if old and not stat.S_ISDIR(old.st_mode):
            if not self._overwrite:
                raise Refused("it exists, and is not a folder; --overwrite replaces it")
            os.unlink(name, dir_fd=here)
            self._report.replaced += 1
        if not old or not stat.S_ISDIR(old.st_mode):
            os.mkdir(name, 0o700, dir_fd=here)
            self._report.directories += 1
        return os.open(name, FOLDER, dir_fd=here)

    def _leave(self, place: Place, inode: Inode, adopted: bool) -> None:
        folder = self._descent.leave()
        if adopted and inode.mode & stat.S_IXUSR:
            self._later(place, partial(self._furnish, folder, place, inode), partial(os.close, folder))
            self._drain()
        else:
            self._sealed += [(place, inode)] if adopted else []
            os.close(folder)

    def _copy_file(self, place: Place, inode: Inode, parent: Inode) -> None:
        here, size = self._descent.here, inode.size if stat.S_ISREG(inode.mode) else 0
        if inode.ino in self._linked and not self._linked[inode.ino]:
            self._drain(0)
        first = self._linked.get(inode.ino)
        old = destination.look(here, place.name)
        if old and not self._overwrite:
            self._progress(0 if first else size)
            if not _is_copy(old, inode, here, place.name):
                raise Refused("it exists, and differs; --overwrite replaces it")
            self._report.unchanged += 1
            if inode.nlink > 1:
                self._linked[inode.ino] = first or place
            return
        interim = b"%b%d" % (self._interim, inode.ino)
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(closing(os.dup(here)))
            destination.discard(folder, interim)
            stack.callback(_discard_quietly, folder, interim)
            if first and self._link(first, place, folder, interim):
                self._publish(folder, interim, place, inode, 0)
            elif stat.S_ISREG(inode.mode):
                file = stack.enter_context(closing(destination.create(folder, interim)))
                os.ftruncate(file, size)
                extraction = Extraction(self._store, inode, file)
                try:
                    self._extract(place, extraction, size)
                except BaseException:
                    self._queue.append((lambda: None, stack.pop_all().close))  # threads may be writing to it
                    raise
                if inode.nlink > 1:
                    self._linked[inode.ino] = None
                finish = partial(self._finish, extraction, file, folder, interim, place, inode, parent)
                self._later(place, finish, stack.pop_all().close)
            else:
                destination.make_special(folder, interim, inode)
                with pinned(folder, interim) as path:
                    self._furnish(path, place, inode)
                self._publish(folder, interim, place, inode, 0)
        self._drain()

    def _link(self, first: Place, place: Place, folder: int, interim: bytes) -> bool:
        try:
            with reach(self._top, first.names()[:-1]) as holder:
                os.link(first.name, interim, src_dir_fd=holder, dst_dir_fd=folder, follow_symlinks=False)
        except OSError as error:
            self._report.fail(place, f"copied, not linked to {printable(first.path())}: {error.strerror}")
            return False
        return True

    def _extract(self, place: Place, extraction: Extraction, size: int) -> None:
        done = 0
        for batch in extraction.batches():
            end = min(size, (batch.blocks[-1].number + 1) * self._store.block_size)
            if batch.is_slow:
                job = self._pool.submit(extraction.write, batch)
                self._queue.append((partial(self._await, job, end - done), lambda: None))
                self._drain()
            else:
                extraction.write(batch)  # a thread hop would cost more
                self._progress(end - done)
            done = end
        self._progress(size - done)

    def _await(self, job: Future[None], size: int) -> None:
        job.result()
        self._progress(size)

    def _finish(
        self,
        extraction: Extraction,
        file: int,
        folder: int,
        interim: bytes,
        place: Place,
        inode: Inode,
        parent: Inode,
    ) -> None:
        if extraction.failure:
            raise extraction.failure
        if self._store.mode is Mode.FOLLOW:
            now = self._tree.inode(inode.ino)
            if not now or (now.edits, now.size) != (inode.edits, inode.size):
                raise Refused("it changed while it was being read; export again")
        lost = extraction.lost()
        if not lost:
            self._furnish(file, place, inode)
            self._publish(folder, interim, place, inode, inode.size)
            return
        problem = Problem(place.path(), "damaged", lost)
        self._report.problems.append(problem)
        if self._zero_lost or lost != [(0, inode.size)]:
            name = place.name
            if not self._zero_lost:
                name = marked(name, lambda other: bool(self._tree.child(parent.ino, other)), suffix=PARTIAL)
            position = len(self._report.problems) - 1
            self._furnish(file, place, inode._replace(mode=inode.mode & ~(stat.S_ISUID | stat.S_ISGID)))
            os.utime(file)  # or a later export or rsync from a sound copy would take it for the real thing
            destination.publish(folder, interim, name, self._overwrite)
            self._report.problems[position] = problem._replace(saved_as=Place(place.parent, name).path())

    def _publish(self, folder: int, interim: bytes, place: Place, inode: Inode, size: int) -> None:
        self._report.copied(
            inode.mode, size, destination.publish(folder, interim, place.name, self._overwrite)
        )
        if inode.nlink > 1:
            self._linked[inode.ino] = place

    def _furnish(self, file: int | str, place: Place, inode: Inode) -> None:
        if stat.S_IFMT(os.stat(file).st_mode) != stat.S_IFMT(inode.mode):
            raise refusal(errno.EINVAL)
        owned = destination.set_owner(file, inode)
        self._report.owners_not_kept += not owned
        for fault in destination.set_attributes(file, inode, self._tree.xattrs(inode.ino), owned):
            self._report.fail(place, fault)


def _filter(paths: Collection[tuple[bytes, ...]]) -> Callable[[Place], bool]:
    """Return a test for the places at, below or on the way to some paths. With no paths, all pass."""
    chosen = set(paths)
    ways = {path[:depth] for path in chosen for depth in range(len(path))}

    def is_wanted(place: Place) -> bool:
        names = tuple(place.names())
        return names in ways or any(names[:depth] in chosen for depth in range(len(names) + 1))

    return is_wanted if paths else lambda place: True


def _is_copy(old: os.stat_result, inode: Inode, folder: int, name: bytes) -> bool:
    if (stat.S_IFMT(old.st_mode), old.st_mtime_ns) != (stat.S_IFMT(inode.mode), inode.mtime):
        return False
    if stat.S_ISLNK(inode.mode):
        return os.readlink(name, dir_fd=folder) == inode.target
    return (old.st_size, old.st_rdev) == (inode.size, inode.rdev)


def _discard_quietly(folder: int, name: bytes) -> None:
    with contextlib.suppress(OSError):
        os.unlink(name, dir_fd=folder)
