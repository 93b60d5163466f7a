"""The whole check. It changes nothing."""

from __future__ import annotations

from ..store.store import Store
from . import metadata
from .damage import damaged_files
from .packs import PackCheck, Progress
from .report import Fault, Report


def size_of_work(store: Store) -> int:
    """Return the sum of what `verify` will tell its `progress`."""
    return sum(pack.size for pack in store.index.layout.packs())


def verify(store: Store, quick: bool = False, progress: Progress = lambda done: None) -> Report:
    """Check a store. `quick` checks every checksum but decodes no block."""
    report = Report()
    metadata.check(store, report)
    PackCheck(store, report, not quick, progress).run()
    report.damaged = damaged_files(store, report.lost_keys)
    if report.damaged:
        report.add(Fault.DATA, f"{len(report.damaged)} files have parts that can't be read")
    return report
