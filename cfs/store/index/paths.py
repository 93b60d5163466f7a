"""From an inode back to its path, for reports and policy rules."""

from __future__ import annotations

import posixpath

from ..model import ROOT, SNAPSHOTS
from .tree import Tree

_KEPT_NAMES = 1_000_000


class Paths:
    """It caches what it reads, so it should serve one task and then be dropped."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._directories: dict[int, dict[int, bytes]] = {}
        self._kept_names = 0
        self._has_searched = False

    def chain(self, ino: int) -> list[tuple[int, bytes]]:
        """Return (inode, name) from an inode up to a child of its root. One with no name is `#` and its number."""
        steps: dict[int, bytes] = {}
        while ino % SNAPSHOTS != ROOT and ino not in steps:
            inode = self._tree.inode(ino)
            parent = inode.parent if inode else ROOT
            name = self._names_in(parent).get(ino)
            if name is None and inode and inode.nlink and ino < SNAPSHOTS:
                parent, name = self._find_stray(ino)
            steps[ino] = name or b"#%d" % ino
            ino = parent if name else ROOT
        return list(steps.items())

    def of(self, ino: int) -> bytes:
        """Return one of an inode's paths from the volume's root, with no leading slash."""
        return posixpath.join(b"", *(name for _, name in reversed(self.chain(ino))))

    def _names_in(self, parent: int) -> dict[int, bytes]:
        if parent not in self._directories:
            if self._kept_names > _KEPT_NAMES:
                self._directories, self._kept_names = {}, 0
            self._directories[parent] = {ino: name for name, ino in self._tree.children(parent).items()}
            self._kept_names += 1 + len(self._directories[parent])
        return self._directories[parent]

    def _find_stray(self, ino: int) -> tuple[int, bytes | None]:
        """Return a link outside the directory that its inode recalls. One search serves later tasks too."""
        tree = self._tree
        link = tree.strays.get(ino)
        if not self._has_searched and not (link and tree.child(*link) == ino):
            recalled = {inode.ino: inode.parent for inode in tree.all_inodes()}
            names = tree.all_names()
            tree.strays = {one: (parent, name) for parent, name, one in names if recalled.get(one) != parent}
            self._has_searched, link = True, tree.strays.get(ino)
        return link or (ROOT, None)
