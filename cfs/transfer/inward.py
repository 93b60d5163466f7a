"""`cfs import` from start to end: the store is made or checked, filled, and recompressed."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from .. import buckets, mounts
from ..config import Config
from ..control.service import Service
from ..control.target import open_store, open_to_read
from ..errors import CfsError
from ..machine import cores
from ..recompress import link, passes
from ..recompress.policy import Orders
from ..recompress.worker import Worker
from ..store.store import (
    StrPath,
    is_store,
    is_vacant,
    load_policy,
)
from ..text import printable, quoted
from ..volume import Volume
from . import interrupts
from .importer import Importer
from .report import Bars, Report
from .selection import Selection
from .through_mount import MountImporter
from .tiering import Tiering


class Goal(NamedTuple):
    store: Path
    inner: list[bytes]
    """The names of a folder in the volume, if it was named by its place in a mount."""
    point: Path | None
    """Where the store is mounted."""


def find_goal(top: Path, name: StrPath, block_size: int | None, config: StrPath | None) -> Goal:
    """Check that a store, a place for one, or a folder in a mount can take `top`. This changes nothing."""
    path, shown = mounts.resolve(name), printable(name)
    mount, inner = mounts.of(path), []
    if (around := mounts.holding(path)) and (
        path == around.point or not mounts.is_alive(around) or not is_store(path)
    ):
        mount, path, inner = (
            around,
            around.store,
            list(map(os.fsencode, path.relative_to(around.point).parts)),
        )
    if path.is_relative_to(top) or (top.is_relative_to(path) and is_store(path)):
        raise CfsError(f"{shown} and {printable(top)} lie one in the other; put the store somewhere else")
    if mount:
        point = printable(mount.point)
        if top.is_relative_to(mount.point) or mount.point.is_relative_to(top):
            raise CfsError(f"{point} and {printable(top)} lie one in the other; within a volume, use cp -a")
        if not mounts.is_alive(mount):
            raise CfsError(
                f"the mount on {point} is dead; first: cfs mount {quoted(path)} {quoted(mount.point)}"
            )
        if mount.read_only:
            raise CfsError(f"{point} is mounted read-only; first: cfs umount {quoted(mount.point)}")
    if is_store(path):
        # The same command must be able to go on after a stop, so only a flag that disagrees is a mistake.
        if config and load_policy(path, config)[1] != load_policy(path)[1]:
            raise CfsError(f"{shown} has another policy; leave out --config, or edit its config.yaml")
    elif path.is_dir() and not (buckets.address_of(path) or is_vacant(path)):
        raise CfsError(f"{shown} holds files but is not a store; give a new or empty folder as STORE")
    if block_size and is_store(path):
        with open_to_read(path, Config()) as store:
            if block_size != store.block_size:
                raise CfsError(
                    f"{shown} has blocks of {store.block_size >> 10}K, for good; leave out --block-size"
                )
    return Goal(path, inner, mount.point if mount else None)


def import_tree(
    selection: Selection, path: Path, bars: Bars, total: int | None = None, codec: str | None = None
) -> Report:
    """Copy into the store at `path`, which is not mounted. After Ctrl-C, what was done is kept."""
    report = Report()
    policy, config = load_policy(path)
    with bars("opening the store", None):
        volume = Volume(store := open_store(path, config=config), atime=False)
    with (
        interrupts.deferred() as check,
        bars("finishing", None),
        Service(store, policy, volume),
        _stoppable(path, report),
    ):

        def pace() -> int:
            check()
            return cores()

        # A dictionary holds pieces of what it was trained on, so it must not see excluded files.
        tiering = (
            Tiering(store, None if selection.excluded else selection.top, codec, pace) if codec else None
        )
        with bars("importing", total) as bar:

            def progress(size: int) -> None:
                bar(size)
                check()

            wrote = tiering.wrote if tiering else lambda ino, size: None
            Importer(volume, report, selection, progress, wrote).copy()
        if tiering:
            with bars("preparing to recompress", None):
                tiering.finish(lambda size: bars("recompressing", size))
            with bars("compacting", None):
                store.compact(enough=interrupts.has_come(check))
    return report


def import_through_mount(
    selection: Selection, goal: Goal, bars: Bars, total: int | None, codec: str | None
) -> Report:
    assert goal.point
    report = Report()
    with _stoppable(goal.store, report):
        with bars("importing", total) as bar:
            MountImporter(selection, report, bar).copy(goal.point)
        if codec:
            with bars("preparing to recompress", None), link.to_mount(goal.store) as mount:
                worker = Worker(mount, Orders(now=True, codec=codec))
                passes.recompress(mount, worker, [], lambda size: bars("recompressing", size))
                with bars("compacting", None):
                    mount.call("compact", effort="thorough")
    return report


def _stoppable(store: Path, report: Report) -> contextlib.AbstractContextManager[None]:
    return interrupts.stoppable(report, f"the disk that holds {printable(store)} is full")
