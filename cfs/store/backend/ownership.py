"""Giving what root creates in a store to the owner of the store's folder, who could not open it otherwise.

That owner can put links in the folder, so no name is followed, and nothing that has a second name is given away.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path

# exFAT and some SMB shares keep no owners or modes, NFS may distrust root, and a user namespace may lack the owner.
_NOT_KEPT = {errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP}
_UNFOLLOWED = os.O_PATH | os.O_NOFOLLOW | os.O_CLOEXEC


def give_to_owner(store: Path, made: int | Path) -> None:
    """Give away a file or folder, by its descriptor or its path under `store`. A missing one is passed over."""
    if os.geteuid():
        return
    owner = os.stat(store)
    if not owner.st_uid:
        return
    with contextlib.ExitStack() as stack, _where_kept():
        try:
            descriptor = made if isinstance(made, int) else _reach(store, made, stack)
        except (FileNotFoundError, NotADirectoryError):
            return
        found = os.fstat(descriptor)
        is_plain = (stat.S_ISREG(found.st_mode) or stat.S_ISSOCK(found.st_mode)) and found.st_nlink <= 1
        if not found.st_uid and (is_plain or stat.S_ISDIR(found.st_mode)):
            # `fchown` does not take a descriptor that was opened with O_PATH.
            os.chown(f"/proc/self/fd/{descriptor}", owner.st_uid, owner.st_gid)


def make_private(folder: Path) -> None:
    """Close a folder to other users, if its disk keeps modes."""
    with _where_kept():
        folder.chmod(0o700)


@contextlib.contextmanager
def _where_kept() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NOT_KEPT:
            raise


def _reach(store: Path, path: Path, stack: contextlib.ExitStack) -> int:
    descriptor = os.open(store, os.O_PATH | os.O_CLOEXEC)
    stack.callback(os.close, descriptor)
    for name in path.relative_to(store).parts:
        descriptor = os.open(name, _UNFOLLOWED, dir_fd=descriptor)
        stack.callback(os.close, descriptor)
    return descriptor
