"""Journal entries and checkpoint parts: tables of changes to the metadata."""

from __future__ import annotations

from typing import Any

from ...errors import Damaged
from ..model import Changes, Inode, Kind, Patched, Snapshot
from . import changes_v1, frames, tables
from .records import Record

INODE_KINDS = "n" * 12 + "sn"

OLD_KINDS = ("n" + INODE_KINDS, "nsnn", "nsnns", "nnnns")

# The counters, cuts, gone, inodes, names, xattrs, extents, patches, snapshots, dropped snapshots and old rows.
_LAYOUT = ("n", "nn", "n", INODE_KINDS, "nns", "nnss", "nnn", "nnnnn", "nnnns", "n", *OLD_KINDS)
_ROW_TYPES = {3: Inode, 8: Snapshot}
_LAYOUT_VERSION = 2  # in a note's `size`, which format 1 leaves 0; a note keeps its layout when it is copied


def to_note(
    kind: Kind, number: int, changes: Changes, part: int = 0, last: bool = True, dense: bool = False
) -> Record:
    note = frames.make_note(kind, number, encode(changes, dense), part, last, dense)
    return note._replace(size=_LAYOUT_VERSION)


def from_note(record: Record) -> Changes:
    """Return the changes in a note of either format, or raise Damaged."""
    return (decode if record.size else changes_v1.decode)(frames.note_content(record))


def encode(changes: Changes, for_model: bool = False) -> bytes:
    names = [(parent, ino, name) for parent, held in changes.names.items() for name, ino in held.items()]
    xattrs = [
        (ino, int(value is not None), name, value or b"")
        for ino, held in changes.xattrs.items()
        for name, value in held.items()
    ]
    extents: list[tuple[int, int, int]] = []
    patches: list[tuple[int, ...]] = []
    for ino, blocks in changes.extents.items():
        for number, extent in blocks.items():
            if isinstance(extent, Patched):
                patches += [(ino, number, *patch) for patch in extent.patches]
                extent = extent.base
            extents.append((ino, number, extent))
    sections: tuple[list[Any], ...] = (
        [(changes.next_ino,)],
        list(changes.cuts.items()),
        [(ino,) for ino in sorted(changes.gone)],
        list(changes.inodes.values()),
        names,
        xattrs,
        extents,
        patches,
        changes.snapshots,
        [(number,) for number in sorted(changes.dropped_snapshots)],
        *(changes.old_rows.get(table, []) for table in range(len(OLD_KINDS))),
    )
    return tables.pack_sections(_LAYOUT, sections, for_model)


def decode(content: bytes) -> Changes:
    """Return the changes that `encode` wrote, or raise Damaged."""
    counters, cuts, gone, inodes, names, xattrs, extents, patches, snapshots, dropped, *old = (
        tables.unpack_sections(_LAYOUT, content, _ROW_TYPES)
    )
    if len(counters) != 1:
        raise Damaged("a metadata record lacks its counters")
    changes = Changes(counters[0][0], dict(cuts), {ino for (ino,) in gone}, {row.ino: row for row in inodes})
    changes.snapshots, changes.dropped_snapshots = snapshots, {number for (number,) in dropped}
    changes.old_rows = {table: rows for table, rows in enumerate(old) if rows}
    for parent, ino, name in names:
        changes.names.setdefault(parent, {})[name] = ino
    for ino, present, name, value in xattrs:
        changes.xattrs.setdefault(ino, {})[name] = value if present else None
    by_block: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
    for ino, number, start, length, key in patches:
        by_block.setdefault((ino, number), []).append((start, length, key))
    for ino, number, key in extents:
        own = by_block and by_block.get((ino, number))
        changes.extents.setdefault(ino, {})[number] = Patched(key, tuple(own)) if own else key
    return changes
