"""How two moments of a volume differ, told from their metadata alone."""

from __future__ import annotations

import enum
import itertools
import stat
from collections.abc import Iterator

from ...store.model import SNAPSHOTS, Inode, Patched
from ...store.store import Catalog, Store


class Change(enum.Enum):
    """The values are keys of `cfs snapshot diff --json`."""

    ADDED = "added"
    REMOVED = "removed"
    CHANGED = "changed"


def is_same_inode(one: Inode, other: Inode) -> bool:
    return one.ino % SNAPSHOTS == other.ino % SNAPSHOTS


def has_same_content(catalog: Catalog, one: Inode, other: Inode, folds_aside: bool = False) -> bool:
    """Say whether two files are known to hold the same. With `folds_aside`, patched blocks may differ."""
    kinds = [(inode.mode & ~0o7777, inode.size, inode.rdev, inode.target) for inode in (one, other)]
    if kinds[0] != kinds[1]:
        return False
    if not stat.S_ISREG(one.mode) or (is_same_inode(one, other) and one.edits == other.edits):
        return True
    if not folds_aside:
        pairs = itertools.zip_longest(catalog.extents_from(one.ino, 0), catalog.extents_from(other.ino, 0))
        return all(first == second for first, second in pairs)
    differing = set(catalog.extents_from(one.ino, 0)) ^ set(catalog.extents_from(other.ino, 0))
    numbers = {number for number, _ in differing}
    return all(any(isinstance(catalog.extent(i.ino, n), Patched) for i in (one, other)) for n in numbers)


def has_same_attributes(catalog: Catalog, one: Inode, other: Inode) -> bool:
    """Leave aside the times that merely reading, linking or moving a file changes, and a folder's."""
    if is_same_inode(one, other) and one.ctime == other.ctime:
        return True
    is_touched = one.mtime != other.mtime and not stat.S_ISDIR(one.mode)
    return one[1:4] == other[1:4] and not is_touched and catalog.xattrs(one.ino) == catalog.xattrs(other.ino)


def differences(store: Store, old_root: int, new_root: int) -> Iterator[tuple[Change, bytes]]:
    """Yield each path that differs between two trees, a folder before what it holds."""
    catalog = store.catalog
    waiting = [(b"", old_root, new_root)]
    while waiting:
        path, *inos = waiting.pop()
        with store.lock:
            old, new = (_inode_if_there(catalog, ino) for ino in inos)
            change = _compare(catalog, old, new)
            old_names, new_names = (
                catalog.children(inode.ino) if inode and stat.S_ISDIR(inode.mode) else {}
                for inode in (old, new)
            )
        if change:
            yield change, path or b"."
        waiting += [
            (path + b"/" + name if path else name, old_names.get(name, 0), new_names.get(name, 0))
            for name in sorted(old_names.keys() | new_names.keys(), reverse=True)
        ]


def _inode_if_there(catalog: Catalog, ino: int) -> Inode | None:
    try:
        return catalog.inode(ino) if ino else None
    except FileNotFoundError:
        if ino >= SNAPSHOTS:
            raise
        return None  # a writer has just removed it


def _compare(catalog: Catalog, old: Inode | None, new: Inode | None) -> Change | None:
    if not old or not new:
        return Change.REMOVED if old else Change.ADDED if new else None
    # Folding gives a file other blocks, but leaves its ctime.
    is_untouched = is_same_inode(old, new) and old.ctime == new.ctime
    is_same = has_same_attributes(catalog, old, new) and has_same_content(catalog, old, new, is_untouched)
    return None if is_same else Change.CHANGED
