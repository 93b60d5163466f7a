"""Unmounting, and waiting until the store is whole and free."""

from __future__ import annotations

import contextlib
import os
import subprocess
import time
from pathlib import Path

from .. import control, mounts
from ..errors import CfsError
from ..store.store import wait_until_free
from ..text import printable
from .drivers import fusermount

_NOTICE = 30.0  # seconds that a mount gets to notice that it was unmounted


class Busy(CfsError):
    """Something is still open in a mount."""


def unmount(target: Path, lazily: bool = False) -> None:
    """Unmount a mount point, or the mount of a store. `lazily` leaves a busy one to end by itself."""
    mount = mounts.at(target) or mounts.of(target)
    if not mount:
        raise CfsError(
            f"{printable(target)} is not a cfs mount; `findmnt -t {mounts.TYPE}` lists those there are"
        )
    if clear_if_dead(mount.point):
        return
    try:
        _unmount(mount)
    except Busy:
        if not lazily:
            raise
        _detach(mount.point, lazily=True)


def _unmount(mount: mounts.Mount) -> None:
    try:
        writer = control.Client(mount.store)
    except control.WriterGone:
        _detach(mount.point)
        if not mounts.of(mount.store):
            wait_until_free(mount.store)
        return
    with contextlib.closing(writer):
        # Asked beforehand, or a quick mount could be gone before it heard the question.
        writer.call("status")
        writer.send("await_close")
        _detach(mount.point)
        if _lives_on(mount.store):
            control.ask(mount.store, "commit")
            if not mounts.of(mount.store):
                raise CfsError(
                    f"{printable(mount.point)} is unmounted and all is on disk, but the store is still in use: "
                    "another mount namespace has a copy of the mount"
                )
        else:
            writer.receive()


def _lives_on(store: Path) -> bool:
    """Say whether the mount's process keeps serving, as it does for a bind mount."""
    deadline = time.monotonic() + _NOTICE
    with contextlib.suppress(control.WriterGone):
        while not control.ask(store, "release"):
            if mounts.of(store) or time.monotonic() > deadline:
                return True
            time.sleep(0.01)
    return False


def clear_if_dead(point: Path) -> bool:
    """Remove a cfs mount whose process has gone, and say whether there was one."""
    mount = mounts.at(point)
    if not mount or mounts.is_alive(mount):
        return False
    _detach(point, lazily=True)
    return True


def _detach(point: Path, lazily: bool = False) -> None:
    """Take a mount out of the file tree, without waiting for its process."""
    helper = fusermount()
    command = [helper, "-uz" if lazily else "-u"] if helper else ["umount", "-i", *(["-l"] if lazily else [])]
    done = subprocess.run(
        [*command, "--", point],
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
        env={**os.environ, "LC_ALL": "C"},
    )
    if not done.returncode:
        return
    if "busy" in done.stderr:
        raise Busy(
            f"{printable(point)} is busy; close its files and leave its folders "
            f"(`fuser -vm {printable(point)}` shows who is there)"
        )
    raise CfsError(f"{printable(point)} can't be unmounted: {printable(done.stderr.strip())}")
