"""The cfs mounts that the kernel lists."""

from __future__ import annotations

import errno
import os
import re
from pathlib import Path
from typing import NamedTuple

TYPE = "fuse.cfs"


class Mount(NamedTuple):
    store: Path
    point: Path
    device: str
    """As `major:minor`."""
    read_only: bool


def mounts() -> list[Mount]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        front, _, back = line.partition(b" - ")
        fields, (kind, source, options, *_) = front.split(b" "), back.split(b" ")
        if kind == TYPE.encode():
            found.append(
                Mount(_path(source), _path(fields[4]), fields[2].decode(), b"ro" in options.split(b","))
            )
    return found


def resolve(path: str | os.PathLike[str]) -> Path:
    """Return an absolute path with no symlinks. It works for the mount point of a dead mount too."""
    return Path(os.path.realpath(path))


def at(point: Path) -> Mount | None:
    return next((mount for mount in reversed(mounts()) if mount.point == point), None)


def of(store: Path) -> Mount | None:
    return next((mount for mount in mounts() if mount.store == store), None)


def holding(path: Path) -> Mount | None:
    """Return the innermost cfs mount that a resolved path lies in."""
    around = [mount for mount in mounts() if path.is_relative_to(mount.point)]
    return max(around, key=lambda mount: len(mount.point.parts), default=None)


def is_alive(mount: Mount) -> bool:
    """Say whether a mount still has its process."""
    try:
        os.statvfs(mount.point)  # unlike stat, never answered from the kernel's cache
    except OSError as error:
        return error.errno not in (errno.ENOTCONN, errno.ECONNABORTED)
    return True


def _path(escaped: bytes) -> Path:
    return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), escaped)))
