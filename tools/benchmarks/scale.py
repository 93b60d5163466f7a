"""Shows whether time per operation and memory hold steady as a volume grows."""

from __future__ import annotations

import argparse
import os
import random
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

from cfs.config.units import format_size

from . import BenchError, data, filesystems, host, options, report, timing
from .data import MB
from .filesystems import Cfs, Filesystem

Figures = Iterator[tuple[str, float]]
"""Each is a cost, so that growth with size is bad in every row."""

_FILE_SIZE = 1000
_FOLDER_SIZE = 1000
_SAMPLES = 2000
_COMMITS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for flag, kind, default, what in (
        ("--files", options.count, ["100000", "1000000"], "numbers of files in a volume"),
        ("--entries", options.count, ["20000", "200000"], "numbers of entries in one directory"),
        ("--sizes", options.size, ["1G", "10G"], "sizes of one file"),
    ):
        parser.add_argument(
            flag,
            nargs="*",
            type=kind,
            default=[kind(text) for text in default],
            help=f"{what}; with none, that part is skipped (default: {' '.join(default)})",
        )
    parser.add_argument(
        "--filesystem", choices=filesystems.WRITABLE, default="cfs", help="default: %(default)s"
    )
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    stream = data.silesia_stream()
    parts: list[tuple[str, list[int], Callable[[int], str], Callable[[Filesystem, int], Figures]]] = [
        (
            f"Files, {_FOLDER_SIZE:,} a directory",
            args.files,
            "{:,}".format,
            partial(_many_files, stream, _FOLDER_SIZE),
        ),
        ("Entries in one directory", args.entries, "{:,}".format, partial(_many_files, stream, None)),
        ("One large file", args.sizes, format_size, partial(_large_file, stream)),
    ]
    with host.prepared(args) as machine:
        report.note("Targets: growth within 1.5x for each operation, memory under 400 MB, a mount under 1 s.")
        for title, amounts, show, measure in parts:
            columns = []
            for amount in amounts:
                report.progress(f"{title}: {show(amount)}")
                try:
                    with filesystems.mounted(machine, filesystems.WRITABLE[args.filesystem]) as fs:
                        columns.append(dict(measure(fs, amount)))
                except OSError as error:
                    raise BenchError(f"{title}: {show(amount)}: {error}") from None
            if columns:
                report.heading(title)
                rows = {label: [column[label] for column in columns] for label in columns[0]}
                report.table(
                    [args.filesystem, *map(show, amounts), "growth"],
                    ([label, *values, report.ratio(values[-1], values[0])] for label, values in rows.items()),
                )


def _microseconds(times: list[float]) -> float:
    return fmean(times) * 1e6


def _memory(fs: Filesystem, when: str) -> Figures:
    if peak := fs.peak_memory():
        yield f"peak memory {when}, MB", peak / MB


def _many_files(stream: data.Stream, folder_size: int | None, fs: Filesystem, count: int) -> Figures:
    per_folder = folder_size or count

    def path_of(number: int) -> Path:
        # Scrambled, so that names don't arrive in the order that an index likes best.
        return fs.root / f"{number // per_folder}/{number * 0x9E3779B1 % 2**32:08x}.txt"

    def create(number: int) -> None:
        if number % per_folder == 0:
            path_of(number).parent.mkdir()
        path_of(number).write_bytes(stream.at(number * _FILE_SIZE, _FILE_SIZE))

    def commit(number: int) -> None:
        timing.write_speed(fs.root / f"commit-{number}", [stream.at(number, timing.PAGE)])

    def walk() -> None:
        found = 0
        for folder, _, names in os.walk(fs.root):
            found += sum(os.lstat(f"{folder}/{name}").st_size == _FILE_SIZE for name in names)
        if found != count:
            raise BenchError(f"{count:,} files were written, but a walk finds {found:,}")

    times = timing.each(create, range(count))
    yield "create, µs", (sum(times) + timing.seconds(fs.sync)) / count * 1e6
    yield "create, the last tenth, µs", _microseconds(times[count * 9 // 10 :])
    yield "create and fsync, µs", _microseconds(timing.each(commit, range(_COMMITS)))
    yield from _memory(fs, "writing")

    sample = [path_of(number) for number in random.Random(0).sample(range(count), min(_SAMPLES, count))]
    yield "cold mount, s", fs.remount_cold()
    yield "random stat, µs", _microseconds(timing.each(Path.stat, sample))
    yield "random read, µs", _microseconds(timing.each(Path.read_bytes, sample))
    fs.remount_cold()
    yield "list and stat all, µs a file", timing.seconds(walk) / count * 1e6
    yield "random rename, µs", _microseconds(timing.each(lambda path: path.rename(f"{path}~"), sample))
    yield "random unlink, µs", _microseconds(timing.each(lambda path: os.unlink(f"{path}~"), sample))
    yield from _memory(fs, "reading")

    fs.unmount()
    yield "warm mount, s", timing.seconds(fs.mount)
    if isinstance(fs, Cfs):
        fs.unmount()
        fs.use_eager_daemon()
        fs.mount()
        yield "until the daemon is at work, s", timing.seconds(fs.wait_for_daemon)


def _large_file(stream: data.Stream, fs: Filesystem, size: int) -> Figures:
    path = fs.root / "data"
    yield "write, ms a MB", 1e3 / timing.write_speed(path, stream.chunks(size))
    yield from _memory(fs, "writing")
    yield "cold mount, s", fs.remount_cold()
    yield "random 4 KiB read, µs", _microseconds(timing.random_reads(path, _SAMPLES))
    fs.remount_cold()
    yield "read, ms a MB", 1e3 / timing.read_speed([path])
    timing.verify(path, stream.chunks(size))
    yield from _memory(fs, "reading")
