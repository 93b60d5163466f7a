"""What a tree holds: counted while there is time, and from a random sample of what is left after that."""

from __future__ import annotations

import contextlib
import os
import random
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..volume.walk import Place
from . import source
from .descent import FOLDER, closing, identity, reach

SECONDS = 3.0
_LATE_FOLDERS = 300  # looked at on each level once time is up
_LATE_FILES = 20_000  # shared among a level's folders


class Part(NamedTuple):
    """A stretch of a file that would be stored."""

    place: Place
    start: int
    stop: int
    weight: float
    """How many such it stands for."""


class Survey:
    """The totals are exact if `is_complete`, and otherwise unbiased."""

    def __init__(
        self, top: Path, block_size: int, seconds: float = SECONDS, pace: Callable[[], object] = lambda: None
    ) -> None:
        """`pace` is called for each folder, and may raise."""
        self.top = top
        self.block_size = block_size
        self.is_complete = True
        self.unreadable = 0
        self.files = self.folders = self.names = self.inodes = self.text_bytes = self.logical_bytes = 0.0
        self.parts: list[Part] = []
        self._random = random.Random(0)
        self._linked: set[tuple[int, int]] = set()
        self._deadline = time.monotonic() + seconds
        with closing(source.open_quietly(top, FOLDER, None)) as self._top:
            level = [(Place(), 1.0)]
            while level:
                level = self._read_level(level, pace)

    @contextlib.contextmanager
    def opened(self, place: Place) -> Iterator[int]:
        with (
            closing(os.open(self.top, FOLDER | os.O_PATH)) as top,
            reach(top, place.names()[:-1]) as folder,
        ):
            file = source.open_file(folder, place.name)
        with closing(file):
            yield file

    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def _read_level(
        self, level: list[tuple[Place, float]], pace: Callable[[], object]
    ) -> list[tuple[Place, float]]:
        below: list[tuple[Place, float]] = []
        self._random.shuffle(level)
        most_files = 0
        while level:
            pace()
            if not most_files and self._is_late():
                level = self._thinned(level)
                most_files = _LATE_FILES // len(level)
            place, weight = level.pop()
            try:
                with reach(self._top, place.names()) as found:
                    folder = source.open_quietly(b".", FOLDER, found)
                with closing(folder):
                    below += self._read_folder(folder, place, weight, most_files or _LATE_FILES)
            except OSError:
                self.unreadable += 1
        return below

    def _thinned(self, level: list[tuple[Place, float]]) -> list[tuple[Place, float]]:
        """Keep a few folders, and let them stand for the others."""
        share = sum(weight for _, weight in level) / _LATE_FOLDERS
        kept, credit = [], self._random.random()
        for place, weight in level:
            credit += min(1.0, weight / share)
            if credit >= 1:
                credit -= 1
                kept.append((place, max(weight, share)))
        self.is_complete &= len(kept) == len(level)
        return kept

    def _read_folder(self, folder: int, place: Place, weight: float, most: int) -> list[tuple[Place, float]]:
        folders: list[bytes] = []
        others: list[bytes] = []
        with os.scandir(folder) as entries:
            for entry in entries:
                name = os.fsencode(entry.name)
                (folders if entry.is_dir(follow_symlinks=False) else others).append(name)
                self.text_bytes += weight * len(name)
        self.folders += weight * len(folders)
        self.inodes += weight * len(folders)
        self.names += weight * (len(folders) + len(others))
        others.sort()  # so that the same tree gives the same answer on any filesystem
        each = weight
        while others:
            if len(others) > most and self._is_late():
                each *= len(others) / most
                others = self._random.sample(others, most)
                self.is_complete = False
            try:
                self._read_file(folder, Place(place, others.pop()), each)
            except OSError:
                self.unreadable += 1
        return [(Place(place, name), weight) for name in sorted(folders)]

    def _read_file(self, folder: int, place: Place, weight: float) -> None:
        status = os.lstat(place.name, dir_fd=folder)
        if status.st_nlink > 1:
            if identity(status) in self._linked:
                return
            self._linked.add(identity(status))
        self.inodes += weight
        if not stat.S_ISREG(status.st_mode):
            self.text_bytes += weight * status.st_size
            return
        self.files += weight
        self.logical_bytes += weight * status.st_size
        if status.st_size > self.block_size and source.is_sparse(status):
            with closing(source.open_file(folder, place.name)) as file:
                ranges = source.data_ranges(file, status, self.block_size)
                self.parts += (Part(place, part.start, part.stop, weight) for part in ranges if part)
        elif status.st_size:
            self.parts.append(Part(place, 0, status.st_size, weight))
