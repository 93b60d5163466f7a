"""The whole check. It changes nothing in the store."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Container
from pathlib import Path

from ..config import Config
from ..control.target import open_to_read
from ..store.store import Inspection, Store
from ..text import count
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
    with open_to_read(path, Config()) as store:
        began, report = time.time(), verify(store, quick, bar, suspects)
        if report.problems or store.facts().scrub_problems or store.damage.load().problems:
            store.damage.note_check(began, lasting_problems(report), report.lost_keys)
        return report


def lasting_problems(report: Report) -> list[str]:
    """Return those worth remembering. Which files are damaged changes, and the next writer mends the index."""
    return [problem.message for problem in report.problems if problem.kind not in (Fault.DATA, Fault.INDEX)]


def verify(store: Store, quick: bool = False, bar: Bar = _no_bar, suspects: Container[int] = ()) -> Report:
    """Check an open store."""
    report = Report()
    with contextlib.closing(store.inspect()) as inspection:
        with bar(sum(pack.size for pack in inspection.packs())) as progress:
            metadata.check(store, inspection, report)
            for _ in PackCheck(store, inspection, report, not quick, progress, suspects).run():
                pass
        add_damaged_files(store, inspection, report)
    return report


def add_damaged_files(store: Store, inspection: Inspection, report: Report) -> None:
    report.lost_keys |= inspection.dependants_of(report.lost_keys)
    report.damaged = damaged_files(inspection, store.block_size, report.lost_keys)
    if report.damaged:
        report.add(Fault.DATA, f"parts of {count(len(report.damaged), 'file')} can't be read")
