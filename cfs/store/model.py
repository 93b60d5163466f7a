"""The values that cross between the store and the layers above it."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from .. import codecs

FAST_CODECS = frozenset({codecs.RAW, *(codecs.spec_of(name).id for name in ("lzss", "lzss-max", "lzh"))})
"""These decode a block in about the time of a thread hop."""

RECORD_HEADER_SIZE = 32

ROOT = 1
HOLE = 0
"""In place of a block's key: all zeros, stored nowhere."""
NOWHERE = 0
"""In place of a pack's number: the block's record is lost."""
INCOMPLETE = 1 << 16
"""A flag beside an inode's mode: part of its block list is lost, so its holes are not known to be zeros."""
POLICY_XATTR = b"user.cfs.codec"
"""Pins the codec of a file, or of all that is below a folder."""


def name_position(name: bytes) -> int:
    """Return where a name comes in its directory's listing. Positions 1 and 2 are for `.` and `..`."""
    return max(3, xxh3_64_intdigest(name) >> 2)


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
    btime: int = 0
    """When it was made, or 0 if that is not known."""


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


class Usage(NamedTuple):
    ino: int
    last: float
    since: float
    reads: int
    """How many there were from `since` to `last`."""


class FileBlock(NamedTuple):
    number: int
    ref: BlockRef
    tried: int
    """A bit for each attempt that was in vain."""


class Effort(NamedTuple):
    """When a pack is worth compacting."""

    dead_share: float
    dead_bytes: int
    tiny_packs: int
    """How many tiny packs it takes to merge them. Each mount that writes leaves up to two."""


ROUTINE = Effort(0.35, 256 << 10, 16)
"""Copies at most two bytes for each that it frees, and leaves most packs as a backup has them."""
IDLE = Effort(0.10, 16 << 10, 8)
THOROUGH = Effort(0.02, 8 << 10, 3)
PURGE = Effort(0.0, 1, 3)
"""Leaves no dead byte anywhere."""


@dataclass(frozen=True)
class CodecShare:
    blocks: int
    logical_bytes: int
    stored_bytes: int


@dataclass(frozen=True)
class Statistics:
    """The field names are the keys of `cfs stats --json`."""

    format_version: int
    block_size: int
    files: int
    directories: int
    logical_bytes: int
    stored_bytes: int
    ratio: float
    codecs: dict[str, CodecShare]
    shared_bytes: int
    reclaimable_bytes: int
    packs: int
    dictionaries: int
    space: dict[str, int]
    metadata_bytes_per_file: float


class Room(NamedTuple):
    used: int
    """Bytes that the store takes."""
    free: int
    """Bytes that the backing disk still has for it."""
    inodes: int
