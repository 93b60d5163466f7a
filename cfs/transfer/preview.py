"""`cfs import --dry-run`: what an import would copy, with no file read and nothing written."""

from __future__ import annotations

import functools
import stat
from collections.abc import Callable

from ..store.model import ROOT, Inode
from ..store.store import Forest
from ..volume.walk import Place
from . import replacing
from .descent import identity
from .report import Report
from .selection import Selection, size_of
from .source import Entry


def preview(selection: Selection, tree: Forest | None, would_copy: Callable[[Place], object]) -> Report:
    """`tree` is None where there is no store yet."""
    report, linked = Report(), set()
    folders: list[Inode | None] = []

    def find(entry: Entry) -> Inode | None:
        if not tree or not folders:
            return tree.find(b"/".join(selection.into), ROOT) if tree else None
        return tree.inode(tree.child(folders[-1].ino, entry.place.name)) if folders[-1] else None

    def may_replace(old: Inode, entry: Entry) -> bool:
        assert tree
        children = functools.partial(tree.children, old.ino)
        if cause := replacing.objection(old, entry.status, selection.overwrite, children):
            report.fail(entry.place, cause)
        return not cause

    def enter(entry: Entry) -> bool:
        old = find(entry)
        if old and not stat.S_ISDIR(old.mode):
            if not may_replace(old, entry):
                return False
            report.replaced += 1
            old = None
        report.directories += bool(folders and not old)
        folders.append(old)
        return True

    for entry in selection.walk(report.fail, enter):
        status = entry.status
        if entry.leaving:
            folders.pop()
        elif not stat.S_ISDIR(status.st_mode):
            old = find(entry)
            if old and replacing.is_copy(old, status, selection.overwrite):
                report.unchanged += 1
            elif not old or may_replace(old, entry):
                report.copied(status.st_mode, 0 if identity(status) in linked else size_of(status), bool(old))
                would_copy(entry.place)
            if status.st_nlink > 1:
                linked.add(identity(status))
    return report
