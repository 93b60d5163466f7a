"""Checking the index against itself and against the packs."""

from __future__ import annotations

from ..errors import Damaged
from ..store.store import Inspection, Store
from .report import Fault, Report


def check(store: Store, inspection: Inspection, report: Report, at_opening: bool = True) -> None:
    """`at_opening` also reports what opening the store had to work around."""
    if at_opening and not store.writable:  # a writer has put all that right
        if damage := inspection.index_damage():
            report.index_unusable = True
            report.add(Fault.INDEX, f"the index is corrupt: {damage}")
        elif condition := inspection.index_at_opening():
            report.add(Fault.INDEX, f"the index is {condition}")
        if inspection.lacks_manifest():
            report.add(Fault.METADATA, "the manifest is missing or damaged")
    for loss in store.facts().losses.splitlines():
        report.add(Fault.METADATA, loss)
    for kind in inspection.wrong_counts():
        report.add(Fault.COUNTS, f"the index has wrong {kind}")
    _check_tree(inspection, report)
    try:
        if not inspection.agrees_with_journal():
            report.add(Fault.INDEX, "the index disagrees with the journal in the packs")
    except Damaged as error:
        report.add(Fault.METADATA, str(error.strerror))


def _check_tree(inspection: Inspection, report: Report) -> None:
    faults = inspection.tree_faults()
    if faults.missing_root:
        report.add(Fault.TREE, "the root folder is missing")
    for count, what in (
        (faults.wrong_links, "inodes have a wrong link count"),
        (faults.unreachable, "inodes have no path from the root"),
        (faults.dangling_names, "names lead to no inode"),
        (faults.misplaced_directories, "folders have a name outside their parent"),
        (faults.missing_inodes, "inodes are missing that have names or blocks"),
        (faults.oversized, "files have data past their end"),
    ):
        if count:
            report.add(Fault.TREE, f"{count} {what}")
