"""What an import does about a name that the volume has already."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable

from ..store.model import Inode
from .intake import clamp


def is_current(inode: Inode, status: os.stat_result) -> bool:
    """Say whether an inode was made from a file as it is now. Any change to that moves its ctime."""
    return inode.mtime == clamp(status.st_mtime_ns) and inode.ctime >= status.st_ctime_ns


def is_copy(old: Inode, status: os.stat_result, overwrite: bool) -> bool:
    return (
        not overwrite
        and stat.S_IFMT(old.mode) == stat.S_IFMT(status.st_mode)
        and (old.size == status.st_size or not stat.S_ISREG(old.mode))
        and is_current(old, status)
    )


def objection(
    old: Inode, status: os.stat_result, overwrite: bool, children: Callable[[], object]
) -> str | None:
    """Return why `old` must stay. An older version of a file gives way. `children` lists `old`, if a folder."""
    if stat.S_ISDIR(old.mode) and children():
        return "the volume has a folder of this name, with files in it"
    if overwrite:
        return None
    if stat.S_IFMT(old.mode) != stat.S_IFMT(status.st_mode):
        return "the volume has another kind of file of this name; --overwrite replaces it"
    if old.mtime > status.st_mtime_ns:
        return "the volume has a newer file of this name; --overwrite replaces it"
    return None
