"""One writer or many readers.

Everyone takes a `flock` on the store's folder, which writes nothing and dies with its process, but reaches only those
who see the folder through the same mount. So a writer also leaves a claim in the folder, which all others look for.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import random
import time
from collections.abc import Callable
from pathlib import Path

from ... import mounts
from ...errors import CfsError, StoreInUse
from ...machine import flock_holders
from ...text import printable, quoted
from . import claim
from .claim import is_lock_file
from .holder import PREFIX, Holder

__all__ = ["Lock", "is_lock_file", "wait_until_free", "writer_pids"]

_PATIENCE = 2.0  # seconds; a mount needs a moment to notice that it was unmounted
_PAUSE = 0.02  # seconds between tries, on average
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC


class Lock:
    def __init__(
        self,
        store: Path,
        exclusive: bool,
        wait: bool = True,
        is_leaving: Callable[[], bool] = lambda: False,
        make_room: Callable[[], None] = lambda: None,
    ) -> None:
        """`is_leaving` asks the holder to let go, and says whether it will.

        `make_room` is called if the store is free but its disk refuses even an empty file, as a full XFS does.
        """
        self._make_room = make_room
        self._store = store
        self._exclusive = exclusive
        self._claim: str | None = None
        self._folder = os.open(store, _FOLDER)
        try:
            self._seen = os.fstat(self._folder)
            self._me = Holder.this_process(self._folder)
            deadline = time.monotonic() + _PATIENCE
            while obstacle := self._try():
                if wait and is_leaving():
                    deadline = time.monotonic() + _PATIENCE
                elif not wait or time.monotonic() > deadline:
                    raise StoreInUse(f"{printable(store)} is in use: {obstacle}")
                # Uneven, so that two writers that gave way to each other don't meet again.
                time.sleep(random.SystemRandom().uniform(0, 2 * _PAUSE))
        except BaseException:
            self.release()
            raise

    def check(self) -> None:
        """Raise OSError(EIO) if the store's folder is no longer at its path, or the lock is no longer ours."""
        if not self._is_in_place():
            cause = "was deleted or moved while it was open"
        elif self._exclusive and not self._is_claimed():
            cause = (
                "is no longer locked by this process: its lock file was removed, or another writer took over"
            )
        else:
            return
        raise OSError(errno.EIO, f"the store {printable(self._store)} {cause}")

    def release(self) -> None:
        if self._folder < 0:
            return
        if self._claim and os.getpid() == self._me.pid:  # a forked child leaves its parent's claim alone
            claim.withdraw(self._folder, self._me)
        folder, self._folder = self._folder, -1
        os.close(folder)

    def _try(self) -> str | None:
        """Take the lock, or say what is in the way."""
        if not _flock(self._folder, fcntl.LOCK_EX if self._exclusive else fcntl.LOCK_SH):
            return self._describe_neighbour()
        if rival := self._make_claim() if self._exclusive else claim.rival(self._folder, self._me):
            fcntl.flock(self._folder, fcntl.LOCK_UN)
            return self._describe_rival(rival)
        return None

    def _make_claim(self) -> Holder | None:
        try:
            rival = self._claim_with_room()
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise OSError(error.errno, error.strerror, os.fspath(self._store)) from None
            if self._me.disk == "local":
                return None  # files must be removable to make room; `check` claims the store once it can
            raise CfsError(
                f"the disk that holds {printable(self._store)} has no room even for an empty lock file; "
                f"remove a file from it, or read the store with: cfs mount -o ro {quoted(self._store)} DIR"
            ) from None
        self._claim = None if rival else self._me.name
        return rival

    def _claim_with_room(self) -> Holder | None:
        try:
            return claim.make(self._store, self._folder, self._me)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
        self._make_room()
        return claim.make(self._store, self._folder, self._me)

    def _is_in_place(self) -> bool:
        try:
            found = os.stat(self._store)
            # A pool may renumber a folder that has not moved.
            return os.path.samestat(found, self._seen) or os.path.samestat(found, os.fstat(self._folder))
        except OSError as error:
            if error.errno not in _GONE:
                raise
            return False

    def _is_claimed(self) -> bool:
        if not self._claim:
            return not self._make_claim()
        if self._me.disk == "shared":
            try:  # `stat` would be answered from a cache, and `open` asks the server
                os.close(
                    os.open(self._claim, os.O_RDONLY | os.O_NONBLOCK | os.O_CLOEXEC, dir_fd=self._folder)
                )
                return True
            except OSError as error:
                if error.errno in _GONE:
                    return False
        try:
            os.stat(self._claim, dir_fd=self._folder)
        except FileNotFoundError:
            return False
        return True

    def _describe_neighbour(self) -> str:
        """Describe whoever has the `flock`. A reader, or the first release, leaves no claim to be named by."""
        running = (holder for holder in claim.holders(self._folder) if holder.folder == self._me.folder)
        writer = next((holder for holder in running if holder.is_running(self._me) is not False), None)
        who = f" (process {writer.pid} on {writer.host})" if writer else ""
        if not writer and (pids := flock_holders(self._store)):
            who = f" (process {', '.join(map(str, pids))})"
        if mount := mounts.of(self._store):
            return f"it is mounted{who}; to free it: cfs umount {quoted(mount.point)}"
        return f"another cfs process has it open{who}; wait for that to end"

    def _describe_rival(self, rival: Holder) -> str:
        who = f"process {rival.pid} on {rival.host} is writing to it"
        if not os.access(self._store, os.W_OK):  # a snapshot keeps all that tells a claim from its copy
            return f"{who}; unmount it there or, if this is a snapshot, copy the folder and open the copy"
        if rival.is_running(self._me):
            return f"{who} by another path; unmount it there, or wait for that to end"
        files = f"{quoted(self._store)}/{PREFIX}*"
        return f"{who}; unmount it there or, if you are sure that the process is gone: rm {files}"


def wait_until_free(store: Path) -> None:
    """Give a read-only mount that was just unmounted a moment to let go."""
    deadline = time.monotonic() + _PATIENCE
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        folder = os.open(store, _FOLDER)
        stack.callback(os.close, folder)
        while not _flock(folder, fcntl.LOCK_EX) and time.monotonic() < deadline:
            time.sleep(_PAUSE)


def writer_pids(store: Path) -> list[int]:
    """Return the running processes, of those whose pids mean the same to this one, that have claimed a store."""
    folder = os.open(store, _FOLDER)
    try:
        me = Holder.this_process(folder)
        return [
            one.pid for one in claim.holders(folder) if one.namespace == me.namespace and one.is_running(me)
        ]
    finally:
        os.close(folder)


def _flock(folder: int, kind: int) -> bool:
    try:
        fcntl.flock(folder, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
