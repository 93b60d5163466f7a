"""Questions about the whole tree, for fsck and for mending it. Each takes one pass over the tables."""

from __future__ import annotations

import itertools
import stat
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..model import INCOMPLETE, ROOT, Patched, keys_of
from . import Index
from .history import History, Versioned
from .live_tree import Totals
from .tree import Tree

Name = tuple[int, bytes, int]
"""A directory, a name in it, and the inode that it leads to."""

_BATCH = 4096


@dataclass
class NameFaults:
    wrong_links: dict[int, int] = field(default_factory=dict)
    """By inode, the right link count."""
    unreachable: list[int] = field(default_factory=list)
    """Linked inodes that no path leads to."""
    dangling: list[Name] = field(default_factory=list)
    misplaced: list[Name] = field(default_factory=list)
    """Names of a directory that has another parent."""
    missing_directories: set[int] = field(default_factory=set)


@dataclass
class ExtentFaults:
    missing_files: dict[int, int] = field(default_factory=dict)
    """By inode that has blocks but doesn't exist, the size that they suggest."""
    oversized: set[int] = field(default_factory=set)
    """Files that have stored bytes past their end."""


def name_faults(tree: Tree) -> NameFaults:
    faults = NameFaults()
    links: dict[int, int] = {}
    parents: dict[int, int] = {}  # of directories
    for inode in tree.all_inodes():
        links[inode.ino] = inode.nlink
        if stat.S_ISDIR(inode.mode):
            parents[inode.ino] = inode.parent
    named: Counter[int] = Counter()
    subdirectories: dict[int, list[int]] = {}
    holders = set()
    for row in tree.all_names():
        parent, _, ino = row
        named[ino] += 1
        holders.add(parent)
        if ino in parents:
            subdirectories.setdefault(parent, []).append(ino)
            if parents[ino] != parent:
                faults.misplaced.append(row)
        elif ino not in links:
            faults.dangling.append(row)
    faults.missing_directories = holders - links.keys()

    reached, waiting = {ROOT}, [ROOT]
    while waiting:
        new = [ino for ino in subdirectories.get(waiting.pop(), ()) if ino not in reached]
        reached.update(new)
        waiting += new
    in_reach: Collection[int] = named
    if not holders <= reached:
        in_reach = {ino for parent, _, ino in tree.all_names() if parent in reached}
    for ino, nlink in links.items():
        right = 2 + len(subdirectories.get(ino, ())) if ino in parents else named[ino]
        if nlink != right and (nlink or ino in named):
            faults.wrong_links[ino] = right
        if nlink and ino not in in_reach and ino != ROOT:
            faults.unreachable.append(ino)
    return faults


def extent_faults(index: Index) -> ExtentFaults:
    faults, block_size = ExtentFaults(), index.facts.block_size
    rooms: dict[int, int] = {}  # by key, the most bytes that every file which ends in it has room for
    for ino, number, extent in index.tree.all_extents():
        inode = index.tree.inode(ino)
        base = extent.base if isinstance(extent, Patched) else extent
        patched_end = (
            max(start + length for start, length, _ in extent.patches) if isinstance(extent, Patched) else 0
        )
        if not inode:
            size = max(patched_end, index.layout.row_or_blank(base).size)
            faults.missing_files[ino] = number * block_size + (size or block_size)
        elif (room := inode.size - number * block_size) < max(1, patched_end):
            faults.oversized.add(ino)
        elif room < rooms.get(base, block_size):
            rooms[base] = room
    sizes = {
        row.key: row.size for row in index.layout.all_blocks() if row.size > rooms.get(row.key, row.size)
    }
    for ino, number, extent in index.tree.all_extents() if sizes else ():
        inode = index.tree.inode(ino)
        size = sizes.get(extent.base if isinstance(extent, Patched) else extent, 0)
        if inode and size and number * block_size + size > inode.size:
            faults.oversized.add(ino)
    return faults


def wrong_counts(index: Index) -> list[str]:
    """Name the kinds of derived count that differ from a recount."""
    facts = index.facts
    kept = Totals(facts.inodes, facts.files, facts.directories, facts.logical_bytes)
    return index.layout.wrong_counts(_uses(index)) + ["count of inodes"] * (kept != _totals(index.tree))


def recount(index: Index) -> None:
    def change() -> None:
        index.layout.recount(_uses(index))
        index.set_facts(**_totals(index.tree)._asdict())

    index.write(change)


def fingerprint(index: Index) -> int:
    """Return a hash of all the journalled metadata, to compare within one process. Rows' order doesn't count."""
    tree, history, total = index.tree, index.history, 0
    tables: list[Iterable[object]] = [
        tree.all_inodes(),
        tree.all_names(),
        tree.all_xattrs(),
        tree.all_extents(),
    ]
    for table in [*tables, history.snapshots(), *(_differences(history, table) for table in history.tables)]:
        total = hash((total, sum(map(hash, table))))
    return total


def _differences(history: History, table: Versioned) -> Iterator[object]:
    """Yield where each snapshot differs from the next. Old rows also depend on how commits were joined."""
    for versions in history.seen(table):
        key = table.key_of(versions[0][0])
        later = table.live.get(key)
        for old, viewers in reversed(versions):
            if viewers and (row := table.unlabelled(old)) != later:
                yield key, viewers[-1].number, row
                later = row


def incomplete(tree: Tree) -> list[int]:
    return [inode.ino for inode in tree.all_inodes() if inode.mode & INCOMPLETE]


def with_holes(tree: Tree, block_size: int) -> list[int]:
    """Return the regular files that have a hole."""
    blocks = Counter(ino for ino, _, _ in tree.all_extents())
    return [
        inode.ino
        for inode in tree.all_inodes()
        if stat.S_ISREG(inode.mode) and inode.size > block_size * blocks[inode.ino]
    ]


def highest_ino(tree: Tree) -> int:
    rows: Iterable[tuple[Any, ...]] = itertools.chain(
        tree.all_inodes(), tree.all_xattrs(), tree.all_extents()
    )
    owners = (int(row[0]) for row in rows)
    named = (max(parent, ino) for parent, _, ino in tree.all_names())
    return max(itertools.chain(owners, named), default=0)


def users_of(tree: Tree, keys: Collection[int]) -> list[tuple[int, int]]:
    """Return (inode, block number) for each use of some blocks, in order."""
    if not keys:
        return []
    return [(ino, n) for ino, n, extent in tree.all_extents() if any(key in keys for key in keys_of(extent))]


def _uses(index: Index) -> Counter[int]:
    return Counter(index.tree.all_keys())


def _totals(tree: Tree) -> Totals:
    totals, inodes = Totals(), tree.all_inodes()
    while batch := list(itertools.islice(inodes, _BATCH)):
        totals = Totals(*map(sum, zip(totals, Totals.of(batch), strict=True)))
    return totals
