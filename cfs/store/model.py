"""The values that cross between the store and the layers above it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from xxhash import xxh3_64_intdigest

from .. import codecs
from ..codecs import Bytes

FAST_CODECS = frozenset({codecs.RAW, *(codecs.spec_of(name).id for name in ("lzss", "lzss-max", "lzh"))})
"""These decode a block in about the time of a thread hop."""

RECORD_HEADER_SIZE = 32

ROOT = 1
SNAPSHOT_SHIFT = 40
"""A file in a snapshot has the inode number that it had, with the snapshot's number above this many bits."""
SNAPSHOTS = 1 << SNAPSHOT_SHIFT
"""The inode number of the folder that holds the snapshots. All below it are the live tree's."""
SNAPSHOTS_NAME = b".snapshots"
HOLE = 0
"""In place of a block's key: all zeros, stored nowhere."""
NOWHERE = 0
"""In place of a pack's number: the block's record is lost."""
INCOMPLETE = 1 << 16
"""A flag beside an inode's mode: part of its block list is lost, so its holes are not known to be zeros."""
BUCKET_BITS = 6
"""The recompressor's agenda has one row for 64 inodes: a row for each would add a tenth to their metadata."""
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
    TABLE = 6
    FLAGS = 7


class Role(enum.IntEnum):
    """What a pack is for."""

    MIXED = 0
    """Both of the others, as in format 1."""
    DATA = 1
    METADATA = 2
    """Notes, and the few small blocks that an fsync stores with its journal entry."""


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


Source = TypeVar("Source", covariant=True)
"""Whatever stands for some bytes: mostly a key."""
Other = TypeVar("Other")


@dataclass(frozen=True, slots=True)
class Patched(Generic[Source]):
    """One block of a file, with small writes that have not been folded into it yet."""

    base: Source
    patches: tuple[tuple[int, int, Source], ...]
    """Each is (offset in the block, length, bytes), and lies over those before it."""

    def sources(self) -> list[Source]:
        return [self.base, *[patch[2] for patch in self.patches]]

    def map(self, convert: Callable[[Source], Other]) -> Patched[Other]:
        patches = [(start, length, convert(source)) for start, length, source in self.patches]
        return Patched(convert(self.base), tuple(patches))

    def layers(self, start: int, stop: int) -> list[tuple[int, int, Source]]:
        """Return what shows in a range of the block, the lowest first. The base comes as a patch at 0."""
        found = []
        for patch in reversed(self.patches):
            if patch[0] < stop and start < patch[0] + patch[1]:
                found.append(patch)
                if patch[0] <= start and stop <= patch[0] + patch[1]:
                    return found[::-1]
        return [(0, stop, self.base), *reversed(found)]


def overlay(layers: Iterable[tuple[int, int, Bytes]], start: int, stop: int) -> bytearray:
    """Return a range of a block from its layers. A layer that is shorter than its length ends in zeros."""
    result = bytearray(stop - start)
    for offset, length, data in layers:
        first, end = max(offset, start), min(offset + length, stop)
        piece = bytes(memoryview(data)[first - offset : end - offset])
        result[first - start : end - start] = piece.ljust(end - first, b"\0")
    return result


Extent = int | Patched[int]
"""What a file holds in one block: a key, HOLE, or either with patches."""


def keys_of(extent: Extent) -> list[int]:
    return [key for key in (extent.sources() if isinstance(extent, Patched) else (extent,)) if key != HOLE]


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
    base: int = 0
    second_base: int = 0
    """The keys of the blocks that it is coded against, or 0."""

    @property
    def bases(self) -> tuple[int, ...]:
        return (self.base, self.second_base) if self.second_base else (self.base,) if self.base else ()

    @property
    def encoding(self) -> tuple[int, int, int, int]:
        return self.codec, self.dictionary, self.base, self.second_base


class Note(NamedTuple):
    """One copy of a record that many files depend on: a journal entry, checkpoint part or dictionary.

    One of the kind BLOCK is a spare: a second record of a base.
    """

    kind: int
    number: int
    part: int
    pack: int
    offset: int
    length: int
    last: int


class PackState(NamedTuple):
    number: int
    role: int
    size: int
    """Up to the end of its records, so without its seal."""
    digest: int = 0
    """Of its seal, or 0 while it has none."""
    overhead: int = 0
    """Bytes of its header and its table of records."""
    live: int = 0
    """Bytes of the block records that files use."""
    notes: int = 0
    """Bytes of the notes that are still needed."""

    @property
    def sealed(self) -> bool:
        return bool(self.digest)


