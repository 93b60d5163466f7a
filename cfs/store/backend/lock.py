"""One writer or many readers. The lock is on the store's folder: it writes nothing and dies with its process."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time
from collections.abc import Callable
from pathlib import Path

from ... import mounts
from ...errors import StoreInUse
from ...text import printable

_PATIENCE = 2.0  # seconds; a mount needs a moment to notice that it was unmounted


class Lock:
    def __init__(
        self, store: Path, exclusive: bool, wait: bool = True, is_leaving: Callable[[], bool] = lambda: False
    ) -> None:
        """`is_leaving` asks the holder to let go, and says whether it will."""
        self._descriptor = os.open(store, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)
        deadline = time.monotonic() + _PATIENCE
        while not self._try(fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH):
            mount = mounts.of(store)
            if wait and is_leaving():
                deadline = time.monotonic() + _PATIENCE
            elif not wait or time.monotonic() > deadline:
                os.close(self._descriptor)
                raise StoreInUse(f"{printable(store)} is in use: {_remedy(mount)}")
            time.sleep(0.02)

    def release(self) -> None:
        os.close(self._descriptor)

    def _try(self, kind: int) -> bool:
        try:
            fcntl.flock(self._descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True


def wait_until_free(store: Path) -> None:
    """Give a read-only mount that was just unmounted a moment to let go."""
    with contextlib.suppress(OSError, StoreInUse):
        Lock(store, exclusive=True).release()


def _remedy(mount: mounts.Mount | None) -> str:
    if mount:
        return f"it is mounted; to free it: cfs umount {printable(mount.point)}"
    return "another cfs process has it open; wait for that to end"
