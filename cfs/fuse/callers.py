"""What a request doesn't say about the process that made it, and the rules for setuid and setgid need."""

from __future__ import annotations

import contextlib
import stat
from pathlib import Path
from typing import NamedTuple

from ..store.model import Inode

_CAP_FSETID = 1 << 4


class Caller(NamedTuple):
    uid: int
    gid: int
    pid: int

    def keeps_privileges(self) -> bool:
        """Say whether a file keeps setuid and setgid when this process writes to it."""
        return self._credentials()[0]

    def is_outside_group(self, inode: Inode) -> bool:
        """Say whether a file has a setgid bit that this process could not have set."""
        if not inode.mode & stat.S_ISGID or self.gid == inode.gid:
            return False
        is_privileged, groups = self._credentials()
        return not is_privileged and inode.gid not in groups

    def _credentials(self) -> tuple[bool, set[int]]:
        """A process in a PID namespace that we can't see is judged by its user and group alone."""
        with contextlib.suppress(OSError, KeyError):
            process = Path(f"/proc/{self.pid}")
            lines = (process / "status").read_bytes().splitlines()
            status = {name: value for name, _, value in (line.partition(b":") for line in lines)}
            # Capabilities in another user namespace count for nothing here.
            is_local = (process / "uid_map").read_bytes() == Path("/proc/self/uid_map").read_bytes()
            is_privileged = is_local and bool(int(status[b"CapEff"], 16) & _CAP_FSETID)
            return is_privileged, set(map(int, status[b"Groups"].split()))
        return self.uid == 0, set()
