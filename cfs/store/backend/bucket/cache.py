"""The cache on the disk: pieces of objects that were fetched, and whole packs that were uploaded from here.

Several processes share it. An object never changes, so nothing in it is ever out of date.
"""

from __future__ import annotations

import contextlib
import os
import threading
from pathlib import Path

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ....codecs import Bytes
from ..ownership import give_to_owner

PIECE = 256 << 10
_CHECKSUM_SIZE = 8
_PIECES_IN_MEMORY = 32  # many small files lie in one
_STEPS = 16  # it is trimmed each time that it has grown by this part of its capacity


class DiskCache:
    """The packs in `unsent` count against its size, and are never dropped."""

    def __init__(self, folder: Path, unsent: Path, size: int) -> None:
        self._folder = folder
        self._unsent = unsent
        self._recent: dict[str, memoryview] = {}
        self._lock = threading.Lock()
        self._trimming = threading.Lock()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        give_to_owner(folder.parent, folder)
        disk = os.statvfs(folder)
        free = disk.f_bavail * disk.f_frsize
        if disk.f_blocks and free < 2 * size:
            size = min(size, (free + self.used()) // 2)
        self.capacity = max(size, 4 * PIECE)
        self._room = 0
        """Until the next trim."""

    def used(self) -> int:
        return sum(size for folder in (self._folder, self._unsent) for _, size, _ in _files(folder))

    def read_whole(self, name: str, offset: int, length: int) -> bytes | None:
        """Return a range of a pack, if all of the pack is here."""
        try:
            descriptor = os.open(self._path(name), os.O_RDONLY | os.O_CLOEXEC)
        except OSError:
            return None
        try:
            data = os.pread(descriptor, length, offset)
            os.utime(descriptor)
        except OSError:
            return None
        finally:
            os.close(descriptor)
        return data if len(data) == length else None

    def has(self, name: str, piece: int | None = None) -> bool:
        return os.path.exists(self._path(name, piece))

    def get(self, name: str, piece: int) -> memoryview | None:
        """Pieces are never synced, so each has a checksum: a power cut must not look like damage in the bucket."""
        path = self._path(name, piece)
        if found := self._recent.get(path):
            return found
        try:
            with open(path, "rb", buffering=0) as file:
                data = memoryview(file.read(PIECE + _CHECKSUM_SIZE))
                os.utime(file.fileno())
        except OSError:
            return None
        found = data[_CHECKSUM_SIZE:]
        if _checksum(path, found) != data[:_CHECKSUM_SIZE]:
            return None
        with self._lock:
            self._recent[path] = found
            if len(self._recent) > _PIECES_IN_MEMORY:
                del self._recent[next(iter(self._recent))]
        return found

    def put(self, name: str, piece: int, data: Bytes) -> None:
        """On a full or failing disk, the piece is not kept."""
        path = self._path(name, piece)
        self.make_room(len(data))
        with self._lock:
            self._recent.pop(path, None)
        with contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_CLOEXEC, 0o600)
            try:
                give_to_owner(self._folder, descriptor)
                os.writev(descriptor, [_checksum(path, data), data])
            finally:
                os.close(descriptor)

    def take(self, name: str, pack: Path) -> None:
        """Move a pack here from `unsent`."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        pack.rename(self._path(name))

    def drop_whole(self, name: str) -> None:
        _remove(self._path(name))

    def drop(self, name: str, size: int) -> None:
        self.drop_whole(name)
        for piece in range(-(-size // PIECE)):
            _remove(self._path(name, piece))
        with self._lock:
            self._recent.clear()

    def make_room(self, size: int) -> None:
        """Take note of `size` new bytes, here or in `unsent`, and drop what was used longest ago if need be."""
        self._room -= size
        if self._room >= 0:
            return
        with self._trimming:
            if self._room >= 0:
                return
            step, files = self.capacity // _STEPS, sorted(_files(self._folder))
            # Two steps: another process may be filling it too.
            excess = (
                sum(file[1] for file in (*files, *_files(self._unsent))) + size + 2 * step - self.capacity
            )
            for _, length, path in files:
                if excess <= 0:
                    break
                _remove(path)
                excess -= length
            self._room = step

    def _path(self, name: str, piece: int | None = None) -> str:
        return f"{self._folder}/{name.rpartition('/')[2]}" + ("" if piece is None else f".{piece}")


def _checksum(path: str, data: Bytes) -> bytes:
    return xxh3_64_digest(data, xxh3_64_intdigest(path.rpartition("/")[2].encode()))


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _files(folder: Path) -> list[tuple[float, int, str]]:
    """Return when each file was last used, what it takes, and its path."""
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(FileNotFoundError):
                seen = entry.stat(follow_symlinks=False)
                found.append((seen.st_mtime, max(seen.st_size, seen.st_blocks * 512), entry.path))
    return found
