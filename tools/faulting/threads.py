"""Everything at once, on a store's own threads: writers, upkeep, recompression, fsck and backup."""

from __future__ import annotations

import bisect
import contextlib
import faulthandler
import logging
import random
import stat
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cfs.check.report import Fault
from cfs.check.verify import check, verify
from cfs.config import Config
from cfs.config.policy import StoreConfig
from cfs.control.service import Service
from cfs.errors import CfsError, is_full
from cfs.store.index import NAME
from cfs.store.model import IDLE, PURGE, ROOT, THOROUGH
from cfs.store.store import Mode, Store, create
from cfs.transfer.backup import back_up
from cfs.volume import Volume

from . import Broken, require
from .power import tree_at
from .recording import Recording, lay_out
from .workload import BLOCK, OWNER, SMALL_PACKS, Tree, Workload, read_tree

_WRITERS = 4
_BUSY = Config(store=StoreConfig(pack_size=64 << 10, commit_interval=0.05))
_STUCK_AFTER = 300  # seconds with no progress, after which the process ends, showing every thread
_TURN = 1e-4  # seconds
_CUTS = 100  # changes for each power cut


class _Writer:
    """One thread's files, with each state that they have been in."""

    def __init__(self, volume: Volume, number: int, rng: random.Random, clock: Callable[[], int]) -> None:
        """`clock` counts what has been done to the disk."""
        self._volume, self._rng, self._clock = volume, rng, clock
        self._prefix = b"%d/" % number
        self._top = volume.names.make(ROOT, b"%d" % number, stat.S_IFDIR | 0o755, OWNER).ino
        self.work = Workload(volume, rng, top=self._top)
        self._began, self._trees = [0], [self.tree()]
        self._promised_at, self._promised = [0], [0]

    def tree(self) -> Tree:
        return {self._prefix + path: entry for path, entry in self.work.tree().items()}

    def run(self, changes: int) -> Counter[str]:
        counts: Counter[str] = Counter()
        for turn in range(changes):
            if turn % 20 == 0:
                _expect_progress()
            self._began.append(self._clock())
            try:
                self.work.change()
                counts["changes"] += 1
            except OSError as error:
                if not is_full(error):
                    raise
                counts["refused"] += 1
            self._trees.append(self.tree())
            if self._rng.random() < 0.3:
                with _unless_full():
                    self.work.fsync()
                    self._promised.append(len(self._trees) - 1)
                    self._promised_at.append(self._clock())
            if self._rng.random() < 0.1:
                require(read_tree(self._volume, self._top, self._prefix) == self.tree(), "a read was wrong")
        return counts

    def require_kept(self, found: Tree, moment: int) -> None:
        """Require each file that was durable by a moment, and had not been changed since."""
        oldest = self._promised[bisect.bisect_right(self._promised_at, moment) - 1]
        durable, *later = self._trees[oldest : max(oldest + 1, bisect.bisect_right(self._began, moment))]
        for path, entry in durable.items():
            if all(tree.get(path) == entry for tree in later):
                require(found.get(path) == entry, f"{path!r} was fsynced, and is lost or wrong")


class _Chores:
    def __init__(self, volume: Volume, backup: Path, rng: random.Random) -> None:
        self._store, self._backup, self._rng = volume.store, backup, rng
        idle = volume.names.make(ROOT, b"idle", stat.S_IFDIR | 0o755, OWNER).ino
        self._work = Workload(volume, rng, top=idle)

    def compact(self) -> None:
        self._store.compact(self._rng.choice([IDLE, THOROUGH, PURGE]))

    def recompress(self) -> None:
        self._work.recompress(self._rng.choice(["lzh", "lzss-max", "ppm"]), self._rng.random() < 0.2)

    def fsck(self) -> None:
        require(not (problems := check(self._store.path).problems), f"fsck beside the writers: {problems}")

    def backup(self) -> None:
        back_up(self._store.path, self._backup)
        require(not (problems := check(self._backup).problems), f"fsck of a backup: {problems}")

    def fill_disk(self) -> None:
        """As another program would."""
        hog = self._store.path.with_name("hog")
        with _unless_full(), hog.open("wb", buffering=0) as file:
            while file.write(bytes(1 << 20)):
                pass
        time.sleep(self._rng.random() * 0.3)
        hog.unlink(missing_ok=True)
        time.sleep(self._rng.random() * 0.3)


