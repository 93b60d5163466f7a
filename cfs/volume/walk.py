"""Walking a volume's tree, however deep it is and whatever a damaged or hostile store has made of it."""

from __future__ import annotations

import stat
from collections.abc import Iterator
from typing import NamedTuple

from ..store.model import Inode
from ..store.store import Tree


class Place:
    """A path from the top of a walk. It shares its parent's, so a deep tree costs no more than a wide one."""

    __slots__ = ("depth", "name", "parent")

    def __init__(self, parent: Place | None = None, name: bytes = b"") -> None:
        self.parent = parent
        self.name = name
        self.depth: int = parent.depth + 1 if parent else 0

    def names(self) -> list[bytes]:
        names, place = [], self
        while place.parent:
            names.append(place.name)
            place = place.parent
        return names[::-1]

    def path(self) -> bytes:
        return b"/".join(self.names()) if self.parent else b"."


class Visit(NamedTuple):
    place: Place
    inode: Inode | None
    """None where a name leads nowhere, or to a folder that has been visited."""
    leaving: bool = False
    """A folder is visited before what it holds, and again after."""


class Walk:
    """Visits in the order of names, starting with `top`."""

    def __init__(self, tree: Tree, top: Inode) -> None:
        self._tree = tree
        self._top = top
        self._open: list[tuple[Visit, list[tuple[bytes, int]]]] = []
        self._seen: set[int] = set()

    def __iter__(self) -> Iterator[Visit]:
        yield self._arrive(Place(), self._top)
        while self._open:
            folder, children = self._open[-1]
            if children:
                name, ino = children.pop()
                inode = None if ino in self._seen else self._tree.inode(ino)
                yield self._arrive(Place(folder.place, name), inode)
            else:
                self._open.pop()
                yield folder._replace(leaving=True)

    def skip(self) -> None:
        """Pass over the folder that was just entered, with no visit on leaving it."""
        self._open.pop()

    def _arrive(self, place: Place, inode: Inode | None) -> Visit:
        visit = Visit(place, inode)
        if inode and stat.S_ISDIR(inode.mode):
            self._seen.add(inode.ino)
            self._open.append((visit, sorted(self._tree.children(inode.ino).items(), reverse=True)))
        return visit
