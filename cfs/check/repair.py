"""Mending what a check found. Each step is safe to interrupt, and nothing unreadable is destroyed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ..config import Config
from ..control.target import is_leaving
from ..store.model import SNAPSHOTS
from ..store.store import Folder, Store
from .damage import damaged_files
from .report import DamagedFile, Fault, Report


@dataclass
class Outcome:
    notices: list[str] = field(default_factory=list)
    """What was lost or moved, in words."""
    zeroed: list[DamagedFile] = field(default_factory=list)


def repair(
    path: Path,
    report: Report,
    config: Config | None = None,
    zero_lost: bool = False,
    make_backend: Callable[[Path], Folder] = Folder,
) -> Outcome:
    """Mend the problems in `report`. Lost ranges keep giving EIO, unless `zero_lost` turns them into holes."""
    outcome = Outcome()
    for rebuild in (report.index_unusable, True):
        with Store(
            path,
            config=config,
            threads=False,
            rebuild=rebuild,
            is_leaving=lambda: is_leaving(path),
            make_backend=make_backend,
        ) as store:
            mending = store.mend()
            outcome.notices += store.facts().losses.splitlines()
            for problem in report.problems:
                if problem.kind is Fault.PACK_MENDABLE and problem.pack:
                    mending.restore_pack(problem.pack)
            # A faulty index must not get into a checkpoint, unless it knows what the packs have lost.
            is_trusted = rebuild or mending.index_is_new() or not report.has(Fault.INDEX)
            if is_trusted or not mending.packs_have_all_metadata():
                _mend(store, report, zero_lost, outcome)
                break
            store.abandon()
    return outcome


def _mend(store: Store, report: Report, zero_lost: bool, outcome: Outcome) -> None:
    mending = store.mend()
    store.commit()
    if report.has(Fault.COUNTS, Fault.INDEX):
        mending.recount()
    if report.has(Fault.TREE):
        outcome.notices += mending.relink()
    if report.has(Fault.TREE, Fault.METADATA):
        mending.checkpoint()
    lost = mending.find_other_records(report.lost_keys)
    broken = [
        p.pack for p in report.problems if p.kind in (Fault.PACK_DAMAGED, Fault.PACK_MISSING) and p.pack
    ]
    if broken:
        mending.salvage(broken)
    if zero_lost:
        with contextlib.closing(store.inspect()) as inspection:
            damaged = damaged_files(inspection, store.block_size, lost)
        outcome.zeroed = [file for file in damaged if file.ino < SNAPSHOTS]  # a snapshot never changes
        mending.zero(lost)
    mending.finish()
