"""The volume: POSIX semantics by inode number, over a store. It knows nothing of FUSE.

Permissions are the caller's to check; a mount leaves that to the kernel. Any thread may call any
method, and a refusal is an OSError with the errno that ext4 would give.
"""

from __future__ import annotations

from typing import NamedTuple

from ..errors import WouldBlock
from ..store.store import Store
from .attributes import Attributes
from .data import Data
from .handles import Handles
from .names import NAME_MAX, Names, Owner
from .snapshots import Snapshots
from .state import State
from .stored import StoredSizes
from .usage import Atime, Usage

__all__ = ["NAME_MAX", "Atime", "Owner", "Volume", "WouldBlock"]

_UNIT = 4096
_BYTES_AN_INODE = 256  # a generous figure for its metadata, to give `df -i` a number


class Capacity(NamedTuple):
    """The fields of statvfs."""

    f_bsize: int
    f_frsize: int
    f_blocks: int
    f_bfree: int
    f_bavail: int
    f_files: int
    f_ffree: int
    f_favail: int
    f_namemax: int


class Volume:
    """It takes over `store`, and closes it."""

    def __init__(self, store: Store, atime: bool = True) -> None:
        self.store = store
        self.state = State(store)
        self.usage = usage = Usage(self.state, Atime.RELATIVE if atime else Atime.NEVER)
        self.data = Data(self.state, usage)
        self.handles = Handles(self.state, self.data, usage)
        self.stored = StoredSizes(self.state, self.data, self.handles)
        self.names = Names(self.state, self.handles)
        self.snapshots = Snapshots(self.state, self.handles)
        self.attributes = Attributes(self.state, self.data, usage)

    def __enter__(self) -> Volume:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def fsync(self) -> None:
        """Make every change to the volume durable. There is one journal, so one file can't go alone."""
        self.store.sync()

    def capacity(self) -> Capacity:
        """What is used is what the store takes; what is free is what the backing disk has for it."""
        room = self.store.room()
        used, free = -(-room.used // _UNIT), room.free // _UNIT
        spare = free * _UNIT // _BYTES_AN_INODE
        return Capacity(_UNIT, _UNIT, used + free, free, free, room.inodes + spare, spare, spare, NAME_MAX)

    def close(self) -> None:
        self.data.stop()
        self.handles.drop_orphans()
        self.store.close()
