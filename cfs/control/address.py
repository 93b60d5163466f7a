"""Where a store's writer listens, and who may be at the other end.

It listens on a socket in the store's folder, which reaches every container that has the folder. It also listens on an
abstract socket, which needs no file: some disks have no sockets, and a folder may be deleted or moved. Any user can
take any abstract name, so ours ends in random digits, is found in the kernel's list, and proves nothing by itself.
"""

from __future__ import annotations

import contextlib
import os
import re
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

from ..store.store import writer_pids

NAME = "control.sock"
_CREDENTIALS = struct.Struct("iII")
_LISTED = re.compile(rb" @(cfs/([0-9a-f]{16})/([0-9a-f]{16})/[0-9a-f]{32})$", re.MULTILINE)


class Peer(NamedTuple):
    pid: int
    uid: int

    @classmethod
    def of(cls, connection: socket.socket) -> Peer:
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return cls(*_CREDENTIALS.unpack(credentials)[:2])

    @property
    def is_trusted(self) -> bool:
        return self.uid in (0, os.geteuid())

    def may_serve(self, store: Path) -> bool:
        """Root also believes the store's owner and, since exFAT has no owners, whoever holds its lock."""
        if self.is_trusted or os.geteuid():
            return self.is_trusted
        with contextlib.suppress(OSError):
            return self.uid == store.stat().st_uid or self.pid in writer_pids(store)
        return False


def in_folder(folder: int) -> str:
    """A socket's path may have only 108 bytes, so it is reached through a descriptor of its folder."""
    return f"/proc/self/fd/{folder}/{NAME}"


def new_abstract(store: Path, folder: int) -> str:
    return f"\0cfs/{_path_key(store)}/{_folder_key(folder)}/{os.urandom(16).hex()}"


def abstract_by_folder(folder: int) -> list[str]:
    """Return the addresses that claim to be a writer's who has this very folder."""
    return _listed(_folder_key(folder), 3)


def abstract_by_path(store: Path) -> list[str]:
    """Return the addresses that claim to be a writer's who opened a store by this path, wherever it is now."""
    return _listed(_path_key(store), 2)


def _listed(key: str, group: int) -> list[str]:
    try:
        table = Path("/proc/self/net/unix").read_bytes()
    except OSError:
        return []
    return sorted(
        {"\0" + name[1].decode() for name in _LISTED.finditer(table) if name[group].decode() == key}
    )


def _path_key(store: Path) -> str:
    return xxh3_64_hexdigest(os.fsencode(store))


def _folder_key(folder: int) -> str:
    seen = os.fstat(folder)
    return xxh3_64_hexdigest(f"{seen.st_dev}:{seen.st_ino}".encode())
