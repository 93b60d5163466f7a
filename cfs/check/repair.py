"""Mending what a check found. Each step is safe to interrupt, and nothing unreadable is destroyed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ..config import Config
from ..control.target import is_leaving
from ..errors import Damaged
from ..store.backend.folder import Folder
from ..store.format.records import block_key
from ..store.index.file import Condition
from ..store.journal.relink import relink
from ..store.journal.replay import Replay
from ..store.model import HOLE, INCOMPLETE, Kind
from ..store.store import Store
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
            outcome.notices += store.index.fact("losses", "").splitlines()
            _restore_packs(store, report)
            is_new = rebuild or store.opened.found in (Condition.MISSING, Condition.CORRUPT)
            # A faulty index must not get into a checkpoint, unless it knows what the packs have lost.
            if is_new or not report.has(Fault.INDEX) or not Replay(store.index, store.packs).is_whole():
                _mend(store, report, zero_lost, outcome)
                break
            store.abandon()
    return outcome


def _restore_packs(store: Store, report: Report) -> None:
    for problem in report.problems:
        if problem.kind is Fault.PACK_MENDABLE and problem.pack:
            survey = store.packs.survey(problem.pack)
            if (restored := survey.restored()) and restored != survey.raw:
                store.disk.replace(problem.pack, [restored])


def _mend(store: Store, report: Report, zero_lost: bool, outcome: Outcome) -> None:
    index = store.index
    store.commit()
    if report.has(Fault.COUNTS, Fault.INDEX):
        index.audit.recount()
    if report.has(Fault.TREE):
        outcome.notices += relink(index)
        store.catalog.reload()
    if report.has(Fault.TREE, Fault.METADATA):
        store.upkeep.checkpoint()
    lost = _find_other_records(store, report.lost_keys)
    broken = [
        p.pack for p in report.problems if p.kind in (Fault.PACK_DAMAGED, Fault.PACK_MISSING) and p.pack
    ]
    if broken:
        store.upkeep.salvage(broken)
    if zero_lost:
        outcome.zeroed = _zero(store, lost)
    index.set_facts(losses="", scrub_problems=0)


def _find_other_records(store: Store, keys: set[int]) -> set[int]:
    """Point lost blocks at any sound record of them, such as one from before recompression. Return the rest."""
    lost = set(keys)
    for number in store.disk.numbers():
        if not lost:
            break
        for _, record in store.packs.survey(number).records():
            if record.kind == Kind.BLOCK and (key := block_key(record.tag, record.probe)) in lost:
                with contextlib.suppress(Damaged):
                    store.blocks.decode(record, verify=True)
                    # A new record, since the next rebuild of the index would take the latest.
                    store.log.append(record)
                    lost.remove(key)
        store.commit()
    return lost


def _zero(store: Store, lost: set[int]) -> list[DamagedFile]:
    files = damaged_files(store, lost)
    with store.lock:
        for ino, number in list(store.index.audit.users_of(lost)):
            store.catalog.set_extent(ino, number, HOLE)
        for ino in store.index.audit.incomplete():
            inode = store.catalog.inode(ino)
            store.catalog.put(inode._replace(mode=inode.mode & ~INCOMPLETE))
    store.commit()
    return files
