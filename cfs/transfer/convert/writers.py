"""Telling whether a program has a file open for writing.

A read lease is exact: the kernel grants none while anyone has the file open or mapped for writing, and tells
of anyone who opens it so later. Where a filesystem has no leases, /proc shows the processes that we may see.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import signal
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from ..descent import identity
from ..source import Unreadable
from . import mount_table

OPEN_FOR_WRITING = "it is open for writing"


class Writers:
    def __init__(self, top: Path) -> None:
        self._prefix = os.fsencode(top) + b"/"
        self._seen: set[tuple[int, int]] | None = None

    def forget(self) -> None:
        """Have the next question look at /proc again."""
        self._seen = None

    def has(self, status: os.stat_result) -> bool:
        """Say whether /proc showed a writer of a file or FIFO, or a server at a socket."""
        if self._seen is None:
            self._seen = set()
            for path in self._paths():
                with contextlib.suppress(OSError):
                    self._seen.add(identity(os.stat(path)))
        return identity(status) in self._seen

    def watch(self, file: int) -> Callable[[], None]:
        """Raise Unreadable if a file has a writer. Return a function that does so if one has come since.

        Until `file` is closed, a program that opens it for writing has to wait.
        """
        try:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # ignored, where SIGIO would end us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            status = os.fstat(file)
            if error.errno == errno.EACCES:
                raise Unreadable("it is another user's, and only root can tell if it is in use") from None
            # NFS and SMB answer EAGAIN for every file that the server has not delegated.
            if self.has(status) or (error.errno == errno.EAGAIN and not _is_remote(status)):
                raise Unreadable(OPEN_FOR_WRITING) from None
            return lambda: None

        def check() -> None:
            if fcntl.fcntl(file, fcntl.F_GETLEASE) != fcntl.F_RDLCK:
                raise Unreadable(OPEN_FOR_WRITING)

        return check

    def _paths(self) -> Iterator[bytes]:
        """Only paths below the top: a stat of any other could wait on a mount that is stuck."""
        for pid in filter(bytes.isdigit, os.listdir(b"/proc")):
            with contextlib.suppress(OSError):
                for number in os.listdir(b"/proc/%b/fd" % pid):
                    link = b"/proc/%b/fd/%b" % (pid, number)
                    with contextlib.suppress(OSError):
                        if os.readlink(link).startswith(self._prefix) and _may_write(link):
                            yield link
                mappings = _table(f"/proc/{int(pid)}/maps", 6)
                yield from (row[5] for row in mappings if row[1][1::2] == b"ws" and self._is_ours(row[5]))
        with contextlib.suppress(OSError):
            yield from (row[7] for row in _table("/proc/net/unix", 8) if self._is_ours(row[7]))

    def _is_ours(self, path: bytes) -> bool:
        return path.startswith(self._prefix)


def _may_write(link: bytes) -> bool:
    # The reader of a FIFO counts too: it would never hear from those who open the copy.
    return bool(os.lstat(link).st_mode & stat.S_IWUSR) or stat.S_ISFIFO(os.stat(link).st_mode)


def _table(path: str, columns: int) -> list[list[bytes]]:
    rows = (line.split(None, columns - 1) for line in Path(path).read_bytes().splitlines())
    return [row for row in rows if len(row) == columns]


def _is_remote(status: os.stat_result) -> bool:
    return mount_table.kind_of(status.st_dev).startswith(("nfs", "cifs", "smb"))
