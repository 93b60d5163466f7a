"""From lost blocks to the files and byte ranges that they cost."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from ..store.model import HOLE, INCOMPLETE, ROOT, SNAPSHOTS_NAME, Inode, Patched, keys_of
from ..store.store import Inspection, Paths, Tree
from .report import DamagedFile


def damaged_files(inspection: Inspection, block_size: int, lost_keys: Collection[int]) -> list[DamagedFile]:
    """Return those of the live tree, and then those of each snapshot, with their paths under `.snapshots`."""
    tree = inspection.tree
    inos = {*inspection.incomplete_files(), *(ino for ino, _ in inspection.users_of(lost_keys))}
    inos |= tree.suspects(lost_keys)
    if not inos:
        return []
    names: dict[int, set[tuple[int, bytes]]] = {}
    for parent, name, ino in [*tree.names_of(inos), *tree.old_names_of(inos)]:
        names.setdefault(ino, set()).add((parent, name))
    paths, found = Paths(tree), []
    trees = [(0, b""), *((one.root - ROOT, SNAPSHOTS_NAME + b"/" + one.name) for one in tree.snapshots())]
    for raised, top in trees:
        own = []
        for ino, links in names.items():
            inode = tree.inode(raised + ino)
            # A file with no name is unlinked, and goes at its last close.
            shown = sorted(
                b"/".join(filter(None, [top, paths.of(raised + parent), name]))
                for parent, name in links
                if inode and tree.child(raised + parent, name) == inode.ino
            )
            if inode and shown and (ranges := _lost_ranges(tree, inode, block_size, lost_keys)):
                own.append(DamagedFile(inode.ino, shown, ranges))
        found += sorted(own, key=lambda file: file.paths)
    return found


def _lost_ranges(
    tree: Tree, inode: Inode, block_size: int, lost_keys: Collection[int]
) -> list[tuple[int, int]]:
    extents = tree.extents_from(inode.ino)
    runs = [
        (number, number + 1) for number, extent in extents if any(key in lost_keys for key in keys_of(extent))
    ]
    if inode.mode & INCOMPLETE:
        runs += _holes(tree, inode, block_size)
    return [(start * block_size, min(end * block_size, inode.size)) for start, end in _merged(runs)]


def _holes(tree: Tree, inode: Inode, block_size: int) -> Iterator[tuple[int, int]]:
    extents = tree.extents_from(inode.ino)
    stored = [number for number, extent in extents if not isinstance(extent, Patched) or extent.base != HOLE]
    start = 0
    for number in [*stored, -(-inode.size // block_size)]:
        if number > start:
            yield start, number
        start = number + 1


def _merged(runs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start, end in sorted(runs):
        if merged and start <= merged[-1][1]:
            start = merged.pop()[0]
        merged.append((start, end))
    return merged
