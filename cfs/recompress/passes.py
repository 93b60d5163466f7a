"""`cfs recompress`: one pass over a volume or part of it, now."""

from __future__ import annotations

import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

from ..errors import CfsError
from ..store.model import ROOT, Inode
from ..store.store import Forest, Store
from ..text import printable
from .jobs import Job
from .link import Link
from .worker import Worker

_FILES_AT_ONCE = 4096
_ATTEMPTS = 3  # compaction may take a record from under the reader

Bar = Callable[[int], AbstractContextManager[Callable[[int], object]]]
"""Given the plain bytes to go through, gives a function to tell of those that are done."""


def recompress(link: Link, worker: Worker, paths: Sequence[bytes], bar: Bar, dry_run: bool = False) -> None:
    """Run `worker` over the files at and below `paths`, or over all. The space comes back with a "compact"."""
    tree = link.store.tree()
    tops = [_resolve(tree, path) for path in paths]

    def files() -> Iterator[list[Inode]]:
        return _all(link.store) if not tops or ROOT in tops else _below(tree, tops)

    def jobs() -> Iterator[Job]:
        for inodes in files():
            yield from worker.plan(inodes)

    for inodes in files():
        worker.fold(inodes)
    worker.train_for(jobs())
    for _ in range(_ATTEMPTS):
        overtaken = worker.summary.blocks_overtaken
        with bar(sum(job.block.ref.size for job in jobs())) as progress:
            worker.run(jobs(), progress)
        changed = worker.summary.blocks_changed
        if not tops or ROOT in tops:
            worker.review()  # a block that loses its bases here may gain from a step that it didn't before
        if dry_run or (worker.summary.blocks_overtaken, worker.summary.blocks_changed) == (
            overtaken,
            changed,
        ):
            return
        link.call("commit")


def _resolve(tree: Forest, path: bytes) -> int:
    inode = tree.find(path)
    if not inode:
        raise CfsError(
            f"the volume has no {printable(path)}; give a path in the mount, or from the volume's root"
        )
    return inode.ino


def _all(store: Store) -> Iterator[list[Inode]]:
    for first in range(0, store.facts().next_ino, _FILES_AT_ONCE):
        yield store.tree().files_between(first, first + _FILES_AT_ONCE - 1)


def _below(tree: Forest, tops: Sequence[int]) -> Iterator[list[Inode]]:
    waiting = [list(tops)]
    while waiting:
        inodes = [inode for ino in waiting.pop() if (inode := tree.inode(ino))]
        waiting += [list(tree.children(inode.ino).values()) for inode in inodes if stat.S_ISDIR(inode.mode)]
        yield inodes
