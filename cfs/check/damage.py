"""From lost blocks to the files and byte ranges that they cost."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from ..store.model import HOLE, Inode, Patched
from ..store.store import Inspection, Paths, Tree
from .report import DamagedFile


def damaged_files(inspection: Inspection, block_size: int, lost_keys: Collection[int]) -> list[DamagedFile]:
    tree = inspection.tree
    lost: dict[int, list[tuple[int, int]]] = {ino: [] for ino in inspection.incomplete_files()}
    incomplete = set(lost)
    for ino, number in inspection.users_of(lost_keys):
        lost.setdefault(ino, []).append((number, number + 1))
    paths = Paths(tree)
    names: dict[int, list[bytes]] = {}
    for parent, name, ino in tree.names_of(lost):
        names.setdefault(ino, []).append(b"/".join(filter(None, [paths.of(parent), name])))
    found = []
    for ino, runs in lost.items():
        inode = tree.inode(ino)
        if not inode or ino not in names:
            continue  # unlinked, and gone at its last close
        if ino in incomplete:
            runs += _holes(tree, inode, block_size)
        if ranges := [
            (start * block_size, min(end * block_size, inode.size)) for start, end in _merged(runs)
        ]:
            found.append(DamagedFile(ino, sorted(names[ino]), ranges))
    return sorted(found, key=lambda file: file.paths)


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
