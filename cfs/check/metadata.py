"""Checking the index against itself and against the packs."""

from __future__ import annotations

import contextlib
import tempfile
from pathlib import Path

from ..store.index import NAME, Index
from ..store.index.file import Condition
from ..store.journal.replay import Replay
from ..store.model import ROOT, Placements
from ..store.store import Store
from .report import Fault, Report

_TRIES = 5  # compaction in a mounted store may move the journal while it is being read


def check(store: Store, report: Report) -> None:
    """The index's structure must be sound."""
    index, found = store.index, store.opened.found
    if store.writable:
        pass  # opening has put the index right
    elif found in (Condition.MISSING, Condition.CORRUPT):
        report.add(Fault.INDEX, f"the index is {found.value}")
    elif found is Condition.CLOSED and store.opened.recovery.behind and not report.index_unusable:
        report.add(Fault.INDEX, "the index is stale: the packs hold records that it doesn't know")
    for loss in index.fact("losses", "").splitlines():
        report.add(Fault.METADATA, loss)
    with index.db.snapshot():
        for kind in index.audit.wrong_counts():
            report.add(Fault.COUNTS, f"the index has wrong {kind}")
        _check_tree(store, report)
    if index.fact("mended_at", -1) >= index.seq:
        return  # it was just rebuilt from packs that have gaps, and those are reported above
    for _ in range(_TRIES):
        if _compare_with_packs(store, report):
            return


def _check_tree(store: Store, report: Report) -> None:
    audit = store.index.audit
    if not store.index.tree.inode(ROOT):
        report.add(Fault.TREE, "the root folder is missing")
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


def _compare_with_packs(store: Store, report: Report) -> bool:
    """Replay the packs' metadata into a scratch index and compare. Say whether that gave an answer."""
    index = store.index
    with index.db.snapshot():
        seq, notes, fingerprint = index.seq, index.layout.notes(), index.audit.fingerprint()
    with tempfile.TemporaryDirectory(prefix="cfs-") as folder:
        scratch = Index.create(Path(folder) / NAME, store.packs.identity)
        with contextlib.closing(scratch.db), scratch.db.transaction():
            scratch.place(Placements(notes=notes))
            replay = Replay(scratch, store.packs)
            if replay.is_whole() and not replay.run(anew=True) and scratch.seq == seq:
                if scratch.audit.fingerprint() != fingerprint:
                    report.add(Fault.INDEX, "the index disagrees with the journal in the packs")
                return True
    # Before a writer deletes a pack, it copies the notes in it or drops them.
    held, now = {note[:3] for note in notes}, index.layout.notes()
    if set(notes) != {note for note in now if note[:3] in held}:
        return False
    report.add(Fault.METADATA, "the packs lack part of the metadata, and only the index has it")
    return True
