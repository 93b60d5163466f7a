"""From lost blocks to the files and byte ranges that they cost."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from ..store.index.paths import Paths
from ..store.model import Inode
from ..store.store import Store
from .report import DamagedFile


def damaged_files(store: Store, lost_keys: Collection[int]) -> list[DamagedFile]:
    index = store.index
    with index.db.snapshot():
        lost: dict[int, list[tuple[int, int]]] = {ino: [] for ino in index.audit.incomplete()}
        incomplete = set(lost)
        for ino, number in index.audit.users_of(lost_keys) if lost_keys else ():
            lost.setdefault(ino, []).append((number, number + 1))
        paths = Paths(index)
        names: dict[int, list[bytes]] = {}
        for parent, name, ino in index.tree.names_of(list(lost)) if lost else ():
            names.setdefault(ino, []).append(b"/".join(filter(None, [paths.of(parent), name])))
        found = []
        for ino, runs in lost.items():
            inode = index.tree.inode(ino)
            if not inode or ino not in names:
                continue  # unlinked, and gone at its last close
            if ino in incomplete:
                runs += _holes(store, inode)
            size = store.block_size
            if ranges := [(start * size, min(end * size, inode.size)) for start, end in _merged(runs)]:
                found.append(DamagedFile(ino, sorted(names[ino]), ranges))
    return sorted(found, key=lambda file: file.paths)


def _holes(store: Store, inode: Inode) -> Iterator[tuple[int, int]]:
    start = 0
    for number in [*store.index.tree.next_extents(inode.ino, 0, -1), -(-inode.size // store.block_size)]:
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
