"""The values that cross between the store and the layers above it."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

ROOT = 1
HOLE = 0
"""In place of a block's key: all zeros, stored nowhere."""
NOWHERE = 0
"""In place of a pack's number: the block's record is lost."""
INCOMPLETE = 1 << 16
"""A flag beside an inode's mode: part of its block list is lost, so its holes are not known to be zeros."""
POLICY_XATTR = b"user.cfs.codec"
"""Pins the codec of a file, or of all that is below a folder."""


class Kind(enum.IntEnum):
    BLOCK = 1
    JOURNAL = 2
    CHECKPOINT = 3
    DICTIONARY = 4
    SEAL = 5


class Inode(NamedTuple):
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    atime: int
    mtime: int
    ctime: int
    parent: int
    """The directory that holds it. For a file with several links, one that holds it or once did."""
    rdev: int = 0
    edits: int = 0
    """How many commits changed its blocks. A jump shows that a journal entry is missing."""
    target: bytes = b""


class BlockRef(NamedTuple):
    """Where a block's record lies, and what is in it."""

    key: int
    pack: int
    offset: int
    length: int
    """Of the whole record."""
    size: int
    """Of the plain bytes."""
    codec: int
    dictionary: int
    written: int
    """When it came in, in seconds; 0 once it has been recompressed."""


class Note(NamedTuple):
    """One copy of a record that many files depend on: a journal entry, checkpoint part or dictionary."""

    kind: int
    number: int
    part: int
    pack: int
    offset: int
    length: int
    last: int


class PackState(NamedTuple):
    number: int
    size: int
    """Up to the end of its records, so without its seal."""
    sealed: int
    live: int = 0
    """Bytes of the block records that files use."""


class Position(NamedTuple):
    pack: int
    offset: int


@dataclass
class Changes:
    """One commit's metadata changes. `cuts` and `gone` apply first, and all values are absolute."""

    next_ino: int = 0
    cuts: dict[int, int] = field(default_factory=dict)
    """By inode, the first block number that was cut off."""
    gone: set[int] = field(default_factory=set)
    inodes: dict[int, Inode] = field(default_factory=dict)
    names: dict[int, dict[bytes, int]] = field(default_factory=dict)
    """By directory and name, an inode number, or 0 for a removed name."""
    xattrs: dict[int, dict[bytes, bytes | None]] = field(default_factory=dict)
    extents: Mapping[int, Mapping[int, int]] = field(default_factory=dict)
    """By inode and block number, a block's key or HOLE."""


@dataclass
class Placements:
    """What has been appended to the packs that the index doesn't know yet."""

    blocks: dict[int, BlockRef] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    packs: dict[int, PackState] = field(default_factory=dict)
    end: Position | None = None
