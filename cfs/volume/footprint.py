"""What files and folders take in a store, with what they share counted once."""

from __future__ import annotations

import itertools
import stat
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .. import codecs
from ..store.model import INCOMPLETE, NOWHERE, BlockRef, CodecShare, Inode
from ..store.store import Store
from .walk import Place, Walk

HOLE_NAME, LOST_NAME = "hole", "lost"


class Footprint:
    """Of some regular files, which may lie in several stores."""

    def __init__(self) -> None:
        self.files = 0
        self.logical_bytes = 0
        self._shares: dict[int, list[int]] = {}
        self._inos: dict[bytes, set[int]] = defaultdict(set)
        self._keys: set[int] = set()  # each store hashes with its own secret, so theirs differ

    @property
    def stored_bytes(self) -> int:
        return sum(stored for _, _, stored in self._shares.values())

    @property
    def codecs(self) -> dict[str, CodecShare]:
        return {codecs.name_of(codec): CodecShare(*share) for codec, share in sorted(self._shares.items())}

    def add_file(self, volume: bytes, inode: Inode) -> None:
        if inode.ino not in (inos := self._inos[volume]):
            inos.add(inode.ino)
            self.files += 1
            self.logical_bytes += inode.size

    def add_block(self, ref: BlockRef) -> None:
        if ref.pack != NOWHERE and ref.key not in self._keys:
            self._keys.add(ref.key)
            share = self._shares.setdefault(ref.codec, [0, 0, 0])
            share[:] = share[0] + 1, share[1] + ref.size, share[2] + ref.length


def measure(store: Store, top: Inode, depth: int, total: Footprint) -> Iterator[tuple[Place, Footprint]]:
    """Yield each file and folder down to `depth` below `top`, a folder after what it holds. Add all to `total`."""
    around = [total]
    for place, inode, leaving in Walk(store.tree(), top):
        if not inode or not (stat.S_ISDIR(inode.mode) or stat.S_ISREG(inode.mode) or not place.depth):
            continue
        is_listed = place.depth <= depth
        if is_listed and not leaving:
            around.append(Footprint())
        if stat.S_ISREG(inode.mode):
            for footprint in around:
                footprint.add_file(store.volume_id, inode)
            for block in store.tree().file_blocks(inode.ino):
                for footprint, ref in itertools.product(around, block.refs()):
                    footprint.add_block(ref)
        if is_listed and (leaving or not stat.S_ISDIR(inode.mode)):
            yield place, around.pop()


class Span(NamedTuple):
    """One block of a file, or a run with none. The field names are keys of `cfs du --map --json`."""

    offset: int
    logical_bytes: int
    stored_bytes: int
    codec: str


def block_map(store: Store, inode: Inode) -> Iterator[Span]:
    """Yield spans that cover a file from start to end."""
    gap, end = LOST_NAME if inode.mode & INCOMPLETE else HOLE_NAME, 0
    for block in store.tree().file_blocks(inode.ino):
        offset, refs = block.number * store.block_size, block.refs()
        if offset >= inode.size:
            break
        if offset > end:
            yield Span(end, offset - end, 0, gap)
        end = min(offset + store.block_size, inode.size)
        if not refs:
            yield Span(offset, end - offset, 0, gap)
        elif any(ref.pack == NOWHERE for ref in refs):
            yield Span(offset, end - offset, 0, LOST_NAME)
        else:
            yield Span(offset, end - offset, sum(ref.length for ref in refs), codecs.name_of(refs[0].codec))
    if end < inode.size:
        yield Span(end, inode.size - end, 0, gap)