class Snapshot(NamedTuple):
    number: int
    """Never used twice."""
    created: int
    """In nanoseconds since 1970."""
    next_ino: int
    """The first inode number that it doesn't have."""
    automatic: int
    """1 if the policy took it, and may remove it."""
    name: bytes

    @property
    def root(self) -> int:
        return self.number << SNAPSHOT_SHIFT | ROOT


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
    extents: dict[int, dict[int, Extent]] = field(default_factory=dict)
    """By inode and block number."""
    snapshots: list[Snapshot] = field(default_factory=list)
    """Those that hold the volume as all of the above leaves it."""
    dropped_snapshots: set[int] = field(default_factory=set)
    old_rows: dict[int, list[tuple[Any, ...]]] = field(default_factory=dict)
    """In a checkpoint, the versions that snapshots keep: of inodes (0), names, xattrs and extents (3)."""


@dataclass
class Placements:
    """What has been appended to the packs that the index doesn't know yet."""

    blocks: dict[int, BlockRef] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    packs: dict[int, PackState] = field(default_factory=dict)

    def add(self, place: BlockRef | Note) -> None:
        """Of two records of one block, the later counts."""
        if isinstance(place, BlockRef):
            self.blocks[place.key] = place
        else:
            self.notes.append(place)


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
    patches: tuple[tuple[int, int, BlockRef], ...] = ()
    """As in `Patched`. Where these lie over a hole or are zeros, a ref has the key HOLE."""

    def refs(self) -> list[BlockRef]:
        return [ref for ref in (self.ref, *(patch[2] for patch in self.patches)) if ref.key != HOLE]


class Effort(NamedTuple):
    """When a pack is worth compacting."""

    dead_share: float
    dead_bytes: int
    tiny_packs: int
    """How many tiny packs it takes to merge them. Each mount that writes leaves up to three."""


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
class BaseShare:
    """The field names are keys of `cfs stats --json`."""

    blocks: int
    """Those that are coded against bases."""
    logical_bytes: int
    stored_bytes: int
    bases: int
    orphan_bytes: int
    """Of the bases that no file uses."""
    spare_bytes: int
    saved_bytes: int
    """An estimate, which takes a block to compress as its bases do, less the two above."""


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
    snapshots: int
    snapshot_bytes: int
    """Of the records that only snapshots hold."""
    similar: BaseShare


class Moment(NamedTuple):
    """Packs that no longer change, and together hold the volume as of some commit."""

    seq: int
    """They hold the journal at least up to this entry."""
    packs: dict[int, int]
    """By number, the digest of its seal, or 0 if it has none."""
    lacks_changes: bool = False
    """Whether a full or failed disk has kept some of what was accepted out of them."""


class Room(NamedTuple):
    used: int
    """Bytes that the store takes."""
    free: int
    """Bytes that the backing disk still has for it."""
    inodes: int


class Tally(NamedTuple):
    """The blocks in use that share a codec and a dictionary."""

    codec: int
    dictionary: int
    blocks: int
    size: int
    length: int


@dataclass(frozen=True)
class Facts:
    """What the index knows of the volume as a whole."""

    volume: str = ""
    """The volume's id, in hexadecimal."""
    block_size: int = 0
    seq: int = 0
    """The number of the last journal entry that the index holds."""
    next_ino: int = 0
    highest_pack: int = 0
    """Of all that there have been."""
    highest_dictionary: int = 0
    highest_snapshot: int = 0
    unswept: int = 0
    """Not 0 while the index may have old versions of rows that no snapshot sees. Each deletion adds to it."""

    inodes: int = 0
    files: int = 0
    directories: int = 0
    logical_bytes: int = 0
    referenced_bytes: int = 0
    """What the files' records would take if none were shared."""
    lost_blocks: int = 0

    dependants: int = 0
    dependant_size: int = 0
    dependant_length: int = 0
    """The blocks in use that have bases, their plain bytes, and their records' bytes."""
    bases: int = 0
    base_size: int = 0
    base_length: int = 0
    """The same of their bases. The bytes count once for each dependant."""
    orphan_length: int = 0
    """Bytes of the bases that no file uses."""
    unreviewed: int = 0
    """Bases whose families have changed much since the recompressor weighed them."""

    losses: str = ""
    """A line for each piece of metadata that was found missing, until a repair."""
    mended_at: int = -1
    """The `seq` at which the tree was last mended. Until a later checkpoint, only the index has that."""

    ingested: int = 0
    """Plain bytes written so far."""
    trained_after: int = 0
    """The value of `ingested` at which to train dictionaries again."""
    sketched: int = 0
    """How many sketches the index has been given."""
    policy: str = ""
    """A fingerprint of the policy by which the agenda was made."""
    has_pins: bool = False
    """Whether any file has ever had POLICY_XATTR."""
    scrubbed_at: float = 0.0
    """When the last scrub ended or, unless `was_scrubbed`, when the wait for the first began."""
    was_scrubbed: bool = False
    scrub_problems: int = 0
    scrub_reached: int = 0
    """The last pack that an unfinished scrub has checked."""
    scrub_found: int = 0
    """How many problems that scrub has found."""
    backed_up_at: float = 0.0
    """When the last backup began that a writer was told of."""
    vacuumed: int = 0
    """The index's size after it was last vacuumed."""
