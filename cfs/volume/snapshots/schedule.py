"""The snapshots that the policy takes and thins out."""

from __future__ import annotations

import datetime
import logging
import threading
import time
from collections.abc import Callable, Sequence

from ...config import SnapshotConfig
from ...errors import CfsError
from ...store.model import ROOT, Snapshot
from ...store.store import Store
from ...text import describe
from . import Snapshots

log = logging.getLogger(__name__)

_HOUR = 3600
_REST = 5.0  # seconds between two looks, however many commits come

Period = Callable[[float], object]
"""Gives the same for all times in one hour, day or week of the local calendar."""


def _periods(config: SnapshotConfig) -> list[tuple[Period, int]]:
    """Return those that are in use, the shortest first, each with how many are kept."""
    every: list[tuple[Period, int]] = [
        (lambda when: (when + time.localtime(when).tm_gmtoff) // _HOUR, config.hourly),
        (datetime.date.fromtimestamp, config.daily),
        (lambda when: datetime.date.fromtimestamp(when).isocalendar()[:2], config.weekly),
    ]
    return [(period, count) for period, count in every if count]


def surplus(snapshots: Sequence[Snapshot], config: SnapshotConfig) -> list[Snapshot]:
    """Return the automatic snapshots that aren't the first of one of the last hours, days or weeks that have any."""
    automatic = [snapshot for snapshot in snapshots if snapshot.automatic]
    kept = set()
    for period, count in _periods(config):
        firsts: dict[object, Snapshot] = {}
        for snapshot in automatic:
            firsts.setdefault(period(snapshot.created / 1e9), snapshot)
        kept.update(list(firsts.values())[-count:])
    return [snapshot for snapshot in automatic if snapshot not in kept] if kept else []


class Schedule:
    def __init__(self, store: Store, snapshots: Snapshots) -> None:
        self._store = store
        self._snapshots = snapshots
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="snapshots", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Call it once the store's upkeep has been stopped, which ends the wait for a commit."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def attend(self, now: float) -> None:
        """Take a snapshot if one is due and something has changed, and remove those that the policy no longer keeps."""
        store, config = self._store, self._store.config.snapshots
        if not (periods := _periods(config)):
            return
        shortest, held = periods[0][0], store.tree().snapshots()
        if not any(one.automatic and shortest(one.created / 1e9) == shortest(now) for one in held):
            store.commit()
            if store.tree().has_changed_since(held[-1]) if held else store.facts().next_ino > ROOT + 1:
                self._snapshots.create(automatic=True)
        for snapshot in surplus(store.tree().snapshots(), config):
            self._snapshots.delete(snapshot.name)

    def _run(self) -> None:
        while not self._stopping.is_set():
            seen = self._store.commits
            try:
                self.attend(time.time())
            except (CfsError, OSError) as error:
                log.error("the policy's snapshots could not be attended to: %s", describe(error))
                self._stopping.wait(_HOUR / 12)
            if self._stopping.wait(_REST):
                return
            local = time.time() + time.localtime().tm_gmtoff
            self._store.await_commit(seen, _HOUR - local % _HOUR)
