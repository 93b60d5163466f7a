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
        self._strays: dict[int, tuple[int, bytes]] | None = None

    def chain(self, ino: int) -> list[tuple[int, bytes]]:
        """Return (inode, name) from an inode up to a child of its root. One with no name is `#` and its number."""
        steps: dict[int, bytes] = {}
        while ino % SNAPSHOTS != ROOT and ino not in steps:
            inode = self._tree.inode(ino)
            parent = inode.parent if inode else ROOT
            name = self._names_in(parent).get(ino)
            if name is None and inode and inode.nlink and ino < SNAPSHOTS:
                parent, name = self._find_strays().get(ino, (ROOT, None))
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

    def _find_strays(self) -> dict[int, tuple[int, bytes]]:
        """Return the links that lie outside the directory that their inode recalls. One search finds them all."""
        if self._strays is None:
            recalled = {inode.ino: inode.parent for inode in self._tree.all_inodes()}
            names = self._tree.all_names()
            self._strays = {ino: (parent, name) for parent, name, ino in names if recalled.get(ino) != parent}
        return self._strays
