"""The cfs mounts that the kernel lists."""

from __future__ import annotations

import errno
import os
import re
from pathlib import Path
from typing import NamedTuple

from . import buckets

TYPE = "fuse.cfs"
_MOST_SYMLINKS = 40  # in one path, as Linux has it


class Mount(NamedTuple):
    store: Path
    point: Path
    device: int
    options: frozenset[str]
    """Of the mount, and of its filesystem, which bind mounts share."""
    read_only: bool
    """Of the filesystem."""

    @property
    def flags(self) -> set[str]:
        """The options, with the one that the kernel shows by leaving out its alternatives."""
        return {*self.options, *(() if self.options & {"relatime", "noatime"} else ["strictatime"])}


def mounts() -> list[Mount]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        front, _, back = line.partition(b" - ")
        fields, (kind, source, options, *_) = front.split(b" "), back.split(b" ")
        if kind == TYPE.encode():
            device = os.makedev(*map(int, fields[2].split(b":")))
            shared = os.fsdecode(options).split(",")
            words = frozenset(os.fsdecode(fields[5]).split(",") + shared)
            found.append(Mount(_path(source), _path(fields[4]), device, words, "ro" in shared))
    return found


def resolve(path: str | os.PathLike[str]) -> Path:
    """Return an absolute path with no symlinks. It works for the mount point of a dead mount too.

    For `s3://BUCKET/PREFIX`, it is that store's home on this machine.
    """
    return buckets.home_of(path) if buckets.is_url(path) else Path(os.path.realpath(path))


def resolve_point(path: str) -> Path:
    """Like `resolve`, but with no call into a cfs mount whose point `path` names: it may be stuck."""
    if buckets.is_url(path):
        return resolve(path)
    points = {mount.point for mount in mounts()}
    for _ in range(_MOST_SYMLINKS):
        folder, name = os.path.split(path.rstrip("/"))
        place = Path(os.path.normpath(resolve(folder) / name))
        if place in points or not place.is_symlink():
            return place
        path = os.path.join(place.parent, os.readlink(place))
    return resolve(path)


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
