"""Telling the kernel that what it has cached is out of date."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable

from . import protocol


class Notifier:
    """Any thread may call these, but see which may wait. They do nothing once the mount has ended."""

    def __init__(self, device: int) -> None:
        self._device = device

    def invalidate_attributes(self, inos: Iterable[int]) -> None:
        """This never waits."""
        for ino in inos:
            self._send(protocol.FUSE_NOTIFY_INVAL_INODE, protocol.INVAL_INODE_OUT.pack(ino, -1, 0))

    def invalidate_data(self, ino: int, offset: int = 0, length: int = 0) -> None:
        """Drop attributes and pages, or a folder's listing. A length of 0 reaches to the end.

        This waits for reads and writes of those pages, so hold no lock, and don't call it from the request loop.
        """
        self._send(protocol.FUSE_NOTIFY_INVAL_INODE, protocol.INVAL_INODE_OUT.pack(ino, offset, length))

    def invalidate_entry(self, parent: int, name: bytes) -> None:
        """Drop a name, or the knowledge that it is absent. This waits for the requests under way in `parent`."""
        payload = protocol.INVAL_ENTRY_OUT.pack(parent, len(name)) + name + b"\0"
        self._send(protocol.FUSE_NOTIFY_INVAL_ENTRY, payload)

    def _send(self, code: int, payload: bytes) -> None:
        header = protocol.OUT_HEADER.pack(protocol.OUT_HEADER.size + len(payload), code, 0)
        with contextlib.suppress(OSError):  # the kernel doesn't hold it, or the mount is gone
            os.write(self._device, header + payload)
