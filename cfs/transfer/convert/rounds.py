"""A conversion from start to end. A round opens the store with packs that suit the room, and moves what it can."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import stat
from collections.abc import Callable, Iterator

from ...control.service import Service
from ...control.target import open_store
from ...errors import CfsError
from ...store.store import Store, create, is_store, load_policy
from ...text import count, printable, quoted
from ...volume import Volume
from ...volume.walk import Place
from .. import interrupts
from ..report import NAME_WORK, Bars, Report
from . import record
from .moving_in import MoverIn
from .moving_out import MoverOut, walk_volume
from .places import Places, finish_deleting, remove_signpost, retire
from .plain import PlainFolder, free_bytes
from .plan import LEAST_CACHE, Plan

_WORTH_REOPENING = 4  # times the size of pack
_PACKS_CACHED = 8  # of a store in a bucket


def move_in(places: Places, plain: PlainFolder, plan: Plan, bars: Bars) -> Report:
    """Move the folder into the store. Unless the report has problems or was interrupted, it is empty then."""
    report = Report()
    if not is_store(places.store):
        record.remove(places.store)  # a bucket's home outlives a store that was deleted there
        create(places.store)
    with _running(places, plan, report, bars) as progress:
        while True:
            moved, report.problems = report.files, []
            size = plan.pack_size(free_bytes(places.store))

            def has_outgrown(size: int = size) -> bool:
                return plan.pack_size(free_bytes(places.store)) >= _WORTH_REOPENING * size

            with _opened(places, size) as volume:
                mover = MoverIn(volume, plain, report, progress)
                mover.move(has_outgrown)
            if not mover.is_worth_repeating or report.files == moved:
                break
        if not report.problems:
            plain.remove_folders(report.fail, lambda: progress(0))
        if not report.problems and not plain.is_empty():
            report.fail(Place(), "files were made in it during the conversion")
        if not report.problems:
            record.save(places.store, record.Record(os.fspath(places.folder), is_finished=True))
    return report


def require_fit_to_empty(store: Store) -> None:
    """The store is deleted in the end, so it must hold nothing but what will be moved."""
    name = printable(store.path)
    if snapshots := list(store.tree().snapshots()):
        raise CfsError(
            f"{name} has {count(len(snapshots), 'snapshot')}, which a plain folder can't keep; "
            f"`cfs snapshot list {quoted(store.path)}` shows them, and "
            f"`cfs snapshot delete {quoted(store.path)} NAME` removes one"
        )
    if store.facts().losses:
        raise CfsError(
            f"{name} is damaged, and may be missing files; first: cfs fsck --repair {quoted(store.path)}"
        )


def move_out(places: Places, plain: PlainFolder, plan: Plan, bars: Bars) -> Report:
    """Move the store's files into the folder, and delete the store if that leaves none.

    A store in a bucket is only emptied, since other machines may be reading it.
    """
    report = Report()
    with _running(places, plan, report, bars) as progress:
        with _opened(places, plan.pack_size(plan.room_free - plan.room_needed)) as volume:
            require_fit_to_empty(volume.store)
            while True:
                moved, report.problems = report.files, []
                mover = MoverOut(volume, plain, report, progress)
                mover.move()
                if not mover.is_worth_repeating or report.files == moved:
                    break
            mover.furnish_folders()
            if not report.problems:
                require_fit_to_empty(volume.store)  # a snapshot may have been made meanwhile
                _require_only_folders(volume.store)
                if places.is_remote:
                    mover.remove_folders()
                    volume.store.compact()
                else:
                    volume.store.before_unlock(lambda: retire(places.store))
        if places.is_remote and not report.problems:
            record.remove(places.store)
            remove_signpost(places)
        finish_deleting(places)
    return report


def _require_only_folders(store: Store) -> None:
    for place, inode, _ in walk_volume(store):
        if not inode or not stat.S_ISDIR(inode.mode):
            raise CfsError(f"the store still holds {printable(place.path())}; run the command again")


@contextlib.contextmanager
def _running(places: Places, plan: Plan, report: Report, bars: Bars) -> Iterator[Callable[[int], None]]:
    with interrupts.deferred() as check, bars("moving", plan.logical_bytes + plan.files * NAME_WORK) as bar:
        counted = 0

        def progress(size: int) -> None:
            nonlocal counted
            bar(size // 2 + (report.files - counted) * NAME_WORK)
            counted = report.files
            check()

        folder, store = map(printable, places)
        with interrupts.stoppable(report, f"the disk is full; every file is whole in {folder} or in {store}"):
            yield progress


@contextlib.contextmanager
def _opened(places: Places, pack_size: int) -> Iterator[Volume]:
    policy, config = load_policy(places.store)
    config = dataclasses.replace(
        config,
        store=dataclasses.replace(config.store, pack_size=min(pack_size, config.store.pack_size)),
        cache=dataclasses.replace(
            config.cache,
            dirty=min(pack_size, config.cache.dirty),
            disk=min(max(LEAST_CACHE, _PACKS_CACHED * pack_size), config.cache.disk),
        ),
    )
    volume = Volume(open_store(places.store, config=config), atime=False)
    volume.store.syncs_remotely = True
    with Service(volume.store, policy, volume):
        yield volume
