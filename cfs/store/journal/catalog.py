"""The volume's metadata as it is now: the index, under the changes that it doesn't have yet."""

from __future__ import annotations

import errno
import itertools
from dataclasses import dataclass, field

from ...errors import refusal
from ..blocks.ingest import Incoming
from ..index import Index
from ..model import HOLE, Changes, Inode, Usage, name_position

Extent = int | Incoming

_CACHED_INODES = 50_000  # about 25 MB


@dataclass
class Draft:
    """Changes under way. Blocks may still be incoming, so their extents stay apart until they have keys."""

    changes: Changes = field(default_factory=Changes)
    extents: dict[int, dict[int, Extent]] = field(default_factory=dict)
    usage: dict[int, Usage] = field(default_factory=dict)
    moved_directory: bool = False
    weight: int = 0
    """Roughly its rows; 0 if there is nothing to journal."""

    def incoming(self) -> list[Incoming]:
        return [
            block for held in self.extents.values() for block in held.values() if isinstance(block, Incoming)
        ]

    def resolved(self) -> Changes:
        self.changes.extents = {
            ino: {
                number: block.key if isinstance(block, Incoming) else block for number, block in held.items()
            }
            for ino, held in self.extents.items()
        }
        return self.changes


class Catalog:
    """Every method needs the store's lock."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._tree = index.tree
        self.reload()
        self.draft = Draft()
        self._drafts: tuple[Draft, ...] = (self.draft,)
        """The newest first: the open one, and one that is being committed."""

    def reload(self) -> None:
        """Forget what was read from the index. No change may be under way."""
        self._next_ino = self._indexed_below = int(self._index.fact("next_ino"))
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

    def preload(self, inos: list[int]) -> list[Inode]:
        """Cache some inodes with one query, and return those that this loaded."""
        wanted = [ino for ino in inos if ino not in self._inodes]
        for draft in self._drafts:
            wanted = [
                ino for ino in wanted if ino not in draft.changes.inodes and ino not in draft.changes.gone
            ]
        inodes = self._tree.inodes(wanted) if wanted else []
        for inode in inodes:
            self._cache(inode)
        return inodes

    def put(self, inode: Inode) -> None:
        self.draft.weight += inode.ino not in self.draft.changes.inodes
        self.draft.changes.inodes[inode.ino] = inode
        self._cache(inode)

    def remove(self, ino: int) -> None:
        """Drop an inode with its blocks and xattrs."""
        changes = self.draft.changes
        for table in (self._inodes, self.draft.extents, changes.inodes, changes.cuts, changes.xattrs):
            table.pop(ino, None)
        changes.gone.add(ino)
        self.draft.weight += 1

    def child(self, parent: int, name: bytes) -> int:
        """Return the inode number under a name, or 0."""
        for draft in self._drafts:
            ino = draft.changes.names.get(parent, {}).get(name)
            if ino is not None:
                return ino
        return self._tree.child(parent, name) if parent < self._indexed_below else 0

    def children(self, parent: int) -> dict[bytes, int]:
        return self._children(parent, -1)

    def page(self, parent: int, after: int, count: int) -> list[tuple[int, bytes, int]]:
        """Return a directory's next entries as (position, name, inode number). A name's position never changes."""
        entries = [(name_position(name), name, ino) for name, ino in self.children(parent).items()]
        return sorted(entry for entry in entries if entry[0] > after)[:count]

    def is_empty(self, parent: int) -> bool:
        # One more than the drafts could have removed.
        return not self._children(parent, 1 + sum(len(d.changes.names.get(parent, ())) for d in self._drafts))

    def set_child(self, parent: int, name: bytes, ino: int) -> None:
        self.draft.changes.names.setdefault(parent, {})[name] = ino
        self.draft.weight += 1

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        for draft in self._drafts:
            held = draft.changes.xattrs.get(ino)
            if held and name in held:
                return held[name]
        return self._tree.xattr(ino, name) if ino < self._indexed_below else None

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        found: dict[bytes, bytes | None] = {**self._tree.xattrs(ino)} if ino < self._indexed_below else {}
        for draft in reversed(self._drafts):
            found.update(draft.changes.xattrs.get(ino, {}))
        return {name: value for name, value in found.items() if value is not None}

    def set_xattr(self, ino: int, name: bytes, value: bytes | None) -> None:
        self.draft.changes.xattrs.setdefault(ino, {})[name] = value
        self.draft.weight += 1 + len(value or b"") // 64

    def extents(self, ino: int, first: int, last: int) -> list[Extent]:
        """Return what a file holds in each of its blocks from `first` to `last`."""
        numbers = range(first, last + 1)
        found: dict[int, Extent] = {}
        for draft in self._drafts:
            if held := draft.extents.get(ino):
                found = {number: held[number] for number in range(first, last + 1) if number in held} | found
            last = min(last, draft.changes.cuts.get(ino, last + 1) - 1)
        if ino < self._indexed_below and first <= last and len(found) < len(numbers):
            found = self._tree.extents(ino, first, last) | found
        return [found.get(number, HOLE) for number in numbers]

    def set_extent(self, ino: int, number: int, block: Extent) -> None:
        self.draft.extents.setdefault(ino, {})[number] = block
        self.draft.weight += 1

    def cut(self, ino: int, first: int) -> None:
        """Drop a file's blocks from `first` on."""
        cuts = self.draft.changes.cuts
        cuts[ino] = min(first, cuts.get(ino, first))
        if held := self.draft.extents.get(ino):
            self.draft.extents[ino] = {number: block for number, block in held.items() if number < first}
        self.draft.weight += 1

    def unindexed_blocks(self, ino: int) -> int:
        return sum([len(draft.extents.get(ino, ())) for draft in self._drafts])

    def is_indexed(self, ino: int) -> bool:
        return ino < self._indexed_below

    def freeze(self) -> Draft:
        """Close the open draft for a commit. It stays visible until `thaw`."""
        draft = self.draft
        for ino in draft.extents.keys() | draft.changes.cuts.keys():
            inode = self.inode(ino)
            self.put(inode._replace(edits=inode.edits + 1))
        draft.changes.next_ino = self._next_ino
        self.draft = Draft()
        self._drafts = (self.draft, draft)
        return draft

    def thaw(self) -> None:
        """Let go of the frozen draft, now that the index has it."""
        self._indexed_below = self._drafts[1].changes.next_ino
        self._drafts = (self.draft,)

    def _children(self, parent: int, most: int) -> dict[bytes, int]:
        found = self._tree.children(parent, most) if parent < self._indexed_below else {}
        for draft in reversed(self._drafts):
            found.update(draft.changes.names.get(parent, {}))
        return {name: ino for name, ino in found.items() if ino}

    def _load(self, ino: int) -> Inode | None:
        for draft in self._drafts:
            if ino in draft.changes.inodes:
                return draft.changes.inodes[ino]
            if ino in draft.changes.gone:
                return None
        inode = self._tree.inode(ino)
        if inode:
            self._cache(inode)
        return inode

    def _cache(self, inode: Inode) -> None:
        self._inodes[inode.ino] = inode
        if len(self._inodes) > _CACHED_INODES:
            for ino in list(itertools.islice(self._inodes, _CACHED_INODES // 8)):
                del self._inodes[ino]
