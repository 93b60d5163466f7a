"""`cfs recompress`: one pass over a volume or part of it, now."""

from __future__ import annotations

import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

from ..errors import CfsError
from ..store.index import Index
from ..store.model import ROOT, Inode
from ..text import printable
from ..volume.walk import find
from .link import Link
from .worker import Job, Worker

_FILES_AT_ONCE = 4096
_ATTEMPTS = 3  # compaction may take a record from under the reader

Bar = Callable[[int], AbstractContextManager[Callable[[int], object]]]
"""Given the plain bytes to go through, gives a function to tell of those that are done."""


def recompress(link: Link, worker: Worker, paths: Sequence[bytes], bar: Bar, dry_run: bool = False) -> None:
    """Run `worker` over the files at and below `paths`, or over all. The space comes back with a "compact"."""
    index = link.store.index
    tops = [_resolve(index, path) for path in paths]

    def jobs() -> Iterator[Job]:
        for inodes in _all(index) if not tops or ROOT in tops else _below(index, tops):
            yield from worker.plan(inodes)

    worker.train_for(jobs())
    for _ in range(_ATTEMPTS):
        overtaken = worker.summary.blocks_overtaken
        with bar(sum(job.block.ref.size for job in jobs())) as progress:
            worker.run(jobs(), progress)
        if dry_run or worker.summary.blocks_overtaken == overtaken:
            return
        link.call("commit")


def _resolve(index: Index, path: bytes) -> int:
    inode = find(index, path)
    if not inode:
        raise CfsError(
            f"the volume has no {printable(path)}; give a path in the mount, or from the volume's root"
        )
    return inode.ino


def _all(index: Index) -> Iterator[list[Inode]]:
    for first in range(0, index.fact("next_ino"), _FILES_AT_ONCE):
        yield index.tree.inodes_between(first, first + _FILES_AT_ONCE - 1)


def _below(index: Index, tops: Sequence[int]) -> Iterator[list[Inode]]:
    waiting = [list(tops)]
    while waiting:
        inodes = [inode for ino in waiting.pop() if (inode := index.tree.inode(ino))]
        waiting += [
            list(index.tree.children(inode.ino).values()) for inode in inodes if stat.S_ISDIR(inode.mode)
        ]
        yield inodes
