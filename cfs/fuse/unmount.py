"""Unmounting, and waiting until the store is whole and free."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from pathlib import Path

from .. import buckets, control, mounts
from ..errors import CfsError
from ..store.store import is_store, wait_until_free
from ..text import printable
from .mounting import Busy, detach

log = logging.getLogger(__name__)

_NOTICE = 30.0  # seconds that a mount gets to notice that it was unmounted
_ANSWER = 2.0  # seconds after which a mount that hasn't answered counts as stuck
_LAST_COMMIT = 5.0  # seconds for which a lazy or forced unmount waits for it


def unmount(target: Path, lazily: bool = False, force: bool = False) -> None:
    """Unmount a mount point, or the mount of a store.

    `lazily` leaves a busy or stuck one to end by itself, and `force` cuts a stuck one off. Neither can hang.
    """
    mount = mounts.at(target) or mounts.of(target)
    if not mount:
        raise CfsError(
            f"{printable(target)} is not a cfs mount; `findmnt -t {mounts.TYPE}` lists those there are"
        )
    try:
        if lazily or force:
            _unmount_promptly(mount, force)
        elif not clear_if_dead(mount.point):
            _unmount(mount)
    except Busy:
        if not lazily:
            raise
        detach(mount.point, lazily=True)


def clear_if_dead(point: Path) -> bool:
    """Remove a cfs mount whose process has gone, and say whether there was one."""
    mount = mounts.at(point)
    if not mount or mounts.is_alive(mount):
        return False
    detach(point, lazily=True)
    return True


def _unmount(mount: mounts.Mount) -> None:
    try:
        writer = control.Client(mount.store)
    except control.WriterGone:
        return _unmount_unreachable(mount)
    with contextlib.closing(writer):
        # Asked beforehand, or a quick mount could be gone before it heard the question.
        writer.call("status")
        if not _is_writers(mount):
            return detach(mount.point)
        writer.send("await_close")
        detach(mount.point)
        if _lives_on(mount):
            control.ask(mount.store, "commit")
            if not _is_mounted_elsewhere(mount):
                raise CfsError(
                    f"{printable(mount.point)} is unmounted and all is on disk, but the store is still in use: "
                    "another mount namespace has a copy of the mount"
                )
        else:
            writer.receive()


def _unmount_unreachable(mount: mounts.Mount) -> None:
    """For a mount with no control socket: it is read-only, or its store has been tampered with."""
    failure = None if mount.read_only else _sync(mount)
    detach(mount.point)
    _require_store_in_place(mount)
    if failure:
        raise CfsError(
            f"{printable(mount.point)} is unmounted, but its last changes were not stored: {failure}"
        )
    if not mounts.of(mount.store):
        wait_until_free(mount.store)


def _unmount_promptly(mount: mounts.Mount, force: bool) -> None:
    """This makes no call into the mount, and gives its process only so long to answer."""
    with contextlib.ExitStack() as stack:
        try:
            control.ask(mount.store, "status", timeout=_ANSWER)
            writer = stack.enter_context(contextlib.closing(control.Client(mount.store, _LAST_COMMIT)))
            writer.call("status")
            is_writers = _is_writers(mount)
        except control.WriterGone:
            detach(mount.point, lazily=True, abort=force)
            return _require_store_in_place(mount)
        writer.send("await_close")
        detach(mount.point)
        try:
            if _is_mounted_elsewhere(mount) or not is_writers:
                control.ask(mount.store, "commit", timeout=_LAST_COMMIT)
            else:
                writer.receive()
        except control.WriterGone:
            log.warning("%s is unmounted, but its last commit is not done yet", printable(mount.point))


def _is_writers(mount: mounts.Mount) -> bool:
    """A bucket may have a read-only mount beside its writer, on the same machine."""
    if not (mount.read_only and buckets.address_of(mount.store)):
        return True
    point = control.ask(mount.store, "status")["mount_point"]
    return bool(point and (served := mounts.at(Path(point))) and served.device == mount.device)


def _is_mounted_elsewhere(mount: mounts.Mount) -> bool:
    return any(other.device == mount.device and other.store == mount.store for other in mounts.mounts())


def _sync(mount: mounts.Mount) -> str | None:
    """Commit through the mount itself, and return why that failed."""
    try:
        root = os.open(mount.point, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:
        return None  # it is another user's
    except OSError as error:
        return error.strerror
    try:
        os.fsync(root)
    except OSError as error:
        return error.strerror
    finally:
        os.close(root)
    return None


def _require_store_in_place(mount: mounts.Mount) -> None:
    with contextlib.suppress(PermissionError):
        if not (mount.read_only or buckets.address_of(mount.store)) and not is_store(mount.store):
            raise CfsError(
                f"{printable(mount.point)} is unmounted, but its store {printable(mount.store)} was deleted "
                "or moved while it was mounted, so the last changes may be lost"
            )


def _lives_on(mount: mounts.Mount) -> bool:
    """Say whether the mount's process keeps serving, as it does for a bind mount."""
    deadline = time.monotonic() + _NOTICE
    with contextlib.suppress(control.WriterGone):
        while not control.ask(mount.store, "release"):
            if _is_mounted_elsewhere(mount) or time.monotonic() > deadline:
                return True
            time.sleep(0.01)
    return False
