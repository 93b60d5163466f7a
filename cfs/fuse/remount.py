"""`mount -o remount`. The kernel changes the flags, and the mount's process follows them in the mount table."""

from __future__ import annotations

import os
import time
from pathlib import Path

from .. import control, mounts
from ..errors import CfsError
from ..text import printable
from . import mounting
from .options import Options

_REOPENING = 20.0  # seconds that a read-only mount gets to open its store for writing


def remount(point: Path, options: Options) -> None:
    """Return once the new options hold and, with `ro`, all is on the disk."""
    mount = mounts.at(point)
    if not mount:
        raise CfsError(f"{printable(point)} is not a cfs mount, so it can't be remounted")
    flags = options.flags_over(mount.flags)
    if "allow_other" in flags - mount.flags:
        raise CfsError("allow_other can't be added to a running mount; unmount it and mount it again")
    must_reopen = mount.read_only and "ro" not in flags and not _commit(mount)
    if must_reopen:
        _require_writable(mount)
    mounting.remount(mount, flags)
    deadline = time.monotonic() + _REOPENING
    while not _commit(mount) and must_reopen:
        if time.monotonic() > deadline:
            mounting.remount(mount, mount.flags)
            raise CfsError(
                f"{printable(point)} stays read-only: its store can't be written; its log says why"
            )
        time.sleep(0.02)


def _commit(mount: mounts.Mount) -> bool:
    """Say whether the mount has its store open for writing."""
    try:
        control.ask(mount.store, "commit")
    except control.WriterGone:
        return False
    return True


def _require_writable(mount: mounts.Mount) -> None:
    name = printable(mount.store)
    if not os.access(mount.store, os.W_OK):
        raise CfsError(f"{name} can't be written to, so its mount stays read-only")
    for other in mounts.mounts():
        if other.store == mount.store and other.device != mount.device:
            raise CfsError(f"{name} is also mounted on {printable(other.point)}; unmount that first")
