"""A file of a volume as a raw Python stream, for the public API."""

from __future__ import annotations

import errno
import io
import operator
import os
from typing import Any

from .codecs import Bytes
from .errors import Damaged, refusal
from .volume import Volume

_STEP = 4 << 20  # the most that one call moves, so that a huge one stays within the volume's memory bounds


class RawFile(io.RawIOBase):
    _is_held = False

    def __init__(self, volume: Volume, ino: int, name: str | bytes, mode: str) -> None:
        """`mode` is as the built-in `open` takes it. Making and emptying the file are the caller's to do."""
        self._volume = volume
        self._ino = ino
        self.name = name
        self.mode = mode
        self._reads = "r" in mode or "+" in mode
        self._writes = "r" not in mode or "+" in mode
        self._position = self._size() if "a" in mode else 0
        volume.handles.open(ino, self._writes)
        self._is_held = True

    def readable(self) -> bool:
        return self._reads

    def writable(self) -> bool:
        return self._writes

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence not in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END):
            raise refusal(errno.EINVAL)
        base = self._size() if whence == os.SEEK_END else self._position if whence else 0
        if base + operator.index(offset) < 0:
            raise refusal(errno.EINVAL)
        self._position = base + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        block_size = self._volume.store.block_size
        try:
            data = self._read(min(len(view), _STEP))
        except Damaged:
            # A buffer may have run ahead into damage that its reader never asks for.
            data = self._read(min(len(view), block_size - self._position % block_size))
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._read(_STEP), b""))

    def write(self, data: Any) -> int:
        piece = bytes(memoryview(data).cast("B")[:_STEP])  # a copy: the volume keeps it, and `data` is reused
        if "a" in self.mode:
            self._position = self._size()
        self._volume.data.write(self._ino, self._position, piece)
        self._position += len(piece)
        return len(piece)

    def truncate(self, size: int | None = None) -> int:
        if not self._writes:
            raise io.UnsupportedOperation("truncate")
        size = self._position if size is None else operator.index(size)
        return self._volume.attributes.set(self._ino, size=size).size

    def close(self) -> None:
        if self._is_held:
            self._is_held = False
            self._volume.handles.release(self._ino, self._writes)
        super().close()

    def _size(self) -> int:
        self._volume.store.refresh()
        return self._volume.attributes.get(self._ino).size

    def _read(self, size: int) -> Bytes:
        volume = self._volume
        while True:
            seq = volume.store.refresh()
            data = volume.data.read(self._ino, self._position, size)
            # A commit of another process between two look-ups could pair an old size with new blocks.
            if not seq or volume.store.facts().seq == seq:
                self._position += len(data)
                return data
