"""A fair sample of the blocks that a tree would be cut into, in one walk and bounded memory."""

from __future__ import annotations

import contextlib
import heapq
import os
import random
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..store.walk import Place
from . import source
from .descent import FOLDER, closing


class Pick(NamedTuple):
    place: Place
    offset: int
    size: int


def read_pick(top: Path, pick: Pick, most: int) -> bytes:
    """Return the start of a block, or nothing if it can't be read."""
    *folders, name = pick.place.names()
    with contextlib.suppress(OSError), closing(os.open(top, FOLDER)) as folder:
        for step in folders:
            with closing(os.open(step, FOLDER, dir_fd=folder)) as inner:
                os.dup2(inner, folder, inheritable=False)
        with closing(source.open_file(folder, name)) as file:
            return os.pread(file, min(most, pick.size), pick.offset)
    return b""


def data_ranges(entry: source.Entry, block_size: int) -> list[range]:
    """Return the parts of an entry that would be stored. Only a large file with holes has to be opened."""
    status = entry.status
    if not stat.S_ISREG(status.st_mode) or not status.st_size:
        return []
    if status.st_size > block_size and source.is_sparse(status):
        with contextlib.suppress(OSError), closing(source.open_file(entry.folder, entry.place.name)) as file:
            return list(source.data_ranges(file, status, block_size))
        return []
    return [range(status.st_size)]


class Reservoir:
    """Keeps the blocks that draw the lowest numbers. Each has the same chance, whatever its size."""

    def __init__(self, most: int, block_size: int) -> None:
        self._most = most
        self._block_size = block_size
        self._random = random.Random(0)
        self._heap: list[tuple[float, int, Pick]] = []
        self.blocks = 0

    def offer(self, place: Place, part: range) -> None:
        for offset in part[:: self._block_size]:
            self.blocks += 1
            draw = -self._random.random()
            if len(self._heap) < self._most or draw > self._heap[0][0]:
                item = draw, self.blocks, Pick(place, offset, min(self._block_size, part.stop - offset))
                (heapq.heappush if len(self._heap) < self._most else heapq.heapreplace)(self._heap, item)

    def __iter__(self) -> Iterator[Pick]:
        """Yield them in random order, so that the first few are a fair sample too."""
        return (pick for _, _, pick in sorted(self._heap, reverse=True))
