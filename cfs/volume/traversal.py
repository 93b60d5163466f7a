"""Noticing a reader that goes from file to file, as tar and grep do, and decoding the next files before it comes.

It serves only slow codecs: a fast one decodes a file in less time than handing that to a thread takes.
"""

from __future__ import annotations

import contextlib
import itertools
import stat
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from .. import waiting
from ..machine import cores
from ..store.model import BlockRef, Inode
from ..store.store import Store
from .cache import BlockCache

_WINDOW = 4 << 20
_LEAD = 8  # bytes that may be decoded ahead for each that the reader has gone through
_LEAST_WEIGHT = 4096  # of a file or folder, so that the window also bounds how many are looked at
_LARGEST_FOLDER = 20_000  # entries; a larger one takes too long to list for a guess
_DEEPEST = 64

Entry = tuple[int, bytes, int]
"""As `Tree.entries` has them: a position in the listing, a name and an inode number."""
_ORDERS: tuple[Callable[[Entry], int | bytes], ...] = (
    lambda entry: entry[1],
    lambda entry: entry[0],
    lambda entry: entry[2],
)
_PROOFS = 4  # files that came just as foretold
_MOST_MISSES = 64  # between two guesses
_NEAR = 8  # entries that a reader may skip, and still be taken to follow an order


class Traversal:
    def __init__(self, store: Store, cache: BlockCache, cache_size: int) -> None:
        self._store = store
        self._cache = cache
        self._window = min(_WINDOW, cache_size // 4)
        self._pool = ThreadPoolExecutor(cores(), "files", waiting.be_brief)
        self._lock = threading.Lock()
        self._last: Inode | None = None
        self._gone_through = 0
        self._ahead: OrderedDict[int, int] = OrderedDict()
        """By inode, in order, the weight of each file that has been started and not yet read."""
        self._weight = 0
        self._blocks: Iterator[tuple[int, BlockRef | None]] = iter(())
        self._walking = threading.Lock()
        self._order = _ORDERS[0]
        self._proofs = self._misses = 0
        self._threads = 0

    def note(self, inode: Inode) -> None:
        """Take note that the start of a file in a slow codec is being read."""
        with self._lock:
            last, self._last = self._last, inode
            if not last or last.ino == inode.ino:
                return
            # Until the order has proved itself, a skip more likely shows that it is the wrong one.
            is_next = inode.ino == next(iter(self._ahead), None)
            if is_next or (inode.ino in self._ahead and self._proofs >= _PROOFS):
                self._proofs, self._misses = self._proofs + is_next, 0
                while inode.ino in self._ahead:
                    self._weight -= self._ahead.popitem(last=False)[1]
                self._gone_through += max(last.size, _LEAST_WEIGHT)
            else:
                is_sibling = last.parent == inode.parent
                self._gone_through = self._gone_through // 2 + is_sibling * max(last.size, _LEAST_WEIGHT)
                self._ahead, self._weight = OrderedDict(), 0
                # A guess costs a listing, so a reader that follows no order is looked at less and less often.
                self._misses += 1
                is_due = (
                    self._misses <= _PROOFS
                    or self._misses.bit_count() == 1
                    or not self._misses % _MOST_MISSES
                )
                self._blocks = self._blocks_from(inode, last.ino) if is_due else iter(())
                if not is_due:
                    return
            while self._threads < cores() and self._has_room():
                self._threads += 1
                self._pool.submit(self._decode_ahead)

    def close(self) -> None:
        with self._lock:
            self._window = 0
        self._pool.shutdown()

    def _has_room(self) -> bool:
        is_going = self._gone_through >= _LEAST_WEIGHT
        return is_going and self._weight < min(self._window, _LEAD * self._gone_through)

    def _decode_ahead(self) -> None:
        while True:
            with self._walking:
                blocks, found = self._blocks, None
                with contextlib.suppress(OSError):  # it is only a guess
                    found = next(blocks, None)
                with self._lock:
                    is_current = blocks is self._blocks
                    if found and is_current:
                        weight = max(found[1].size if found[1] else 0, _LEAST_WEIGHT)
                        self._ahead[found[0]] = self._ahead.get(found[0], 0) + weight
                        self._weight += weight
            try:
                if found and found[1] and is_current:
                    self._cache.decode_now(found[1])
            finally:
                with self._lock:
                    is_done = (is_current and not found) or not self._has_room()
                    self._threads -= is_done
            if is_done:
                return

    def _blocks_from(self, inode: Inode, previous: int) -> Iterator[tuple[int, BlockRef | None]]:
        """Yield (inode number, block) for what a walk would come to after a file. Only slow blocks are named."""
        tree = self._store.tree()
        for _ in range(_DEEPEST):
            entries = self._listing(inode.parent)
            if previous and not self._learn_order(entries, previous, inode.ino):
                return
            inos = [entry[2] for entry in sorted(entries, key=self._order)]
            if inode.ino not in inos:
                return
            yield from self._blocks_below(inos[inos.index(inode.ino) + 1 :], 0)
            folder = tree.inode(inode.parent)
            if not folder or folder.ino == folder.parent:
                return
            inode, previous = folder, 0

    def _blocks_below(self, inos: list[int], depth: int) -> Iterator[tuple[int, BlockRef | None]]:
        tree = self._store.tree()
        for inode in filter(None, map(tree.inode, inos)):
            if stat.S_ISREG(inode.mode) and inode.size:
                for block in itertools.islice(
                    tree.file_blocks(inode.ino), 1 + self._window // self._store.block_size
                ):
                    yield (
                        inode.ino,
                        block.ref if block.ref.pack and not self._store.is_fast(block.ref) else None,
                    )
                continue
            yield inode.ino, None
            if stat.S_ISDIR(inode.mode) and depth < _DEEPEST:
                below = sorted(self._listing(inode.ino), key=self._order)
                yield from self._blocks_below([entry[2] for entry in below], depth + 1)

    def _listing(self, folder: int) -> list[Entry]:
        entries = list(itertools.islice(self._store.tree().entries(folder), _LARGEST_FOLDER))
        return entries if len(entries) < _LARGEST_FOLDER else []

    def _learn_order(self, entries: list[Entry], previous: int, ino: int) -> bool:
        """Take the order in which a file comes soonest after another of its folder. Say whether any fits."""
        steps = []
        for order in (self._order, *_ORDERS):
            inos = [entry[2] for entry in sorted(entries, key=order)]
            if previous not in inos or ino not in inos:
                return True  # a new folder, which says nothing of the order
            if 0 < (step := inos.index(ino) - inos.index(previous)) <= _NEAR:
                steps.append((step, order))
        if steps and (best := min(steps, key=lambda pair: pair[0])[1]) is not self._order:
            self._order, self._proofs = best, 0
        return bool(steps)
