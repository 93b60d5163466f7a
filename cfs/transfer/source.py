"""Reading a tree outside any store, leaving no trace on it."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from .. import buckets, mounts
from ..errors import CfsError
from ..store.store import StrPath
from ..text import printable
from ..volume.walk import Place
from .descent import FOLDER, Descent, closing, identity, pinned

_READ = 1 << 20


class Unreadable(Exception):
    """A fault of the source, which costs one file. One of the store ends the import, and is an OSError."""


class Entry(NamedTuple):
    place: Place
    status: os.stat_result
    folder: int
    """Until the walk goes on, a descriptor of the folder that holds it; for a folder, of itself."""
    leaving: bool = False
    """A folder comes before what it holds, and again after."""


def require_folder(name: StrPath) -> Path:
    """Return the real path of a folder that can be read."""
    buckets.require_local(name, "the folder to read")
    path = mounts.resolve(name)
    if not stat.S_ISDIR(os.stat(name).st_mode):
        raise CfsError(f"{printable(name)} is not a folder; give the folder that holds it")
    os.close(os.open(path, FOLDER))
    return path


@contextlib.contextmanager
def reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unreadable(error.strerror) from None


def open_quietly(name: bytes | Path, flags: int, folder: int | None) -> int:
    """Open a file so that reading leaves its access time, which only its owner and root may ask."""
    try:
        return os.open(name, flags | os.O_NOATIME, dir_fd=folder)
    except PermissionError:
        return os.open(name, flags, dir_fd=folder)


def open_file(folder: int, name: bytes) -> int:
    # It may have become a FIFO or a terminal since it was listed.
    return open_quietly(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY, folder)


def xattrs(file: int | str) -> dict[bytes, bytes]:
    try:
        return {os.fsencode(name): os.getxattr(file, name) for name in os.listxattr(file)}
    except OSError as error:
        if error.errno == errno.EOPNOTSUPP:
            return {}
        raise Unreadable(error.strerror) from None


def special(entry: Entry) -> tuple[bytes, dict[bytes, bytes]]:
    """Return the target, if it is a symlink, and the xattrs of what is neither a file nor a folder."""
    with reading(), pinned(entry.folder, entry.place.name) as path:
        is_link = stat.S_ISLNK(entry.status.st_mode)
        return os.readlink(entry.place.name, dir_fd=entry.folder) if is_link else b"", xattrs(path)


def is_sparse(status: os.stat_result) -> bool:
    return status.st_blocks * 512 < status.st_size


def data_ranges(file: int, status: os.stat_result, block_size: int, start: int = 0) -> Iterator[range]:
    """Yield the parts of a file from `start` on that may hold data, widened to whole blocks."""
    size = status.st_size
    while start < size:
        end = size
        if size > block_size and is_sparse(status):
            try:
                data = os.lseek(file, start, os.SEEK_DATA)
                hole = os.lseek(file, data, os.SEEK_HOLE)
                start, end = data - data % block_size, min(size, max(data + 1, hole + -hole % block_size))
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return
                # Otherwise its filesystem can't tell, and all of it is read.
        yield range(start, end)
        start = max(start, end)


def chunks(file: int, status: os.stat_result, block_size: int, start: int = 0) -> Iterator[tuple[int, bytes]]:
    """Yield a file's data with its offsets, several blocks at a time."""
    step = max(_READ, block_size)
    for part in data_ranges(file, status, block_size, start):
        offset = part.start
        while offset < part.stop:
            with reading():
                data = os.pread(file, min(step, part.stop - offset), offset)
            if not data:
                raise Unreadable("it is shorter than it was a moment ago")
            yield offset, data
            offset += len(data)


class Walk:
    """Goes through a folder in the order of names, crossing mount points and following no symlink."""

    def __init__(
        self,
        top: Path,
        fail: Callable[[Place, str], None] = lambda place, cause: None,
        left_out: Collection[tuple[int, int]] = (),
        is_excluded: Callable[[Place], bool] = lambda place: False,
    ) -> None:
        """`left_out` holds the identities of folders to pass over. What `is_excluded` is not even looked at."""
        self._is_excluded = is_excluded
        self._top = top
        self._fail = fail
        self._left_out = left_out
        self._descent = Descent()
        self._open: list[tuple[Place, os.stat_result, list[bytes]]] = []

    def __iter__(self) -> Iterator[Entry]:
        with contextlib.closing(self._descent):
            yield self._enter(Place(), open_quietly(self._top, FOLDER, None))
            while self._open:
                place, status, names = self._open[-1]
                if not names:
                    yield Entry(place, status, self._descent.here, leaving=True)
                    self.skip()
                elif entry := self._look_at(Place(place, names.pop())):
                    yield entry

    def skip(self) -> None:
        """Pass over what the folder that was just entered holds, and its second coming."""
        self._open.pop()
        os.close(self._descent.leave())

    def _look_at(self, place: Place) -> Entry | None:
        here = self._descent.here
        if self._is_excluded(place):
            return None
        try:
            status = os.lstat(place.name, dir_fd=here)
            if not stat.S_ISDIR(status.st_mode):
                return Entry(place, status, here)
            if identity(status) not in self._left_out:
                return self._enter(place, open_quietly(place.name, FOLDER, here))
        except OSError as error:
            self._fail(place, str(error.strerror))
        return None

    def _enter(self, place: Place, folder: int) -> Entry:
        with closing(folder):
            status = os.fstat(folder)
            names = sorted(map(os.fsencode, os.listdir(folder)), reverse=True)
            self._descent.enter(os.dup(folder))
        self._open.append((place, status, names))
        return Entry(place, status, self._descent.here)
