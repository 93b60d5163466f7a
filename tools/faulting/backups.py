"""Power cuts at a backup's disk, while the backup is made and while it is updated."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cfs.check.report import Fault
from cfs.check.verify import check
from cfs.control.service import Service
from cfs.errors import CfsError
from cfs.store.store import create
from cfs.transfer.backup import back_up

from . import Broken, require
from .power import open_volume, tree_at
from .recording import Recording, lay_out
from .workload import BLOCK, Tree, Workload

_ROUNDS = 5


def during_backup(folder: Path, seed: int, states: int, omit: tuple[str, str] | None = None) -> Counter[str]:
    """Back up a volume that is open, time and again. Each state must be the old backup or the new."""
    rng, path, backup = random.Random(seed), folder / "store", folder / "backup"
    create(path, BLOCK)
    (backup / "packs").mkdir(parents=True)
    volume = open_volume(path)
    counts: Counter[str] = Counter()
    with Service(volume.store, "", volume):
        work, old = Workload(volume, rng), None
        for turn in range(_ROUNDS):
            for _ in range(10):
                work.change()
                if rng.random() < 0.3:
                    work.maintain()
            if rng.random() < 0.5:
                work.change_snapshots()
            recording, new = Recording(backup, omit), work.tree()
            back_up(path, backup, make_backend=recording.make_backend)
            recording.note_index()
            share = (states + turn) // _ROUNDS
            for moment, files in recording.crashes(recording.moments(share, rng), rng):
                try:
                    lay_out(folder / "crashed", files)
                    allowed = [new] if moment == len(recording.events) else [old, new]
                    counts[_judge(folder / "crashed", allowed)] += 1
                    back_up(path, folder / "crashed")
                    require(tree_at(folder / "crashed") == new, "the next backup is not the volume")
                    require(not (problems := check(folder / "crashed").problems), f"afterwards: {problems}")
                except Exception as error:
                    raise Broken(f"seed {seed}, after {moment} events of backup {turn}: {error}") from error
            old = new
    return counts


def _judge(backup: Path, allowed: Sequence[Tree | None]) -> str:
    """None stands for no backup at all."""
    try:
        tree = tree_at(backup)
    except CfsError as error:
        require(None in allowed and ("never finished" in str(error) or "no store" in str(error)), str(error))
        return "none yet"
    require(tree in allowed, "it is neither the old backup nor the new")
    problems = [problem for problem in check(backup).problems if problem.kind is not Fault.INDEX]
    require(not problems, f"fsck: {problems}")
    return "new" if tree == allowed[-1] else "old"
