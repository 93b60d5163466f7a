"""All pack I/O. Another backing, or a test that records or fails I/O, replaces this one class."""

from __future__ import annotations

import io
import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path

from ...codecs import Bytes

_PACK_NAME = re.compile(r"(?!0{8})([0-9]{8}|[1-9][0-9]{8})\.pack")
_OPEN_FILES = 128  # well under the usual limit of 1,024 descriptors
DRAFT = 0
"""In place of a pack's number: the file in which `replace` prepares a pack."""


def pack_name(number: int) -> str:
    return "draft.tmp" if number == DRAFT else f"{number:08d}.pack"


class Folder:
    """A store's `packs` folder. Nothing is durable before `sync`, and no name before `sync_names`."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._folder = store / "packs"
        # A file closes with its last reference, so dropping one never pulls it from under a reader.
        self._readers: dict[int, _File] = {}
        self._writers: dict[int, _File] = {}
        self._lock = threading.Lock()

    def numbers(self) -> list[int]:
        return sorted(int(m[1]) for name in os.listdir(self._folder) if (m := _PACK_NAME.fullmatch(name)))

    def size(self, number: int) -> int:
        return self._path(number).stat().st_size

    def read(self, number: int, offset: int, length: int) -> bytes:
        """Return up to `length` bytes: fewer only at the pack's end."""
        file = self._readers.get(number) or self._open_reader(number)
        return os.pread(file.fileno(), length, offset)

    def evict(self, number: int) -> None:
        """Drop a pack from the page cache, so that the next read shows what the disk really holds."""
        with _File(self._path(number), os.O_RDONLY) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def create(self, number: int) -> None:
        self._writers[number] = _File(self._path(number), os.O_RDWR | os.O_CREAT | os.O_EXCL)

    def write(self, number: int, offset: int, parts: Iterable[Bytes]) -> None:
        _write_all(self._writer(number).fileno(), offset, parts)

    def truncate(self, number: int, size: int) -> None:
        os.ftruncate(self._writer(number).fileno(), size)

    def start_sync(self, number: int, offset: int, length: int) -> None:
        """Start a range on its way to the disk, so that `sync` has less to wait for."""
        # On pages that are still dirty, this advice starts write-back and drops nothing.
        os.posix_fadvise(self._writer(number).fileno(), offset, length, os.POSIX_FADV_DONTNEED)

    def sync(self, number: int) -> None:
        file = self._writers.get(number) or _File(self._path(number), os.O_RDONLY)
        os.fdatasync(file.fileno())

    def sync_names(self) -> None:
        sync_path(self._folder)

    def finish(self, number: int) -> None:
        """Say that a pack will not be written again."""
        self._writers.pop(number, None)

    def rename(self, number: int, new_number: int) -> None:
        self._path(number).replace(self._path(new_number))
        self.forget(number)
        self.forget(new_number)

    def replace(self, number: int, parts: Iterable[Bytes]) -> None:
        """Put new content in a pack's place, atomically and durably."""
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
        """Move a pack that can't be read whole out of the way, keeping its bytes."""
        set_aside(self._store, self._path(number))
        self.forget(number)

    def forget(self, number: int) -> None:
        """Let go of a pack's file, so that its space returns once it is deleted."""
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
        if number not in self._writers:
            self._writers[number] = _File(self._path(number), os.O_RDWR)
        return self._writers[number]

    def _open_reader(self, number: int) -> _File:
        with self._lock:
            if len(self._readers) >= _OPEN_FILES:
                del self._readers[next(iter(self._readers))]
            file = self._readers[number] = _File(self._path(number), os.O_RDONLY)
        return file


class _File(io.FileIO):
    def __init__(self, path: Path, flags: int) -> None:
        super().__init__(os.open(path, flags | os.O_CLOEXEC, 0o600))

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


def set_aside(store: Path, path: Path) -> None:
    """Move one of a store's files into its `damaged` folder, under a name that is free."""
    folder = store / "damaged"
    folder.mkdir(mode=0o700, exist_ok=True)
    sync_path(store)
    place, count = folder / path.name, 0
    while place.exists():
        count += 1
        place = folder / f"{path.name}.{count}"
    path.rename(place)
    sync_path(folder)
