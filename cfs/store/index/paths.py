"""From an inode back to its path, for reports and policy rules."""

from __future__ import annotations

import functools
import posixpath

from ..model import ROOT
from . import Index


class Paths:
    """It caches what it reads, so it should serve one task and then be dropped."""

    def __init__(self, index: Index) -> None:
        self._tree = index.tree
        self._names_in = functools.lru_cache(256)(self._read_names)

    def chain(self, ino: int) -> list[tuple[int, bytes]]:
        """Return (inode, name) from an inode up to the root's child. One with no name is `#` and its number."""
        steps: dict[int, bytes] = {}
        while ino != ROOT and ino not in steps:
            inode = self._tree.inode(ino)
            parent = inode.parent if inode else ROOT
            name = self._names_in(parent).get(ino)
            if name is None and inode and inode.nlink:
                # The link that `parent` recalls is gone, and only a search finds another.
                parent, name, _ = next(iter(self._tree.names_of([ino])), (ROOT, None, ino))
            steps[ino] = name or b"#%d" % ino
            ino = parent if name else ROOT
        return list(steps.items())

    def of(self, ino: int) -> bytes:
        """Return one of an inode's paths from the volume's root, with no leading slash."""
        return posixpath.join(b"", *(name for _, name in reversed(self.chain(ino))))

    def _read_names(self, parent: int) -> dict[int, bytes]:
        return {ino: name for name, ino in self._tree.children(parent).items()}
