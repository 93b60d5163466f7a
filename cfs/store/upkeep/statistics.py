"""What a volume holds, and where its store's bytes go."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from ... import codecs
from ...machine import disk_usage
from ..index import NAME, Index
from ..model import RECORD_HEADER_SIZE, BaseShare, CodecShare, Facts, Kind, Statistics
from .compaction import occupancy


def gather(path: Path, version: int, index: Index) -> Statistics:
    facts, tallies, packs = index.facts, index.layout.tallies(), index.layout.packs()
    notes, dead = index.layout.notes(), sum(pack.dead for pack in occupancy(index))
    shares = {}
    for codec in sorted({tally.codec for tally in tallies}):
        own = [tally[2:] for tally in tallies if tally.codec == codec]
        shares[codecs.name_of(codec)] = CodecShare(*map(sum, zip(*own, strict=True)))
    note_bytes: Counter[int] = Counter()
    for note in notes:
        note_bytes[note.kind] += note.length
    records = sum(tally.length for tally in tallies)
    headers = RECORD_HEADER_SIZE * sum(tally.blocks for tally in tallies)
    stored = disk_usage(path)
    spares = sum(spare.length for spare in index.layout.spares())
    space = {
        "data": records - headers,
        "headers": headers + sum(pack.overhead for pack in packs),
        "journal": note_bytes[Kind.JOURNAL],
        "checkpoints": note_bytes[Kind.CHECKPOINT],
        "index": sum(disk_usage(file) for file in path.glob(f"{NAME}*")),
        "dictionaries": note_bytes[Kind.DICTIONARY],
        "spares": spares,
        "parity": max(0, disk_usage(path / "packs") - sum(pack.size for pack in packs)),
        "reclaimable": dead,
    }
    space["other"] = max(0, stored - sum(space.values()))
    metadata = sum(space[part] for part in ("headers", "journal", "checkpoints", "index"))
    return Statistics(
        format_version=version,
        block_size=facts.block_size,
        files=facts.files,
        directories=facts.directories,
        logical_bytes=facts.logical_bytes,
        stored_bytes=stored,
        ratio=round(facts.logical_bytes / stored, 3) if stored else 0.0,
        codecs=shares,
        shared_bytes=facts.referenced_bytes + facts.orphan_length - records,
        reclaimable_bytes=dead,
        packs=len(packs),
        dictionaries=len({note.number for note in notes if note.kind == Kind.DICTIONARY}),
        space=space,
        similar=_base_share(facts, spares),
        snapshots=len(index.history.snapshots()),
        snapshot_bytes=index.forest.held_bytes().by_all,
        metadata_bytes_per_file=round(metadata / max(1, facts.files), 1),
    )


def _base_share(facts: Facts, spares: int) -> BaseShare:
    alone = facts.dependant_size * facts.base_length // max(1, facts.base_size)
    saved = max(0, alone - facts.dependant_length - facts.orphan_length - spares)
    held = (facts.dependants, facts.dependant_size, facts.dependant_length)
    return BaseShare(*held, facts.bases, facts.orphan_length, spares, saved)
