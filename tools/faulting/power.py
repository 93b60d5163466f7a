"""Power cuts: during work and upkeep, during the recovery from one, and during repair."""

from __future__ import annotations

import random
import stat
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from cfs.check.repair import repair
from cfs.check.report import Fault
from cfs.check.verify import check, verify
from cfs.store.backend.folder import Folder
from cfs.store.index import NAME
from cfs.store.index.file import Condition
from cfs.store.model import ROOT
from cfs.store.store import Mode, Store, create
from cfs.volume import Volume

from . import Broken, require
from .recording import Recording, lay_out
from .workload import BLOCK, OWNER, SMALL_PACKS, Tree, Workload, read_tree

_STEPS = 60
_LATER = b"written after the crash"


def open_volume(path: Path, make_backend: Callable[[Path], Folder] = Folder) -> Volume:
    return Volume(Store(path, config=SMALL_PACKS, threads=False, make_backend=make_backend), atime=False)


def tree_at(path: Path) -> Tree:
    with Volume(Store(path, Mode.READ, SMALL_PACKS)) as volume:
        return read_tree(volume)


def during_work(folder: Path, seed: int, states: int, omit: tuple[str, str] | None = None) -> Counter[str]:
    """Check states of a random run, and count them by what was under way. Raise Broken at the first bad one."""
    rng, path = random.Random(seed), folder / "store"
    create(path, BLOCK)
    recording = Recording(path, omit)
    versions: list[tuple[int, Tree]] = [(0, {})]  # each with the count of events before its change began
    promises = [(0, 0)]  # a count of events, and the version that is durable after them

    def promise() -> None:
        recording.note_index()
        promises.append((len(recording.events), len(versions) - 1))

    work = Workload(open_volume(path, recording.make_backend), rng, promise)
    for _ in range(_STEPS):
        began = len(recording.events)
        work.change()
        versions.append((began, work.tree()))
        if rng.random() < 0.12:
            began = len(recording.events)
            versions += [(began, tree) for tree in work.change_snapshots()]
            promise()
        if rng.random() < 0.35:
            work.fsync()
        if rng.random() < 0.25:
            work.maintain()
    work.volume.close()
    promise()

    counts: Counter[str] = Counter()
    for moment, files in recording.crashes(recording.moments(states, rng), rng):
        oldest = max(version for events, version in promises if events <= moment)
        allowed = [tree for began, tree in versions[oldest:] if began <= moment]
        try:
            lay_out(folder / "crashed", files)
            recovery = _recover(folder / "crashed", allowed)
            counts["work"] += 1
            if counts["work"] % 4 == 0:
                for _, again in recovery.crashes(recovery.moments(1, rng), rng):
                    lay_out(folder / "crashed", again)
                    _recover(folder / "crashed", allowed)
                    counts["recovery"] += 1
        except Exception as error:
            raise Broken(f"seed {seed}, after {moment} events: {error}") from error
    return counts


def _recover(path: Path, allowed: list[Tree]) -> Recording:
    """Check a crashed store as it is, as it is mounted, and after a change. Return what that did to it."""
    with Volume(Store(path, Mode.READ, SMALL_PACKS)) as volume:
        tree = read_tree(volume)
        require(_without_later(tree) in allowed, "the tree is none that it may be")
        problems = verify(volume.store, quick=True).problems
        # An index that was taken away, or put back as it was closed, is more than a power cut can do.
        if volume.store._parts.opened.found is not Condition.UNCLOSED:
            problems = [p for p in problems if p.kind not in (Fault.INDEX, Fault.PACK_MENDABLE)]
        require(not problems, f"fsck before mounting: {problems}")
    recording = Recording(path)
    with open_volume(path, recording.make_backend) as volume:
        require(read_tree(volume) == tree, "mounting changed the tree")
        if _LATER not in tree:
            volume.data.write(volume.names.make(ROOT, _LATER, stat.S_IFREG, OWNER).ino, 0, _LATER)
    problems = check(path).problems
    require(not problems, f"fsck after mounting: {problems}")
    (path / NAME).unlink()
    rebuilt = tree_at(path)
    require(rebuilt[_LATER].blocks == [_LATER], "a later change is lost")
    require(_without_later(rebuilt) == _without_later(tree), "the packs alone give another tree")
    return recording


def _without_later(tree: Tree) -> Tree:
    return {path: entry for path, entry in tree.items() if path != _LATER}


def during_repair(folder: Path, seed: int, states: int, omit: tuple[str, str] | None = None) -> Counter[str]:
    """Interrupt the repair of a damaged store, and check that a second one ends as the first would have."""
    rng, path = random.Random(seed), folder / "store"
    create(path, BLOCK)
    with open_volume(path) as volume:
        work = Workload(volume, rng)
        while len(volume.store._parts.disk.numbers()) < 8:
            work.add_file()
            work.fsync()
    large = [pack for pack in sorted((path / "packs").glob("*.pack")) if pack.stat().st_size > 16 * BLOCK]
    *mendable, broken = rng.sample(large, 3)
    for pack in mendable:
        overwrite(pack, BLOCK * rng.randrange(10), bytes(BLOCK))
    overwrite(broken, BLOCK * rng.randrange(8), bytes(4 * BLOCK))
    if seed % 2:
        (path / NAME).unlink()
    expected = tree_at(path)
    recording = Recording(path, omit)
    repair(path, check(path), SMALL_PACKS, make_backend=recording.make_backend)
    recording.note_index()

    crashed = folder / "crashed"
    for moment, files in recording.crashes(recording.moments(states, rng), rng):
        where = f"seed {seed}, after {moment} events of a repair"
        lay_out(crashed, files)
        require(tree_at(crashed) == expected, f"{where}: more is lost than before")
        repair(crashed, check(crashed, quick=True), SMALL_PACKS)
        problems = [problem for problem in check(crashed).problems if problem.kind is not Fault.DATA]
        require(not problems, f"{where}: {problems}")
        require(tree_at(crashed) == expected, f"{where}: the second repair lost more")
    return Counter(repair=states)


def overwrite(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
