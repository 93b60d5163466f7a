"""The backend for a folder. A test that records or fails I/O derives from it."""

from __future__ import annotations

import errno
import io
import os
import re
import resource
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ...codecs import Bytes
from .ownership import give_to_owner

_PACK_NAME = re.compile(r"(?!0{8})([0-9]{8}|[1-9][0-9]{8})\.pack")
_MOST_OPEN = 128  # packs, for reading and again for writing
DRAFT = -2  # not 0, which stands for no pack at all
"""In place of a pack's number: the file in which `replace` prepares a pack."""
MANIFEST = -1
"""In place of a pack's number: the manifest."""
_OTHER_NAMES = {DRAFT: "draft.tmp", MANIFEST: "manifest"}


def pack_name(number: int) -> str:
    return _OTHER_NAMES.get(number) or f"{number:08d}.pack"


class Folder:
    """A store's `packs` folder. `Backend` says what the methods promise."""

    def __init__(self, store: Path) -> None:
        self.store = store
        self._folder = store / "packs"
        # A file closes with its last reference, so dropping one never pulls it from under a reader.
        self._readers: dict[int, _File] = {}
        self._writers: dict[int, _File] = {}
        self._lock = threading.Lock()
        self._drafting = threading.Lock()
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most_open = _MOST_OPEN if descriptors < 0 else max(2, min(_MOST_OPEN, descriptors // 16))

    def numbers(self) -> list[int]:
        return sorted(int(m[1]) for name in os.listdir(self._folder) if (m := _PACK_NAME.fullmatch(name)))

    def exists(self, number: int) -> bool:
        return self._path(number).exists()

    def size(self, number: int) -> int:
        return self._path(number).stat().st_size

    def read(self, number: int, offset: int, length: int) -> bytes:
        file = self._readers.get(number) or self._open(self._readers, number, os.O_RDONLY)
        return os.pread(file.fileno(), length, offset)

    def with_ends_ready(self, numbers: Sequence[int]) -> Iterator[int]:
        return iter(numbers)

    def fetch_again(self, number: int, offset: int, length: int) -> bool:
        return False

    def evict(self, number: int) -> None:
        with _File(self._path(number), os.O_RDONLY) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def create(self, number: int) -> None:
        file = self._open(self._writers, number, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        give_to_owner(self.store, file.fileno())

    def write(self, number: int, offset: int, parts: Iterable[Bytes]) -> None:
        file = self._writer(number)
        _write_all(file.fileno(), offset, parts)

    def truncate(self, number: int, size: int) -> None:
        file = self._writer(number)
        os.ftruncate(file.fileno(), size)

    def start_sync(self, number: int, offset: int, length: int) -> None:
        file = self._writer(number)
        # On pages that are still dirty, this advice starts write-back and drops nothing.
        os.posix_fadvise(file.fileno(), offset, length, os.POSIX_FADV_DONTNEED)

    def sync(self, number: int) -> None:
        file = self._writers.get(number) or _File(self._path(number), os.O_RDONLY)
        os.fdatasync(file.fileno())
        if not os.fstat(file.fileno()).st_nlink:
            raise OSError(errno.EIO, f"{pack_name(number)} has been deleted")

    def sync_names(self) -> None:
        sync_path(self._folder)

    def finish(self, number: int) -> None:
        with self._lock:
            self._writers.pop(number, None)

    def rename(self, number: int, new_number: int) -> None:
        self._path(number).replace(self._path(new_number))
        self.forget(number)
        self.forget(new_number)

    def replace(self, number: int, parts: Iterable[Bytes]) -> None:
        with self._drafting:
            self.delete(DRAFT)  # a crash may have left one
            try:
                self.create(DRAFT)
                self.write(DRAFT, 0, parts)
                self.sync(DRAFT)
            except BaseException:
                self.delete(DRAFT)
                raise
            self.rename(DRAFT, number)
            self.sync_names()

    def delete(self, number: int) -> None:
        self._path(number).unlink(missing_ok=True)
        self.forget(number)

    def set_aside(self, number: int) -> None:
        set_aside(self.store, self._path(number))
        self.forget(number)

    def forget(self, number: int) -> None:
        with self._lock:
            self._readers.pop(number, None)
            self._writers.pop(number, None)

    def close_readers(self) -> None:
        with self._lock:
            self._readers.clear()

    def close(self) -> None:
        self.close_readers()
        self._writers.clear()

    def _path(self, number: int) -> Path:
        return self._folder / pack_name(number)

    def _writer(self, number: int) -> _File:
        return self._writers.get(number) or self._open(self._writers, number, os.O_RDWR)

    def _open(self, files: dict[int, _File], number: int, flags: int) -> _File:
        with self._lock:
            if len(files) >= self._most_open:
                del files[next(iter(files))]
            file = files[number] = _File(self._path(number), flags)
        return file


class _File(io.FileIO):
    def __init__(self, path: Path, flags: int) -> None:
        super().__init__(os.open(path, flags | os.O_CLOEXEC | (os.O_NOFOLLOW if flags else 0), 0o600))

    def __del__(self) -> None:
        self.close()


def _write_all(descriptor: int, offset: int, parts: Iterable[Bytes]) -> None:
    parts = list(parts)
    written = os.pwritev(descriptor, parts, offset)
    if written < sum(map(len, parts)):
        whole = memoryview(b"".join(parts))
        while written < len(whole):
            written += os.pwrite(descriptor, whole[written:], offset + written)


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_CLOEXEC)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path, store: Path) -> None:
    path.mkdir(mode=0o700, exist_ok=True)
    give_to_owner(store, path)


def set_aside(store: Path, path: Path) -> None:
    """Move one of a store's files into its `damaged` folder, under a name that is free."""
    folder = store / "damaged"
    make_folder(folder, store)
    sync_path(store)
    place, count = folder / path.name, 0
    while place.exists():
        count += 1
        place = folder / f"{path.name}.{count}"
    path.rename(place)
    sync_path(folder)
