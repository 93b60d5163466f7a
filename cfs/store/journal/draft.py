"""A draft: changes to the metadata that the index doesn't have yet."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, field, replace

from ..blocks.ingest import Incoming
from ..model import Changes, Extent, Patched, Usage, name_position

Part = int | Incoming
"""A block or a patch: its key, or its bytes on their way to a pack."""
DraftExtent = Part | Patched[Part]


def parts_of(extent: DraftExtent) -> list[Part]:
    return extent.sources() if isinstance(extent, Patched) else [extent]


def key_of(part: Part) -> int:
    """Return the key of a part that has been stored."""
    return part.key if isinstance(part, Incoming) else part


@dataclass
class Draft:
    changes: Changes = field(default_factory=Changes)
    """All but the extents."""
    extents: dict[int, dict[int, DraftExtent]] = field(default_factory=dict)
    usage: dict[int, Usage] = field(default_factory=dict)
    moved_directory: bool = False
    weight: int = 0
    """Roughly its rows; 0 if there is nothing to journal."""
    seq: int = 0
    """The number of the last journal entry that it holds, if any."""
    _listings: dict[int, list[tuple[int, bytes]]] = field(default_factory=dict)

    def incoming(self) -> list[Incoming]:
        extents = [extent for held in self.extents.values() for extent in held.values()]
        return [part for extent in extents for part in parts_of(extent) if isinstance(part, Incoming)]

    def resolved(self) -> Changes:
        """Return all its changes. Every block must have been stored."""

        def resolve(extent: DraftExtent) -> Extent:
            return extent.map(key_of) if isinstance(extent, Patched) else key_of(extent)

        extents = {
            ino: {n: resolve(extent) for n, extent in held.items()} for ino, held in self.extents.items()
        }
        return replace(self.changes, extents=extents)

    def set_child(self, parent: int, name: bytes, ino: int) -> None:
        names = self.changes.names.setdefault(parent, {})
        if ino and not names.get(name) and (listing := self._listings.get(parent)) is not None:
            bisect.insort(listing, (name_position(name), name))
        names[name] = ino

    def listing(self, parent: int, after: int) -> tuple[list[tuple[int, bytes]], int]:
        """Return each (position, name) that it has added to a directory, and where those past `after` start."""
        if parent not in self._listings:
            if parent not in self.changes.names:
                return [], 0
            names = self.changes.names[parent]
            self._listings[parent] = sorted(
                [(name_position(name), name) for name, ino in names.items() if ino]
            )
        return self._listings[parent], bisect.bisect_left(self._listings[parent], (after + 1, b""))

    def cut(self, ino: int, first: int) -> None:
        cuts = self.changes.cuts
        cuts[ino] = min(first, cuts.get(ino, first))
        if held := self.extents.get(ino):
            self.extents[ino] = {number: extent for number, extent in held.items() if number < first}

    def remove(self, ino: int) -> None:
        changes = self.changes
        for table in (self.extents, self.usage, changes.inodes, changes.cuts, changes.xattrs):
            table.pop(ino, None)
        changes.gone.add(ino)

    def absorb(self, later: Draft) -> None:
        """Take over the changes of the draft that followed this one."""
        own, new = self.changes, later.changes
        for ino in new.gone:
            self.remove(ino)
        for ino, first in new.cuts.items():
            self.cut(ino, first)
        own.next_ino = new.next_ino
        own.inodes |= new.inodes
        own.snapshots += new.snapshots
        own.dropped_snapshots |= new.dropped_snapshots
        for parent, names in new.names.items():
            own.names.setdefault(parent, {}).update(names)
            self._listings.pop(parent, None)
        for ino, xattrs in new.xattrs.items():
            own.xattrs.setdefault(ino, {}).update(xattrs)
        for ino, extents in later.extents.items():
            self.extents.setdefault(ino, {}).update(extents)
        for ino, usage in later.usage.items():
            old = self.usage.get(ino)
            self.usage[ino] = usage._replace(since=old.since, reads=old.reads + usage.reads) if old else usage
        self.moved_directory |= later.moved_directory
        self.weight += later.weight
        self.seq = max(self.seq, later.seq)
