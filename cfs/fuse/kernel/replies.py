"""An inode as the kernel is told of it."""

from __future__ import annotations

import os

from ...store.model import ROOT, Inode
from ...volume import Volume
from . import cp, protocol
from ._channel import Channel

_VALID = 86_400  # seconds; every change comes through the kernel or is told to it, so its cache stays right
_SECOND = 10**9
_STATX_BASIC_STATS, _STATX_BTIME = 0x7FF, 0x800

ABSENT = protocol.ENTRY_OUT.pack(0, 0, _VALID, *[0] * 16)
"""Lets the kernel remember that a name does not exist."""


class Replies:
    def __init__(self, volume: Volume, channel: Channel, guard_root: bool) -> None:
        """With `guard_root` the kernel must ask before each path that enters the mount, and can be refused."""
        self._sectors = volume.stored.sectors
        self._io_size = volume.store.block_size
        self._remember = channel.remember
        self._watch = channel.watch
        self._uncached = ROOT if guard_root else 0

    def entry(self, inode: Inode) -> bytes:
        """The kernel holds the inode from this reply on, until it forgets it."""
        # A crash can undo a file and give its number to another, which an old file handle must not open.
        generation = inode.btime & 0xFFFFFFFF if inode.ino != ROOT else 0
        payload = protocol.ENTRY_OUT.pack(inode.ino, generation, _VALID, *self._fields(inode))
        self._remember(inode.ino)
        if inode.size >= cp.LARGE:
            self._watch(inode.ino)
        return payload

    def attributes(self, inode: Inode) -> bytes:
        if inode.size >= cp.LARGE:
            self._watch(inode.ino)
        return protocol.ATTR_OUT.pack(*self._fields(inode))

    def uncompressed_attributes(self, inode: Inode) -> bytes:
        """The kernel doesn't keep these."""
        _, ino, size, _, *rest = self._fields(inode)
        return protocol.ATTR_OUT.pack(0, ino, size, -(-size // 512), *rest)

    def statx(self, inode: Inode) -> bytes:
        if inode.size >= cp.LARGE:
            self._watch(inode.ino)
        times = (inode.atime, inode.btime, inode.ctime, inode.mtime)
        return protocol.STATX_OUT.pack(
            _VALID * (inode.ino != self._uncached),
            _STATX_BASIC_STATS | _STATX_BTIME * bool(inode.btime),
            self._io_size,
            inode.nlink,
            inode.uid,
            inode.gid,
            inode.mode,
            inode.ino,
            inode.size,
            self._sectors(inode),
            *(part for time in times for part in divmod(time, _SECOND)),
            os.major(inode.rdev),
            os.minor(inode.rdev),
        )

    def _fields(self, inode: Inode) -> tuple[int, ...]:
        """Return how long the attributes hold, and then the attributes."""
        ino, mode, uid, gid, nlink, size, atime, mtime, ctime = inode[:9]
        return (
            _VALID * (ino != self._uncached),
            ino,
            size,
            self._sectors(inode),
            atime // _SECOND,
            mtime // _SECOND,
            ctime // _SECOND,
            atime % _SECOND,
            mtime % _SECOND,
            ctime % _SECOND,
            mode,
            nlink,
            uid,
            gid,
            inode.rdev,
            self._io_size,
        )
