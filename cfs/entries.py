"""What `Filesystem.scandir` and `Filesystem.walk` yield."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import Any


class DirEntry:
    """As `os.DirEntry`. It is no path object, since `path` leads into the volume."""

    def __init__(
        self, name: Any, path: Any, ino: int, mode: int, stat: Callable[..., os.stat_result]
    ) -> None:
        self.name = name
        self.path = path
        self._ino = ino
        self._mode = mode
        self._stat = stat

    def __repr__(self) -> str:
        return f"<DirEntry {self.name!r}>"

    def inode(self) -> int:
        return self._ino

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return self._stat(self.path, follow_symlinks=follow_symlinks)

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISDIR(self._kind(follow_symlinks))

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISREG(self._kind(follow_symlinks))

    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self._mode)

    def _kind(self, follow: bool) -> int:
        try:
            return self.stat().st_mode if follow and self.is_symlink() else self._mode
        except OSError:
            return 0


class Entries(Iterator[DirEntry]):
    """As what `os.scandir` returns: an iterator that may be used in a `with` statement."""

    def __init__(self, entries: Iterable[DirEntry]) -> None:
        self._entries = iter(entries)

    def __next__(self) -> DirEntry:
        return next(self._entries)

    def __enter__(self) -> Entries:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries = iter(())


Step = tuple[Any, list[Any], list[Any]]


def walk(
    scandir: Callable[[Any], Entries],
    top: str | bytes,
    topdown: bool,
    onerror: Callable[[OSError], object] | None,
    followlinks: bool,
) -> Iterator[Step]:
    """As `os.walk`, with no limit on depth."""
    waiting: list[Any] = [top]
    while waiting:
        folder = waiting.pop()
        if isinstance(folder, tuple):
            yield folder
            continue
        try:
            entries = list(scandir(folder))
        except OSError as error:
            if onerror:
                onerror(error)
            continue
        step: Step = folder, [], []
        for entry in entries:
            step[1 if entry.is_dir() else 2].append(entry.name)
        if topdown:
            yield step
        else:
            waiting.append(step)
        links = set() if followlinks else {entry.name for entry in entries if entry.is_symlink()}
        waiting += [os.path.join(folder, name) for name in reversed(step[1]) if name not in links]
