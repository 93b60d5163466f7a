"""Questions about a mount and its daemon that are answered soon, whatever state those are in."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import time
from collections.abc import Sequence
from pathlib import Path

from ... import mounts
from ...control.target import locate
from ...machine import flock_holders
from ...mounts import Mount
from ...store.store import writer_pids

PATIENCE = 2.0
"""Seconds after which a mount that has not answered counts as stuck."""


def find(name: str) -> tuple[Path, Mount | None]:
    """Return the store that a user names, and its mount, with no call into a mount that the name lies in."""
    mount = None if "://" in name else mounts.holding(Path(os.path.abspath(name)))
    mount = mount or mounts.at(mounts.resolve_point(name))
    if mount:
        return mount.store, mount
    path = mounts.resolve(name)
    store = path if mounts.of(path) else locate(path).store  # a mount's store may have been deleted
    return store, mounts.of(store)


def states_of(mounted: Sequence[Mount]) -> list[str]:
    """Return "mounted", "dead" or "stuck" for each. They are all asked at once."""
    children = [None if _is_stopped(mount) else _ask(mount.point) for mount in mounted]
    deadline = time.monotonic() + PATIENCE
    return [_answer(child, deadline) if child else "stuck" for child in children]


def daemon_pid(store: Path) -> int | None:
    """Find a daemon by the lock that it holds on `packs`, even while it has let go of the store."""
    return min(flock_holders(store / "packs"), default=None)


def stopped_writer(store: Path) -> int | None:
    """Return the pid of a store's writer, if a signal has stopped it."""
    with contextlib.suppress(OSError):
        for pid in writer_pids(store):
            if Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] == b"T":
                return pid
    return None


def _is_stopped(mount: Mount) -> bool:
    return bool(stopped_writer(mount.store))


def _ask(point: Path) -> int:
    """In a process of its own: a call that a stuck mount has taken can't be ended, not even by exiting."""
    if child := os.fork():
        return child
    try:
        os.closerange(0, 1024)  # so that it keeps no pipe of the caller's open
        os.statvfs(point)
    except OSError as error:
        os._exit(error.errno in (errno.ENOTCONN, errno.ECONNABORTED))
    finally:
        os._exit(0)


def _answer(child: int, deadline: float) -> str:
    while True:
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            return "dead" if status else "mounted"
        if time.monotonic() > deadline:
            os.kill(child, signal.SIGKILL)
            return "stuck"
        time.sleep(0.005)
