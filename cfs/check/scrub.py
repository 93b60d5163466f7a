"""A scrub: the whole check, at idle time. It goes on from where it was stopped, so that it finishes."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable

from ..store.store import Store
from ..text import printable, quoted
from . import metadata
from .packs import PackCheck
from .report import Report
from .verify import add_damaged_files, lasting_problems

log = logging.getLogger(__name__)


def scrub(store: Store, pace: Callable[[], object], remember: Callable[..., object]) -> None:
    """`pace` may wait, or raise to stop. `remember` has the writer keep some `Facts`."""
    facts, report, logged = store.facts(), Report(), 0
    name = printable(store.path)

    def found_so_far() -> int:
        nonlocal logged
        for problem in report.problems[logged:]:
            log.error("scrub of %s: %s; run: cfs fsck %s", name, problem.message, quoted(store.path))
        logged = len(report.problems)
        if logged or report.lost_keys:
            store.damage.note(lasting_problems(report), report.lost_keys)
        return facts.scrub_found + logged

    with contextlib.closing(store.inspect()) as inspection:
        if not facts.scrub_reached:
            metadata.check(store, inspection, report, at_opening=False)
        check = PackCheck(store, inspection, report, decode=True, progress=lambda _: pace(), suspects=())
        for number in check.run(after=facts.scrub_reached):
            # Lost blocks are counted at the end, so stay before the first until then.
            if not report.lost_keys:
                remember(scrub_reached=number, scrub_found=found_so_far())
        add_damaged_files(store, inspection, report)
    remember(
        scrubbed_at=time.time(),
        was_scrubbed=True,
        scrub_problems=found_so_far(),
        scrub_reached=0,
        scrub_found=0,
    )
