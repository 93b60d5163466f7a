"""When a bucket gets a copy of the index, so that a new machine need not rebuild all of it."""

from __future__ import annotations

from ..backend.bucket.head import IndexCopy
from ..backend.bucket.session import WriterSession
from ..format.manifest import Manifest
from ..index import Index
from ..model import Kind

LEAST_ROWS = 100_000
"""Inodes and blocks that a new machine would replay. Fewer take it a few seconds."""
_ROWS_A_PACK = 500  # that take as long as fetching a pack's ends
_LARGEST = 2 << 30  # bytes; it is sent from memory, in one PUT
_STALE_SHARE = 8  # a copy is replaced once this part of the volume is newer


def next_copy(index: Index, moment: Manifest, session: WriterSession) -> IndexCopy | None:
    """Describe a copy of `index`, but for its size, if one is due and it knows just the moment's packs."""
    if index.sizes()[0] > _LARGEST:
        return None
    facts, old = index.facts, session.head.index
    packs = {pack.number: pack.digest for pack in index.layout.packs()}
    rows = facts.inodes + sum(tally.blocks for tally in index.layout.tallies())
    work = rows + _ROWS_A_PACK * len(packs)
    if (
        work < LEAST_ROWS
        or facts.losses
        or packs != {pack.number: pack.digest for pack in moment.packs.values()}
    ):
        return None
    # After a checkpoint the journal that the old copy needs may go, and it would then save nothing.
    if old and not any(note.number > old.seq for note in index.layout.notes(Kind.CHECKPOINT)):
        newer = abs(rows - old.rows) + _ROWS_A_PACK * sum(number > old.highest_pack for number in packs)
        if newer < max(LEAST_ROWS, work // _STALE_SHARE):
            return None
    return IndexCopy(session.new_name(index.seq, "index"), 0, index.seq, rows, max(packs))
