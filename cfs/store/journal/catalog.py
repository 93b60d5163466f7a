"""The volume's metadata as it is now: the index, under the drafts that it doesn't have yet.

Changes go into the open draft. A commit freezes that and writes it to the journal. The draft then joins
those that wait for the index, which takes them in later and many at a time.
"""

from __future__ import annotations

import errno
import heapq
import itertools
import threading
from collections.abc import Iterator

from ...errors import refusal
from ..index import Index
from ..model import HOLE, SNAPSHOTS, Inode, Patched, Usage
from .draft import Draft, DraftExtent

_CACHED_INODES = 50_000  # about 25 MB
_NO_LIMIT = 1 << 63


def require_live(ino: int) -> None:
    if ino >= SNAPSHOTS:
        raise refusal(errno.EROFS)


class Catalog:
    """Every method needs the store's lock."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._tree = index.forest
        self.reload()
        self.draft = Draft()
        self._frozen: Draft | None = None
        self._waiting: list[Draft] = []
        self._indexing: list[Draft] = []
        self._drafts: tuple[Draft, ...] = (self.draft,)
        """All of those, the newest first."""
        self.older_weight = 0
        """Of all but the open draft."""
        self.changes_made = 0
        self.changed = threading.Event()
        """Set by the first change to the open draft."""

    def reload(self) -> None:
        """Forget what was read from the index. No change may be under way."""
        self._next_ino = self._indexed_below = self._index.facts.next_ino
        self._inodes: dict[int, Inode] = {}

    def new_ino(self) -> int:
        """Numbers are never used twice, so a stale one can't name another file."""
        self._next_ino += 1
        return self._next_ino - 1

    def inode(self, ino: int) -> Inode:
        inode = self._inodes.get(ino) or self._load(ino)
        if not inode:
            raise refusal(errno.ENOENT)
        return inode

    def put(self, inode: Inode) -> None:
        draft = self.draft
        if inode.ino not in draft.changes.inodes:
            require_live(inode.ino)
            self._weigh(1)
        self.changes_made += 1
        draft.changes.inodes[inode.ino] = inode
        self._cache(inode)

    def remove(self, ino: int) -> None:
        """Drop an inode with its blocks and xattrs."""
        self._inodes.pop(ino, None)
        self.draft.remove(ino)
        self._weigh(1)

    def note_read(self, ino: int, when: float, count: int) -> None:
        """Remember a read for the recompressor. That goes to the index alone, with the next commit."""
        usages = self.draft.usage
        if not usages:
            self.changed.set()
        old = usages.get(ino)
        usages[ino] = Usage(ino, when, old.since if old else when, (old.reads if old else 0) + count)

    def child(self, parent: int, name: bytes) -> int:
        """Return the inode number under a name, or 0."""
        for draft in self._drafts:
            names = draft.changes.names.get(parent)
            if names and name in names:
                return names[name]
        return self._tree.child(parent, name) if not self._indexed_below <= parent < SNAPSHOTS else 0

    def children(self, parent: int) -> dict[bytes, int]:
        found = self._tree.children(parent) if not self._indexed_below <= parent < SNAPSHOTS else {}
        for draft in reversed(self._drafts):
            found.update(draft.changes.names.get(parent, {}))
        return {name: ino for name, ino in found.items() if ino}

    def page(self, parent: int, after: int, count: int) -> list[tuple[int, bytes, int]]:
        """Return a directory's next entries as (position, name, inode number). A name's position never changes."""
        indexed = (
            self._tree.entries(parent, after) if not self._indexed_below <= parent < SNAPSHOTS else iter(())
        )
        drafts = [draft for draft in self._drafts if parent in draft.changes.names]
        if not drafts:
            return list(itertools.islice(indexed, count))
        listings = [draft.listing(parent, after) for draft in drafts]
        added = [map(listing.__getitem__, range(start, len(listing))) for listing, start in listings]
        candidates = heapq.merge((entry[:2] for entry in indexed), *added)
        entries = (
            (position, name, ino)
            for (position, name), _ in itertools.groupby(candidates)
            if (ino := self.child(parent, name))
        )
        return list(itertools.islice(entries, count))

    def is_empty(self, parent: int) -> bool:
        return not self.page(parent, 0, 1)

    def set_child(self, parent: int, name: bytes, ino: int) -> None:
        self.draft.set_child(parent, name, ino)
        self._weigh(1)

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        for draft in self._drafts:
            held = draft.changes.xattrs.get(ino)
            if held and name in held:
                return held[name]
        return self._tree.xattr(ino, name) if not self._indexed_below <= ino < SNAPSHOTS else None

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        found: dict[bytes, bytes | None] = (
            {**self._tree.xattrs(ino)} if not self._indexed_below <= ino < SNAPSHOTS else {}
        )
        for draft in reversed(self._drafts):
            found.update(draft.changes.xattrs.get(ino, {}))
        return {name: value for name, value in found.items() if value is not None}

    def set_xattr(self, ino: int, name: bytes, value: bytes | None) -> None:
        require_live(ino)
        self.draft.changes.xattrs.setdefault(ino, {})[name] = value
        self._weigh(1 + len(value or b"") // 64)

    def extent(self, ino: int, number: int, journalled: bool = False) -> DraftExtent:
        """Return what a file holds in one block or, with `journalled`, what the journal says that it holds."""
        for draft in self._drafts[1 + bool(self._frozen) :] if journalled else self._drafts:
            held = draft.extents.get(ino)
            if held and number in held:
                return held[number]
            if number >= draft.changes.cuts.get(ino, _NO_LIMIT):
                return HOLE
        return (
            self._tree.extents(ino, number, number).get(number, HOLE)
            if not self._indexed_below <= ino < SNAPSHOTS
            else HOLE
        )

    def extents(self, ino: int, first: int, last: int) -> list[DraftExtent]:
        """Return what a file holds in each of its blocks from `first` to `last`."""
        if first == last:
            return [self.extent(ino, first)]
        numbers = range(first, last + 1)
        found: dict[int, DraftExtent] = {}
        for draft in self._drafts:
            if held := draft.extents.get(ino):
                found = {number: held[number] for number in range(first, last + 1) if number in held} | found
            last = min(last, draft.changes.cuts.get(ino, _NO_LIMIT) - 1)
        if not self._indexed_below <= ino < SNAPSHOTS and first <= last and len(found) < len(numbers):
            found = {**self._tree.extents(ino, first, last), **found}
        return [found.get(number, HOLE) for number in numbers]

    def extents_from(
        self, ino: int, first: int, journalled: bool = False
    ) -> Iterator[tuple[int, DraftExtent]]:
        """Yield a file's (block number, extent) in order, leaving out holes. Nothing may change meanwhile."""
        drafted: dict[int, DraftExtent] = {}
        end = _NO_LIMIT
        for draft in self._drafts[1 + bool(self._frozen) :] if journalled else self._drafts:
            if held := draft.extents.get(ino):
                drafted = {
                    number: extent for number, extent in held.items() if first <= number < end
                } | drafted
            end = min(end, draft.changes.cuts.get(ino, _NO_LIMIT))
        stored = (
            self._tree.extents_from(ino, first) if not self._indexed_below <= ino < SNAPSHOTS else iter(())
        )
        kept = (row for row in itertools.takewhile(lambda row: row[0] < end, stored) if row[0] not in drafted)
        if not drafted:
            return kept
        new = [(number, drafted[number]) for number in sorted(drafted) if drafted[number] != HOLE]
        return heapq.merge(kept, new, key=lambda row: row[0])

    def set_extent(self, ino: int, number: int, extent: DraftExtent) -> None:
        require_live(ino)
        held = self.draft.extents.setdefault(ino, {})
        if number not in held:
            self._weigh(1 + len(extent.patches) // 4 if isinstance(extent, Patched) else 1)
        held[number] = extent

    def cut(self, ino: int, first: int) -> None:
        """Drop a file's blocks from `first` on."""
        require_live(ino)
        self.draft.cut(ino, first)
        self._weigh(1)

    def has_snapshots_folder(self) -> bool:
        return self._tree.has_snapshots_folder()

    def drop_snapshot(self, number: int) -> None:
        self.draft.changes.dropped_snapshots.add(number)
        self._weigh(1)

    def unjournalled_blocks(self, ino: int) -> int:
        count = len(self.draft.extents.get(ino, ()))
        return count + len(self._frozen.extents.get(ino, ())) if self._frozen else count

    def has_unindexed_blocks(self) -> bool:
        return any(draft.extents for draft in self._drafts)

    # A draft's way to the index.

    def freeze(self) -> Draft:
        """Close the open draft for a commit."""
        draft = self._frozen = self.draft
        for ino in draft.extents.keys() | draft.changes.cuts.keys():
            inode = self.inode(ino)
            self.put(inode._replace(edits=inode.edits + 1))
        draft.changes.next_ino = self._next_ino
        draft.changes.snapshots = [new._replace(next_ino=self._next_ino) for new in draft.changes.snapshots]
        self.draft = Draft()
        self._restack()
        return draft

    def journalled(self, draft: Draft) -> None:
        """Take note that the frozen draft is in the journal."""
        # A snapshot is of the moment at which its draft ends, so nothing may be added to that.
        if self._waiting and not self._waiting[-1].changes.snapshots:
            self._waiting[-1].absorb(draft)
        else:
            self._waiting.append(draft)
        self._frozen = None
        self._restack()

    def begin_indexing(self) -> list[Draft]:
        """Return the drafts that wait for the index, the oldest first. They no longer change."""
        self._indexing, self._waiting = self._indexing + self._waiting, []  # the last attempt may have failed
        return self._indexing

    def end_indexing(self) -> None:
        if self._indexing:
            self._indexed_below, self._indexing = self._indexing[-1].changes.next_ino, []
            self._restack()

    def _restack(self) -> None:
        older = [*self._indexing, *self._waiting, *filter(None, [self._frozen])]
        self._drafts = (self.draft, *reversed(older))
        self.older_weight = sum([draft.weight for draft in self._drafts[1:]])

    def _weigh(self, rows: int) -> None:
        if not self.draft.weight:
            self.changed.set()
        self.draft.weight += rows

    def _load(self, ino: int) -> Inode | None:
        for draft in self._drafts:
            if ino in draft.changes.inodes:
                return draft.changes.inodes[ino]
            if ino in draft.changes.gone:
                return None
        inode = self._tree.inode(ino)
        if inode and ino < SNAPSHOTS:  # a snapshot may go at any time
            self._cache(inode)
        return inode

    def _cache(self, inode: Inode) -> None:
        self._inodes[inode.ino] = inode
        if len(self._inodes) > _CACHED_INODES:
            for ino in list(itertools.islice(self._inodes, _CACHED_INODES // 8)):
                del self._inodes[ino]
