"""Folding: making one block of a block and its patches, which then cost no more room and no more reads."""

from __future__ import annotations

import contextlib
import threading

from ...errors import Damaged
from ..blocks.blocks import Blocks
from ..blocks.ingest import Incoming
from ..model import Patched
from .catalog import Catalog
from .contents import Contents, content_of, require_known
from .draft import DraftExtent, Part


class Folding:
    def __init__(self, catalog: Catalog, contents: Contents, blocks: Blocks, lock: threading.RLock) -> None:
        self._catalog = catalog
        self._contents = contents
        self._blocks = blocks
        self._lock = lock

    def next_wanted(self) -> tuple[int, int] | None:
        """Take the next (inode, block number) off the list of those that have enough patches."""
        with self._lock:
            wanted = next(iter(self._contents.to_fold), None)
            if wanted:
                del self._contents.to_fold[wanted]
            return wanted

    def fold(self, ino: int, number: int) -> None:
        """Fold a block's patches, unless it is damaged or gone. It decodes, so call it without the lock."""
        with contextlib.suppress(Damaged, FileNotFoundError):
            with self._lock:
                inode, old = self._catalog.inode(ino), self._catalog.extent(ino, number)
                content, size = content_of(old), self._contents.share_of(inode, number)
            if not isinstance(content, Patched):
                return
            require_known(inode, content.base)
            data = self._blocks.get_patched(content, size)
            with self._lock:
                inode = self._catalog.inode(ino)
                later = _patches_since(old, self._catalog.extent(ino, number))
                if later is not None and size <= self._contents.share_of(inode, number):
                    block = self._contents.new_block(inode, data)
                    self._catalog.set_extent(ino, number, Patched(block, later) if later else block)


def _patches_since(old: DraftExtent, new: DraftExtent) -> tuple[tuple[int, int, Part], ...] | None:
    """Return the patches that make `new` of `old`, or None if it has changed in another way."""
    if not (isinstance(old, Patched) and isinstance(new, Patched)):
        return None
    count = len(old.patches)
    is_same = old.map(_settled) == Patched(new.base, new.patches[:count]).map(_settled)
    return new.patches[count:] if is_same else None


def _settled(part: Part) -> Part:
    return part.key if isinstance(part, Incoming) and part.data is None else part
