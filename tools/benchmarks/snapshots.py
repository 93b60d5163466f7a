"""What snapshots cost on a mount of many files: making one, and living with a hundred."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import random
import stat
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from cfs import control
from cfs.store.model import ROOT
from cfs.store.store import Store
from cfs.volume import Owner, Volume

from . import data, filesystems, host, options, report, timing
from .filesystems import Cfs
from .host import disk_usage

_FOLDER_SIZE = 1000
_FILE_SIZE = 200
_CHANGED = 100  # files between two snapshots
_SAMPLES = 2000
_TRIALS = 21


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--files", type=options.count, default=1_000_000, help="default: %(default)s")
    parser.add_argument("--snapshots", type=options.count, default=100, help="default: %(default)s")
    parser.add_argument(
        "--size", type=options.size, default=256 << 20, help="of the large file (default: 256M)"
    )
    parser.add_argument("--rounds", type=options.count, default=3, help="default: %(default)s")
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    stream = data.silesia_stream()
    with host.prepared(args) as machine, filesystems.blank(machine, Cfs) as fs:
        report.progress(f"making {args.files:,} files")
        fs.create()
        _fill(fs.backing, stream, args.files)
        fs.use_no_daemon()
        fs.mount()
        work = _Work(fs, stream, args.files, args.size)
        report.heading(f"Snapshots of {args.files:,} files")
        report.table(["making one", ""], list(work.making()))
        without = [dict(work.live()) for _ in range(args.rounds)]
        for _ in range(args.snapshots):
            work.change(_CHANGED)
            work.snapshot()
        peak = fs.peak_memory() or 0
        beside = [dict(work.live()) for _ in range(args.rounds)]
        rows = {
            name: [median(one[name] for one in rounds) for rounds in (without, beside)] for name in without[0]
        }
        report.table(
            ["live work", "no snapshot", f"{args.snapshots} snapshots", "ratio"],
            [[name, *times, report.ratio(times[1], times[0])] for name, times in rows.items()],
        )
        control.ask(fs.backing, "commit")
        deleting = timing.seconds(lambda: work.delete(0))
        report.note(f"The mount's peak memory is {max(peak, fs.peak_memory() or 0) / 1e6:.0f} MB.")
        report.note(f"Deleting the oldest returns after {deleting * 1e3:.1f} ms.")


def _fill(store: Path, stream: data.Stream, count: int) -> None:
    owner = Owner(os.geteuid(), os.getegid())
    with Volume(Store(store)) as volume:
        for number in range(count):
            if number % _FOLDER_SIZE == 0:
                folder = volume.names.make(
                    ROOT, b"%d" % (number // _FOLDER_SIZE), stat.S_IFDIR | 0o755, owner
                ).ino
            ino = volume.names.make(folder, b"%d" % number, stat.S_IFREG | 0o644, owner).ino
            volume.data.write(ino, 0, bytes(stream.at(number * _FILE_SIZE, _FILE_SIZE)))


class _Work:
    """It asks the mount as `cfs snapshot` does, without the tenth of a second that starting Python takes."""

    def __init__(self, fs: Cfs, stream: data.Stream, files: int, size: int) -> None:
        self._fs = fs
        self._stream = stream
        self._files = files
        self._size = size
        self._rng = random.Random(0)
        self._fresh = itertools.count(files * _FILE_SIZE, 1 << 30)
        self._names: list[str] = []

    def snapshot(self) -> None:
        self._names.append(control.ask(self._fs.backing, "snapshot", action="create", name=None)["name"])

    def delete(self, place: int) -> None:
        control.ask(self._fs.backing, "snapshot", action="delete", name=self._names.pop(place))

    def change(self, count: int) -> list[float]:
        return timing.each(
            lambda path: path.write_bytes(self._stream.at(next(self._fresh), _FILE_SIZE)), self._sample(count)
        )

    def making(self) -> Iterator[tuple[str, float]]:
        def new_file() -> None:
            place = next(self._fresh)
            timing.write_speed(self._fs.root / f"new-{place}", [self._stream.at(place, timing.PAGE)])

        times, added = [], []
        for _ in range(_TRIALS):
            times.append((timing.seconds(new_file), timing.seconds(self.snapshot)))
            before = disk_usage(self._fs.backing)
            self.snapshot()
            added.append(disk_usage(self._fs.backing) - before)
        syncing, making = (median(column) for column in zip(*times, strict=True))
        yield "a new file with fsync, ms", syncing * 1e3
        yield "a snapshot, ms", making * 1e3
        yield "ratio", making / syncing
        yield "most that one adds to the store, KiB", max(added) / 1024
        for name, work in (("alone", lambda: time.sleep(0.01)), ("while they are made", self.snapshot)):
            yield f"slowest request {name}, ms", self._slowest_beside(work) * 1e3
        while self._names:
            self.delete(-1)

    def live(self) -> Iterator[tuple[str, float]]:
        """Each figure is a time, so a ratio above 1 is a cost."""
        fs, large = self._fs, self._fs.root / "large"
        chunks = [
            self._stream.at(start, 1 << 20) for start in itertools.islice(self._fresh, self._size >> 20)
        ]
        yield "write a large file anew, ms a MiB", 1e3 * 1.048576 / timing.write_speed(large, chunks)
        fs.remount_cold()
        yield "read it, ms a MiB", 1e3 * 1.048576 / timing.read_speed([large])
        yield (
            "read a small file, µs",
            sum(timing.each(Path.read_bytes, self._sample(_SAMPLES))) / _SAMPLES * 1e6,
        )
        yield (
            "rewrite a small file, µs",
            (sum(self.change(_SAMPLES)) + timing.seconds(fs.sync)) / _SAMPLES * 1e6,
        )

    def _sample(self, count: int) -> list[Path]:
        numbers = self._rng.choices(range(self._files), k=count)
        return [self._fs.root / f"{number // _FOLDER_SIZE}/{number}" for number in numbers]

    def _slowest_beside(self, work: Callable[[], None]) -> float:
        times, is_done = [0.0], threading.Event()

        def ask() -> None:
            while not is_done.is_set():
                times.append(
                    timing.seconds(lambda: os.path.exists(self._fs.root / f"absent-{next(self._fresh)}"))
                )

        with contextlib.ExitStack() as stack:
            thread = threading.Thread(target=ask)
            thread.start()
            stack.callback(thread.join)
            stack.callback(is_done.set)
            for _ in range(_TRIALS):
                work()
        return max(times)
