"""A way down through folders by descriptor: no symlink leads it astray, and no tree is too deep for it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator

from ..errors import CfsError

FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_HELD = 16  # descriptors; the folders above them are found again through `..`


def identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


@contextlib.contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def pinned(folder: int, name: bytes) -> Iterator[str]:
    """Give a path that leads to what a name is now, and no further if that is a symlink. Nothing is opened."""
    with closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder)) as descriptor:
        yield f"/proc/self/fd/{descriptor}"


@contextlib.contextmanager
def reach(top: int, names: Iterable[bytes]) -> Iterator[int]:
    """Give a descriptor, good for finding names in it, of a folder below `top`."""
    with closing(os.dup(top)) as folder:
        for name in names:
            with closing(os.open(name, FOLDER | os.O_PATH, dir_fd=folder)) as inner:
                os.dup2(inner, folder, inheritable=False)
        yield folder


class Descent:
    def __init__(self) -> None:
        self._held: list[int] = []
        self._above: list[tuple[int, int]] = []

    @property
    def here(self) -> int:
        return self._held[-1]

    def enter(self, folder: int) -> None:
        """Take over the descriptor of a folder that lies in the current one."""
        self._held.append(folder)
        if len(self._held) > _HELD:
            with closing(self._held.pop(0)) as oldest:
                self._above.append(identity(os.fstat(oldest)))

    def leave(self) -> int:
        """Go up, and hand over the descriptor of the folder that was left."""
        if len(self._held) == 1 and self._above:
            self._held.insert(0, os.open("..", FOLDER, dir_fd=self.here))
            if identity(os.fstat(self._held[0])) != self._above.pop():
                raise CfsError("a folder was moved while it was being copied; run the command again")
        return self._held.pop()

    def close(self) -> None:
        while self._held:
            os.close(self._held.pop())
