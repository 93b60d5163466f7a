"""Checking the index against itself and against the packs."""

from __future__ import annotations

import contextlib
import tempfile
from pathlib import Path

from ..store.index import NAME, Index
from ..store.index.file import Condition
from ..store.model import Placements
from ..store.replay import Replay
from ..store.store import Mode, Store
from .report import Fault, Report

_TRIES = 3  # compaction in a mounted store may move the journal while it is being read


def check(store: Store, report: Report) -> None:
    index, found = store.index, store.opened.found
    if store.writable:
        pass  # opening has put the index right
    elif found in (Condition.MISSING, Condition.CORRUPT):
        report.add(Fault.INDEX, f"the index is {found.value}")
    elif found is Condition.CLOSED and store.opened.recovery.behind:
        report.add(Fault.INDEX, "the index is stale: the packs hold records that it doesn't know")
    for loss in index.fact("losses", "").splitlines():
        report.add(Fault.METADATA, loss)
    with index.db.snapshot():
        for fault in index.audit.structure_faults():
            report.add(Fault.INDEX, f"the index is corrupt: {fault}")
        for kind in index.audit.wrong_counts():
            report.add(Fault.COUNTS, f"the index has wrong {kind}")
        _check_tree(store, report)
    if index.fact("mended_at", -1) >= index.seq:
        return  # it was just rebuilt from packs that have gaps, and those are reported above
    for _ in range(1 if store.mode is Mode.READ else _TRIES):
        agrees = _agrees_with_packs(store)
        if agrees is not None:
            break
    if agrees is None:
        report.add(Fault.METADATA, "the packs lack part of the metadata, and only the index has it")
    elif not agrees:
        report.add(Fault.INDEX, "the index disagrees with the journal in the packs")


def _check_tree(store: Store, report: Report) -> None:
    audit = store.index.audit
    for faulty, what in (
        (audit.wrong_links(), "inodes have a wrong link count"),
        (audit.unreachable(), "inodes have no path from the root"),
        (audit.dangling_names(), "names lead to no inode"),
        (audit.misplaced_directories(), "folders have a name outside their parent"),
        (
            [*audit.missing_directories(), *audit.missing_files()],
            "inodes are missing that have names or blocks",
        ),
        (audit.oversized(store.block_size), "files have data past their end"),
    ):
        if faulty:
            report.add(Fault.TREE, f"{len(faulty)} {what}")


def _agrees_with_packs(store: Store) -> bool | None:
    """Replay the packs' metadata into a scratch index and compare. Return None if some can't be read."""
    with store.index.db.snapshot():
        seq, notes, fingerprint = store.index.seq, store.index.layout.notes(), store.index.audit.fingerprint()
    with tempfile.TemporaryDirectory(prefix="cfs-") as folder:
        scratch = Index.create(Path(folder) / NAME, store.packs.identity)
        with contextlib.closing(scratch.db), scratch.db.transaction():
            scratch.place(Placements(notes=notes))
            replay = Replay(scratch, store.packs)
            if not replay.is_whole() or replay.run(anew=True) or scratch.seq != seq:
                return None
            return scratch.audit.fingerprint() == fingerprint
