"""The files by which a writer shows other machines that it has a store.

A claim is an empty file whose name says who made it, so it needs no room on the disk, no hard link and no lock
service. A writer makes its claim first and looks for others afterwards: of two that start together, at least one
sees the other.

Copying the folder copies the claim. So a second empty file, the stamp, has in its name the claim's inode number and
ctime, which a copy does not keep.
"""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

from .holder import PREFIX, Holder
from .ownership import give_to_owner

_STAMP = re.compile(r"lock\.([0-9a-f]{16})\.(\d+)\.(\d+)", re.ASCII)
_SECOND = 10**9


def is_lock_file(name: str) -> bool:
    return name.startswith(PREFIX) and bool(Holder.parse(name) or _STAMP.fullmatch(name))


def holders(folder: int) -> list[Holder]:
    """Return who has a claim, live or not, in the folder with this descriptor."""
    return [holder for name in _lock_files(folder) if (holder := Holder.parse(name))]


def rival(folder: int, me: Holder) -> Holder | None:
    """Return a writer that may have the store although `me` has its `flock`."""
    return _rival_among(_lock_files(folder), folder, me)


def make(store: Path, folder: int, me: Holder) -> Holder | None:
    """Claim a store, and clear away dead claims. If another writer has it, leave no claim and return that one."""
    if other := rival(folder, me):
        return other
    try:
        _create(store, folder, me.name)
        others = [name for name in _lock_files(folder) if name != me.name]
        if other := _rival_among(others, folder, me):
            withdraw(folder, me)
            return other
        _remove(folder, others)
        made = os.stat(me.name, dir_fd=folder)
    except BaseException:
        withdraw(folder, me)
        raise
    with contextlib.suppress(
        OSError
    ):  # without it the lock is as safe, and only a copy may seem to be in use
        _create(store, folder, f"{PREFIX}{me.digest}.{made.st_ino}.{made.st_ctime_ns}")
    return None


def withdraw(folder: int, me: Holder) -> None:
    """Remove a claim if that can be done. One that stays is dead once its `flock` or its process is gone."""
    with contextlib.suppress(OSError):
        _remove(folder, [me.name, *(stamp[0] for stamp in _stamps(folder, me))])


def _rival_among(names: list[str], folder: int, me: Holder) -> Holder | None:
    claimants = filter(None, map(Holder.parse, names))
    return next((other for other in claimants if other.may_hold(me) and _is_original(folder, other)), None)


def _lock_files(folder: int) -> list[str]:
    # Opened anew, since that is what makes NFS ask the server.
    fresh = os.open(".", os.O_RDONLY | os.O_CLOEXEC, dir_fd=folder)
    try:
        return list(filter(is_lock_file, os.listdir(fresh)))
    finally:
        os.close(fresh)


def _stamps(folder: int, holder: Holder) -> list[re.Match[str]]:
    stamps = map(_STAMP.fullmatch, _lock_files(folder))
    return [stamp for stamp in stamps if stamp and stamp[1] == holder.digest]


def _is_original(folder: int, holder: Holder) -> bool:
    """One mark is enough: views of a disk may number its inodes differently, and `chown -R` changes a ctime."""
    try:
        found = os.stat(holder.name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return True  # just withdrawn, or hidden by a cache: the next look will tell
    stamps = _stamps(folder, holder)
    return not stamps or any(
        int(stamp[2]) == found.st_ino or _is_same_time(int(stamp[3]), found.st_ctime_ns) for stamp in stamps
    )


def _is_same_time(one: int, other: int) -> bool:
    """SMB rounds times to 100 ns, and SFTP and FAT to a second or two."""
    return abs(one - other) <= (1000 if one % _SECOND and other % _SECOND else 2 * _SECOND)


def _create(store: Path, folder: int, name: str) -> None:
    _remove(folder, [name])  # this process may have failed to withdraw it
    descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_CLOEXEC, 0o600, dir_fd=folder)
    try:
        give_to_owner(store, descriptor)
        with contextlib.suppress(OSError):
            os.utime(descriptor)  # some views give the mtime for the ctime, so the two must agree
    finally:
        os.close(descriptor)


def _remove(folder: int, names: list[str]) -> None:
    for name in names:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=folder)
