"""What a volume holds, and where its store's bytes go."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ... import codecs
from ..format.records import HEADER_SIZE
from ..index import NAME
from ..model import Kind
from ..store import Store
from .compaction import occupancy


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


def gather(store: Store) -> Statistics:
    index = store.index
    with index.db.snapshot():
        totals, tallies, packs = index.audit.totals(), index.layout.tallies(), index.layout.packs()
        notes, dead = index.layout.notes(), sum(pack.dead for pack in occupancy(index))
    shares = {}
    for codec in sorted({tally.codec for tally in tallies}):
        own = [tally[2:] for tally in tallies if tally.codec == codec]
        shares[codecs.name_of(codec)] = CodecShare(*map(sum, zip(*own, strict=True)))
    note_bytes: Counter[int] = Counter()
    for note in notes:
        note_bytes[note.kind] += note.length
    records = sum(tally.length for tally in tallies)
    headers = HEADER_SIZE * sum(tally.blocks for tally in tallies)
    stored = disk_usage(store.path)
    space = {
        "data": records - headers,
        "headers": headers,
        "journal": note_bytes[Kind.JOURNAL],
        "checkpoints": note_bytes[Kind.CHECKPOINT],
        "index": sum(disk_usage(path) for path in store.path.glob(f"{NAME}*")),
        "dictionaries": note_bytes[Kind.DICTIONARY],
        "parity": max(0, disk_usage(store.path / "packs") - sum(pack.size for pack in packs)),
        "reclaimable": dead,
    }
    space["other"] = max(0, stored - sum(space.values()))
    metadata = sum(space[part] for part in ("headers", "journal", "checkpoints", "index"))
    return Statistics(
        format_version=store.packs.identity.version,
        block_size=store.block_size,
        files=totals.files,
        directories=totals.directories,
        logical_bytes=totals.logical_bytes,
        stored_bytes=stored,
        ratio=round(totals.logical_bytes / stored, 3) if stored else 0.0,
        codecs=shares,
        shared_bytes=totals.referenced_bytes - records,
        reclaimable_bytes=dead,
        packs=len(packs),
        dictionaries=len({note.number for note in notes if note.kind == Kind.DICTIONARY}),
        space=space,
        metadata_bytes_per_file=round(metadata / max(1, totals.files), 1),
    )


def disk_usage(path: Path) -> int:
    """Return what `du` would."""
    used = 0
    with contextlib.suppress(FileNotFoundError, PermissionError):  # a writer may delete a pack meanwhile
        used = path.lstat().st_blocks * 512
        if path.is_dir() and not path.is_symlink():
            used += sum(disk_usage(path / name) for name in os.listdir(path))
    return used