def all_at_once(folder: Path, seed: int, changes: int) -> Counter[str]:
    """With an odd seed the disk fills time and again, which needs root. With an even one the power is cut too."""
    rng, is_small = random.Random(seed), bool(seed % 2)
    with _disk(folder / "disk", is_small) as disk, _errors_logged() as errors, _hurried():
        path = disk / "store"
        create(path, BLOCK)
        recording = Recording(path, with_index=False)
        store = (
            Store(path, config=_BUSY)
            if is_small
            else Store(path, config=_BUSY, make_backend=recording.make_backend)
        )
        volume = Volume(store, atime=False)
        try:
            with Service(store, "", volume):
                writers = [
                    _Writer(volume, number, random.Random(rng.random()), lambda: len(recording.events))
                    for number in range(_WRITERS)
                ]
                chores = _Chores(volume, folder / "backup", rng)
                jobs = [chores.compact, chores.recompress, chores.fsck, chores.backup]
                counts = _run(writers, changes // _WRITERS, jobs + [chores.fill_disk] * is_small)
            expected = {path: entry for writer in writers for path, entry in writer.tree().items()}
            require(not errors, f"errors were logged: {errors}")
            require(not (problems := check(path).problems), f"fsck: {problems}")
            require(tree_at(path) == expected, "the tree is not as it was written")
            (path / NAME).unlink()
            require(tree_at(path) == expected, "the packs alone give another tree")
            for moment, files in recording.crashes(
                recording.moments(changes // _CUTS * (not is_small), rng), rng
            ):
                _expect_progress()
                lay_out(folder / "crashed", files)
                _judge_cut(folder / "crashed", writers, moment)
                counts["power cuts"] += 1
        except Exception as error:
            raise Broken(f"seed {seed}: {error!r}") from error
    return counts


def _run(writers: list[_Writer], changes: int, chores: list[Callable[[], None]]) -> Counter[str]:
    done = threading.Event()

    def repeat(chore: Callable[[], None]) -> Counter[str]:
        counts: Counter[str] = Counter()
        while not (counts and done.wait(0.05)):
            with _unless_full():
                chore()
            counts[chore.__name__] += 1
        return counts

    with ThreadPoolExecutor(len(writers) + len(chores)) as pool:
        repeated = [pool.submit(repeat, chore) for chore in chores]
        try:
            results = list(pool.map(lambda writer: writer.run(changes), writers))
        finally:
            done.set()
        return sum([*results, *(future.result() for future in repeated)], Counter())


def _judge_cut(path: Path, writers: list[_Writer], moment: int) -> None:
    with Volume(Store(path, Mode.READ, SMALL_PACKS)) as volume:
        tree, problems = read_tree(volume), verify(volume.store, quick=True).problems
    problems = [problem for problem in problems if problem.kind not in (Fault.INDEX, Fault.PACK_MENDABLE)]
    require(not problems, f"after {moment} events: {problems}")
    for writer in writers:
        writer.require_kept(tree, moment)


@contextlib.contextmanager
def _unless_full() -> Iterator[None]:
    try:
        yield
    except (OSError, CfsError) as error:
        if not (is_full(error) or "No space left" in str(error) or "too full" in str(error)):
            raise


@contextlib.contextmanager
def _disk(folder: Path, is_small: bool) -> Iterator[Path]:
    folder.mkdir()
    with contextlib.ExitStack() as stack:
        if is_small:
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", folder], check=True)
            stack.callback(lambda: subprocess.run(["umount", "--lazy", folder], check=True))
        yield folder


@contextlib.contextmanager
def _errors_logged() -> Iterator[list[str]]:
    """A store's own threads have no caller to raise to."""
    errors: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            errors.append(self.format(record))

    logger, collector = logging.getLogger("cfs"), Collector(logging.ERROR)
    logger.addHandler(collector)
    try:
        yield errors
    finally:
        logger.removeHandler(collector)


def _expect_progress() -> None:
    faulthandler.dump_traceback_later(_STUCK_AFTER, exit=True, file=sys.__stderr__ or 2)


@contextlib.contextmanager
def _hurried() -> Iterator[None]:
    """Have threads take turns often, so that more orders are met, and watch for a deadlock."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_TURN)
    _expect_progress()
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        sys.setswitchinterval(usual)
