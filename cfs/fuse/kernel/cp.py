"""Getting GNU cp to share a compressed file's blocks.

Its release 9.1, which Debian 12 has, takes a file with fewer `st_blocks` than its size needs for a sparse one, and
then reads and writes all of it in place of calling `copy_file_range`. So when cp opens a large file that has
no holes, the fstat that follows is told the file's uncompressed size.
"""

from __future__ import annotations

import contextlib
from pathlib import Path

from ...volume import Volume, WouldBlock
from .notify import Notifier

LARGE = 4 << 20  # bytes; reading a smaller file takes next to no time
_TRACKED = 1024


class CpOpens:
    def __init__(self, volume: Volume, notifier: Notifier) -> None:
        self._volume = volume
        self._notifier = notifier
        self._expected: set[tuple[int, int]] = set()

    def note_open(self, ino: int, pid: int, wait: bool) -> None:
        size = self._volume.attributes.get(ino).size
        if size < LARGE or not _is_cp(pid):
            return
        if not wait:
            raise WouldBlock
        if self._volume.data.seek(ino, 0, hole=True) == size:
            if len(self._expected) > _TRACKED:
                self._expected.clear()
            self._expected.add((ino, pid))
            self._notifier.invalidate_attributes([ino])

    def take(self, ino: int, pid: int) -> bool:
        """Say whether a request for attributes is that fstat."""
        if (ino, pid) not in self._expected:
            return False
        self._expected.discard((ino, pid))
        return True


def _is_cp(pid: int) -> bool:
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_bytes() == b"cp\n"
    return False
