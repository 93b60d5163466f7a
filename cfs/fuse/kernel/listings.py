"""Listing a folder, a page at a time, and keeping the kernel's cache of listings from cutting one short.

The kernel resumes a listing from its cache by searching for the offset at which it stopped. If the cache was
filled since then and lacks that entry, it reports the end, and the program misses all the rest. A cache comes
into use when a listing reaches the end, so that is when we drop it if some offset may be missing from it.
"""

from __future__ import annotations

import os
import time

from ...volume import Volume, WouldBlock
from . import protocol
from .notify import Notifier
from .replies import Replies

_DOTS = (b".", b"..")
_NO_ENTRY = bytes(protocol.ENTRY_OUT.size)
_SHORTEST_NAME = 8  # with its padding
_LARGEST_PAGE = 256  # entries; bounds how long the volume's lock is held
_SMALL = 100  # entries, which any C library reads in one call: only a program that seeks stops among them
_SMALL_FOR = 60.0  # seconds after a removal for which a small folder isn't cached
_TRACKED = 4096


class Listings:
    def __init__(self, volume: Volume, replies: Replies, notifier: Notifier) -> None:
        self._volume = volume
        self._replies = replies
        self._notifier = notifier
        self._begun: dict[int, int] = {}
        """By folder whose cache is being filled, its ctime when that began."""
        self._listed: set[int] = set()
        """The folders of which offsets have been given out."""
        self._shrunk: dict[int, float] = {}
        """By listed folder, when it last lost a name."""

    def page(self, ino: int, offset: int, size: int, flags: int, with_entries: bool, wait: bool) -> bytes:
        """Return at most `size` bytes of the entries that follow `offset`."""
        header = protocol.DIRENT.size + protocol.ENTRY_OUT.size * with_entries
        if not offset and not flags & os.O_NOATIME:
            self._volume.attributes.access(ino)
        self._listed.add(ino)
        found = self._volume.names.page(ino, offset, min(_LARGEST_PAGE, size // (header + _SHORTEST_NAME)))
        if not found:
            self._end(ino, wait)
        elif not offset:
            if len(self._begun) > _TRACKED:
                self._begun.clear()
            self._begun.setdefault(ino, found[0][2].ctime)
        parts = []
        for position, name, inode in found:
            padding = -len(name) % 8
            size -= header + len(name) + padding
            if size < 0:
                break
            if with_entries:
                parts.append(_NO_ENTRY if name in _DOTS else self._replies.entry(inode))
            parts += (
                protocol.DIRENT.pack(inode.ino, position, len(name), inode.mode >> 12),
                name,
                bytes(padding),
            )
        return b"".join(parts)

    def lost_name(self, ino: int) -> None:
        if ino in self._listed:
            self._shrunk[ino] = time.monotonic()

    def removed(self, ino: int) -> None:
        self._listed.discard(ino)
        self._shrunk.pop(ino, None)

    def _end(self, ino: int, wait: bool) -> None:
        if self._begun.get(ino) != self._volume.attributes.get(ino).ctime or self._has_lost_offsets(ino):
            if not wait:
                raise WouldBlock
            self._notifier.invalidate_data(ino)
        self._begun.pop(ino, None)

    def _has_lost_offsets(self, ino: int) -> bool:
        when = self._shrunk.get(ino)
        if when is None:
            return False
        if time.monotonic() < when + _SMALL_FOR or len(self._volume.names.page(ino, 0, _SMALL)) == _SMALL:
            return True
        self._shrunk.pop(ino, None)
        return False
