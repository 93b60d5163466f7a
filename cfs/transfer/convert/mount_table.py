"""The mounts of every kind that the kernel lists."""

from __future__ import annotations

import os
from pathlib import Path


def points() -> list[Path]:
    # Spaces and the like are written as octal escapes.
    return [Path(os.fsdecode(row[4].decode("unicode_escape").encode("latin-1"))) for row in _rows()]


def kind_of(device: int) -> str:
    """Return a filesystem's type, such as "ext4" or "fuse.sshfs", or "" if it is not listed."""
    wanted = b"%d:%d" % (os.major(device), os.minor(device))
    return next((os.fsdecode(row[row.index(b"-", 6) + 1]) for row in _rows() if row[2] == wanted), "")


def _rows() -> list[list[bytes]]:
    return [line.split(b" ") for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n") if line]
