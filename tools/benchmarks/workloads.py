"""What the mount suite measures. Each workload gets a new, mounted filesystem, and yields its figures."""

from __future__ import annotations

import os
import random
import sqlite3
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cfs.config.units import MIB

from . import BenchError, data, timing
from .data import BLOCK_SIZE, CHUNK
from .filesystems import Cfs, Filesystem
from .host import Host, cfs, run
from .timing import PAGE

DENSE_CODECS = ("lzh", "ppm", "mix")
_WARM_RUNS = 5
_HUGE = 40
_LINE = 64  # bytes


class Figure(NamedTuple):
    """A row of the results. A `target` is how many times better than `peer` cfs should be, at least."""

    work: str
    unit: str
    peer: str = "btrfs"
    target: float | None = None

    @property
    def is_rate(self) -> bool:
        return self.unit.endswith("/s")


Figures = Iterator[tuple[Figure, float]]


class Inputs:
    """The data for every round, made once and only if a workload asks for it."""

    def __init__(self, host: Host, size: int) -> None:
        self._scratch = host.scratch
        self.size = size
        # One for each block, so that the share that hits a cache is the same at any size.
        self.random_count = max(100, size // BLOCK_SIZE)

    @cached_property
    def stream(self) -> data.Stream:
        return data.silesia_stream()

    @cached_property
    def noise(self) -> list[bytes]:
        generator = random.Random(0)
        return [generator.randbytes(CHUNK) for _ in range(self.size // CHUNK)]

    @cached_property
    def sources(self) -> dict[str, bytes]:
        return data.thinned(data.stdlib(), self.size)

    @cached_property
    def tarball(self) -> Path:
        data.write_tree(self.sources, self._scratch / "tree")
        run("tar", "-C", self._scratch, "--sort=name", "-cf", self._scratch / "tree.tar", "tree")
        return self._scratch / "tree.tar"

    @cached_property
    def repository(self) -> Path:
        """A `.git` folder in which the tarball's tree is committed."""
        tree = self.tarball.with_name("tree")
        author = ("-c", "user.name=bench", "-c", "user.email=bench@example.com", "-c", "gc.auto=0")
        for command in (("init",), ("add", "."), ("commit", "-m", "Add the tree"), ("gc",)):
            run("git", "-C", tree, *author, *command)
        return tree / ".git"


def _big_file(fs: Filesystem, inputs: Inputs, name: str = "data") -> Path:
    timing.write_speed(fs.root / name, inputs.stream.chunks(inputs.size))
    return fs.root / name


def write(fs: Filesystem, inputs: Inputs) -> Figures:
    speed = timing.write_speed(fs.root / "data", inputs.stream.chunks(inputs.size))
    yield Figure("write in 1 MiB calls", "MB/s", target=1.2), speed


def read(fs: Filesystem, inputs: Inputs) -> Figures:
    path = _big_file(fs, inputs)
    fs.remount_cold()
    speed = timing.read_speed([path])
    timing.verify(path, inputs.stream.chunks(inputs.size))
    yield Figure("read it back", "MB/s", target=1.0), speed


def random_read(fs: Filesystem, inputs: Inputs) -> Figures:
    path = _big_file(fs, inputs)
    fs.remount_cold()
    times = timing.random_reads(path, inputs.random_count)
    yield Figure("random 4 KiB reads", "reads/s", target=1.0), timing.per_second(times)


def small_write(fs: Filesystem, inputs: Inputs) -> Figures:
    speed = timing.write_speed(fs.root / "data", inputs.stream.chunks(inputs.size, PAGE))
    yield Figure("sequential 4 KiB writes", "MB/s", target=0.5), speed


def _untar(fs: Filesystem, tarball: Path) -> None:
    run("tar", "-C", fs.root, "-xf", tarball)
    fs.sync()


def untar(fs: Filesystem, inputs: Inputs) -> Figures:
    seconds = timing.seconds(partial(_untar, fs, inputs.tarball))
    yield Figure("untar the stdlib's `*.py`", "files/s", "gocryptfs", 1.7), len(inputs.sources) / seconds


def tar(fs: Filesystem, inputs: Inputs) -> Figures:
    _untar(fs, inputs.tarball)
    fs.remount_cold()
    # Into a pipe: given /dev/null, GNU tar reads no file.
    seconds = timing.seconds(lambda: subprocess.check_output(["tar", "-C", fs.root, "-cf", "-", "tree"]))
    yield Figure("tar it back", "files/s", "gocryptfs", 1.5), len(inputs.sources) / seconds


def overwrite(fs: Filesystem, inputs: Inputs) -> Figures:
    path = _big_file(fs, inputs)
    fs.remount_cold()
    offsets = timing.random_pages(inputs.size, inputs.random_count)
    before = fs.host.bytes_written()
    with path.open("r+b", buffering=0) as file:
        times = timing.each(lambda at: os.pwrite(file.fileno(), inputs.stream.at(at + 1, PAGE), at), offsets)
        seconds = sum(times) + timing.seconds(lambda: os.fsync(file.fileno()))
    yield Figure("random 4 KiB overwrites", "writes/s", target=0.5), len(offsets) / seconds
    fs.sync()
    after = fs.host.bytes_written()
    if before is not None and after is not None:
        yield (
            Figure("their write amplification", "disk bytes a byte"),
            (after - before) / (len(offsets) * PAGE),
        )


def sqlite(fs: Filesystem, inputs: Inputs) -> Figures:
    rows = list(inputs.stream.chunks(inputs.random_count // 4 * 200, 200))
    with closing(sqlite3.connect(fs.root / "data.db", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE rows (text)")
        times = timing.each(lambda row: database.execute("INSERT INTO rows VALUES (?)", (row,)), rows)
    yield Figure("SQLite, WAL, one row a commit", "commits/s", target=1.0), timing.per_second(times)


def git_status(fs: Filesystem, inputs: Inputs) -> Figures:
    _untar(fs, inputs.tarball)
    run("cp", "-r", inputs.repository, fs.root / "tree")
    status = partial(run, "git", "-C", fs.root / "tree", "status", "--porcelain")
    if status():  # This first run also brings git's index up to date with the new inodes.
        raise BenchError("git finds the unpacked tree changed")
    fs.remount_cold()
    yield Figure("`git status`, cold", "ms", "gocryptfs"), timing.seconds(status) * 1e3
    yield Figure("`git status`, warm", "ms", target=0.67), _warm_milliseconds(status)


def search(fs: Filesystem, inputs: Inputs) -> Figures:
    _untar(fs, inputs.tarball)
    fs.remount_cold()
    # Into a pipe: given /dev/null, grep stops at the first match.
    grep = partial(run, "grep", "-r", "__main__", fs.root / "tree")
    yield Figure("`grep -r`, warm", "ms", target=0.33), _warm_milliseconds(grep)
    find = partial(run, "find", fs.root / "tree", "-size", "+100k")
    yield Figure("`find -size`, warm", "ms", target=0.67), _warm_milliseconds(find)


def _warm_milliseconds(action: Callable[[], object]) -> float:
    action()
    return statistics.median(timing.seconds(action) for _ in range(_WARM_RUNS)) * 1e3


def log_append(fs: Cfs, inputs: Inputs) -> Figures:
    lines = list(inputs.stream.chunks(inputs.random_count * _LINE, _LINE))
    for label, is_synced in (("open, append a line, close", False), ("the same with fsync", True)):
        before = fs.bytes_written()
        for line in lines:
            with (fs.root / "log").open("ab", buffering=0) as log:
                log.write(line)
                if is_synced:
                    os.fsync(log.fileno())
        fs.sync()
        yield Figure(label, "bytes written a line"), (fs.bytes_written() - before) / len(lines)


def huge_file(fs: Cfs, inputs: Inputs) -> Figures:
    """A file forty times the size of the large one, so 10 GB by default. No two of its blocks are the same."""
    path, size = fs.root / "data", inputs.size * _HUGE
    filler = bytes(inputs.stream.at(0, 64)) * (BLOCK_SIZE // 64 - 1)
    timing.write_speed(path, (b"%064d%b" % (number, filler) for number in range(size // BLOCK_SIZE)))
    fs.remount_cold()
    seconds = timing.seconds(partial(run, "cp", path, fs.root / "copy"))
    yield Figure(f"`cp` of a {size / 1e9:.0f} GB file", "ms"), seconds * 1e3
    (fs.root / "copy").unlink()
    fs.remount_cold()
    times: list[float] = []
    with subprocess.Popen(["sh", "-c", 'rm "$0/data" && sync "$0" && sleep 2', fs.root]) as removal:
        while removal.poll() is None:
            # Each name is new to the kernel, so each stat is a request.
            times.append(timing.seconds((fs.root / f"absent{len(times)}").exists))
            time.sleep(0.001)
    yield Figure("the slowest `stat` while it is removed", "ms"), max(times) * 1e3


def incompressible(fs: Filesystem, inputs: Inputs) -> Figures:
    path = fs.root / "data"
    yield Figure("write random bytes", "MB/s"), timing.write_speed(path, inputs.noise)
    fs.remount_cold()
    speed = timing.read_speed([path])
    timing.verify(path, inputs.noise)
    yield Figure("read them back", "MB/s"), speed


def dense_read(codec: str, fs: Cfs, inputs: Inputs) -> Figures:
    # Every 16th MiB: all kinds of data, in a time that the slowest codec can bear.
    chunks = list(islice(inputs.stream.chunks(inputs.size), 0, None, 16))
    path = fs.root / "data"
    timing.write_speed(path, chunks)
    fs.unmount()
    cfs("recompress", fs.backing, "--codec", codec)
    fs.use_no_daemon()
    fs.mount_cold()
    speed = timing.read_speed([path])
    timing.verify(path, chunks)
    yield Figure(f"read from `{codec}`", "MB/s"), speed


def daemon_latency(fs: Cfs, inputs: Inputs) -> Figures:
    path = _big_file(fs, inputs, "foreground")
    # Enough that the daemon is still at it when the reads end.
    timing.write_speed(
        fs.root / "backlog", inputs.stream.chunks(max(inputs.size, 128 * MIB), start=inputs.size + 1)
    )

    def p99() -> float:
        return statistics.quantiles(timing.random_reads(path, inputs.random_count), n=100)[-1] * 1e3

    fs.use_no_daemon()
    fs.remount_cold()
    alone = p99()
    fs.use_eager_daemon()
    fs.remount_cold()
    fs.wait_for_daemon()
    beside = p99()
    if not fs.daemon_is_working():
        raise BenchError("the daemon stopped working before the reads ended")
    yield Figure("p99 of random reads, no daemon", "ms"), alone
    yield Figure("p99 with the daemon at work", "ms"), beside
    yield Figure("the second over the first (target: at most 1.2)", "x"), beside / alone


FOR_ALL: dict[str, Callable[[Filesystem, Inputs], Figures]] = {
    "write": write,
    "read": read,
    "random-read": random_read,
    "small-write": small_write,
    "untar": untar,
    "tar": tar,
    "overwrite": overwrite,
    "sqlite": sqlite,
    "git-status": git_status,
    "search": search,
    "incompressible": incompressible,
}
FOR_CFS: dict[str, Callable[[Cfs, Inputs], Figures]] = {
    **{f"read-{codec}": partial(dense_read, codec) for codec in DENSE_CODECS},
    "daemon": daemon_latency,
    "log": log_append,
    "huge-file": huge_file,
}


def measure(workload: str, fs: Filesystem, inputs: Inputs) -> Figures:
    """Run a workload on a filesystem that is not made yet. A peer has no figures for those FOR_CFS."""
    if workload in FOR_ALL:
        figures = FOR_ALL[workload](fs, inputs)
    elif isinstance(fs, Cfs):
        figures = FOR_CFS[workload](fs, inputs)
    else:
        return
    fs.create()
    fs.mount()
    yield from figures
