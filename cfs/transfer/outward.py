"""`cfs export` from start to end."""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence

from .. import buckets, mounts
from ..config import Config
from ..control import target
from ..errors import CfsError
from ..store.model import ROOT
from ..store.store import StrPath
from ..text import printable, quoted
from ..volume.snapshots import named
from ..volume.walk import Place
from . import destination, interrupts
from .descent import FOLDER, closing
from .exporter import Exporter
from .report import NAME_WORK, Bars, ExportReport


def export_tree(
    name: StrPath,
    to: StrPath,
    bars: Bars,
    *,
    overwrite: bool = False,
    zero_lost: bool = False,
    snapshot: str | None = None,
    paths: Sequence[bytes] = (),
) -> ExportReport:
    """Copy what a volume holds into the folder `to`. After Ctrl-C, the files that were whole are kept.

    `paths`, from the volume's root, choose parts of it.
    """
    buckets.require_local(to, "the folder to export into")
    path, inner = target.locate(name)
    folder, report = mounts.resolve(to), ExportReport()
    mount = mounts.holding(folder)
    if folder.is_relative_to(path) or (mount and mount.store == path):
        raise CfsError(f"{printable(to)} lies in the store or its mount; export to somewhere else")
    if folder.exists() and not folder.is_dir():
        raise CfsError(f"{printable(to)} is not a folder; give a folder to export into")
    # Not the store's own policy: a broken config.yaml must not stand between a user and their files.
    with target.open_to_read(path, Config()) as store, interrupts.deferred() as check:
        root = ROOT if snapshot is None else named(store, os.fsencode(snapshot)).root
        top = store.tree().find(inner, root)
        if not top or not stat.S_ISDIR(top.mode):
            raise CfsError(f"{printable(name)} is not a folder of the volume")
        only = [_below(inner, one) for one in paths]
        for one in paths:
            if not store.tree().find(one, root):
                raise CfsError(
                    f"the volume has no {printable(one)}; to see what it has: cfs ls {quoted(path)}"
                )
        for loss in store.facts().losses.splitlines():
            report.fail(Place(), f"{loss}; files may be missing or out of date")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        facts = store.facts()
        total = None if top.ino != ROOT or only else facts.logical_bytes + facts.inodes * NAME_WORK
        with closing(os.open(folder, FOLDER)) as descriptor, bars("exporting", total) as bar:

            def progress(size: int) -> None:
                bar(size)
                check()

            try:
                Exporter(store, report, progress, overwrite, zero_lost).copy(top, descriptor, only)
            except KeyboardInterrupt:
                report.interrupted = True
            with bars("syncing", None):
                _sync_filesystem(descriptor, to)
    return report


def _below(top: bytes, path: bytes) -> tuple[bytes, ...]:
    above, names = ([name for name in one.split(b"/") if name not in (b"", b".")] for one in (top, path))
    if names[: len(above)] != above:
        raise CfsError(f"{printable(path)} is not in the folder that is being exported, {printable(top)}")
    return tuple(names[len(above) :])


def _sync_filesystem(descriptor: int, name: StrPath) -> None:
    """Whoever moves out deletes the store next, so the copies must be on the disk by then."""
    destination.sync_filesystem(descriptor)
    if mounts.holding(mounts.resolve(name)):
        os.fsync(descriptor)  # syncfs doesn't reach another cfs mount, and this commits all of it
