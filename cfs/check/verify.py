"""The whole check. It changes nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Container
from pathlib import Path

from ..config import Config
from ..control.target import open_to_read
from ..store.store import Mode, Store
from . import metadata
from .damage import damaged_files
from .packs import PackCheck, Progress
from .report import Fault, Report

Bar = Callable[[int], contextlib.AbstractContextManager[Progress]]
"""Given the bytes to go through, gives a function to tell of those that are done."""


def _no_bar(total: int) -> contextlib.AbstractContextManager[Progress]:
    return contextlib.nullcontext(lambda done: None)


def check(path: Path, quick: bool = False, bar: Bar = _no_bar, suspects: Container[int] = ()) -> Report:
    """Check the store at a path, mounted or not. `quick` decodes no block but those with `suspects` keys."""
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(open_to_read(path, Config()))
        report = _check_structure(store)
        if report.index_unusable:
            if store.mode is Mode.FOLLOW:
                return report
            store = stack.enter_context(Store(path, Mode.READ, Config(), rebuild=True))
        with bar(sum(pack.size for pack in store.index.layout.packs())) as progress:
            _check_content(store, report, quick, progress, suspects)
        return report


def verify(store: Store, quick: bool = False, progress: Progress = lambda done: None) -> Report:
    """Check an open store."""
    report = _check_structure(store)
    if not report.index_unusable:
        _check_content(store, report, quick, progress, ())
    return report


def _check_structure(store: Store) -> Report:
    with store.index.db.snapshot():
        faults = store.index.audit.structure_faults()
    report = Report(index_unusable=bool(faults))
    for fault in faults:
        report.add(Fault.INDEX, f"the index is corrupt: {' '.join(fault.split())}")
    return report


def _check_content(
    store: Store, report: Report, quick: bool, progress: Progress, suspects: Container[int]
) -> None:
    metadata.check(store, report)
    PackCheck(store, report, not quick, progress, suspects).run()
    report.damaged = damaged_files(store, report.lost_keys)
    if report.damaged:
        report.add(Fault.DATA, f"{len(report.damaged)} files have parts that can't be read")
