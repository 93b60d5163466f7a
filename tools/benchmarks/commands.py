"""Shows whether what a store's commands cost follows the work: with many files, with much data, and in metadata."""

from __future__ import annotations

import argparse
import json
import shutil
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cfs
from cfs.config.units import format_size
from cfs.store.store import INDEX_NAME, Folder, Mode, Store

from . import data, host, options, report
from .data import MB

_FILE_SIZE = 300
_FOLDER_SIZE = 1000
_LAP = 100_000 * _FILE_SIZE
_LARGE_FILE = 64 << 20
_METADATA = ("headers", "journal", "checkpoints", "index")

# A child's peak memory starts from its parent's, so a small process starts the command.
_MEASURE = """
import os, sys
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet), 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10)
sys.exit(bool(status))
"""


Steps = Iterator[tuple[str, list[str | Path]]]
"""Yields each command with its label, having prepared for it."""


class Cost(NamedTuple):
    seconds: float
    """Of CPU time, on all cores."""
    memory: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--files",
        nargs="*",
        type=options.count,
        default=[100_000, 1_000_000],
        help="numbers of files to run each command on; with none, that part is skipped (default: %(default)s)",
    )
    parser.add_argument(
        "--size",
        type=options.size,
        default="10G",
        help="of the store whose index is rebuilt (default: %(default)s)",
    )
    parser.add_argument(
        "--keep", type=Path, metavar="STORE", help="leave a copy of the last store of files here"
    )
    options.add_selection(parser, "--parts", ["commands", "recompress", "rebuild", "metadata"])
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    with host.prepared(args) as machine:
        if "commands" in args.parts and args.files:
            _commands(machine, args.files, partial(_steps, keep=args.keep, kept_count=args.files[-1]))
        if "recompress" in args.parts and args.files:
            _commands(machine, args.files, _recompression)
        if "rebuild" in args.parts:
            _rebuild(machine, args.size)
        if "metadata" in args.parts:
            _metadata(machine)


def _commands(machine: host.Host, counts: list[int], steps: Callable[[Path, int], Steps]) -> None:
    columns = []
    for count in counts:
        costs = {}
        with machine.folder() as folder:
            for label, words in steps(folder, count):
                output = host.run(sys.executable, "-c", _MEASURE, sys.executable, "-m", "cfs", *words)
                costs[label] = cost = Cost(*map(float, output.split()))
                report.progress(f"{count:,} files: {label}: {cost.seconds:.1f} s, {cost.memory / MB:.0f} MB")
        columns.append(costs)
    report.heading(f"Commands on files of {_FILE_SIZE} bytes, {_FOLDER_SIZE:,} a folder")
    report.note("Targets: no more time for a file as the files grow, and fsck of a million within 60 s.")
    report.table(
        [
            "",
            *(f"{count:,}: CPU s" for count in counts),
            "growth a file",
            *(f"{n:,}: peak MB" for n in counts),
        ],
        (
            [
                label,
                *(column[label].seconds for column in columns),
                report.ratio(columns[-1][label].seconds / counts[-1], columns[0][label].seconds / counts[0]),
                *(column[label].memory / MB for column in columns),
            ]
            for label in columns[0]
        ),
    )


def _write_files(tree: Path, count: int, content: Callable[[int], bytes | memoryview]) -> None:
    """`content` gives a file's bytes from their offset in all the data."""
    for number in range(count):
        # Scrambled, so that names don't arrive in the order that an index likes best.
        path = tree / f"{number // _FOLDER_SIZE}/{number * 0x9E3779B1 % 2**32:08x}.txt"
        if number % _FOLDER_SIZE == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(content(number * _FILE_SIZE))


def _recompression(folder: Path, count: int) -> Steps:
    """The data goes round, with other byte values each time, so a larger store has no more near copies."""
    stream, values = data.silesia_stream(), bytes(range(256)) * 2

    def content(offset: int) -> bytes:
        lap, start = divmod(offset, _LAP)
        return bytes(stream.at(start, _FILE_SIZE)).translate(values[lap % 256 :][:256])

    _write_files(folder / "tree", count, content)
    yield "import", ["import", folder / "tree", folder / "store"]
    shutil.rmtree(folder / "tree")
    yield "recompress", ["recompress", folder / "store"]


def _steps(folder: Path, count: int, keep: Path | None, kept_count: int) -> Steps:
    tree, store, backup = folder / "tree", folder / "store", folder / "backup"
    stream = data.silesia_stream()
    _write_files(tree, count, lambda offset: stream.at(offset, _FILE_SIZE))
    yield "import", ["import", tree, store]
    if keep and count == kept_count:
        shutil.copytree(store, keep)
    yield "import again", ["import", tree, store]
    yield "estimate", ["estimate", tree]
    shutil.rmtree(tree)
    yield "stats", ["stats", store]
    yield "du", ["du", store]
    yield "fsck", ["fsck", store]
    yield "export", ["export", store, tree]
    shutil.rmtree(tree)
    yield "backup", ["backup", store, backup]
    with cfs.open(store, write=True) as files, files.open("new", "wb") as file:
        file.write(stream.at(0, _FILE_SIZE))
    yield "backup of one more file", ["backup", store, backup]
    (backup / INDEX_NAME).unlink()
    yield "stats, rebuilding the index", ["stats", backup]
    shutil.rmtree(backup)
    yield "snapshot create", ["snapshot", "create", store, "before"]
    yield "recompress one folder", ["recompress", store, "0"]
    yield "snapshot diff", ["snapshot", "diff", store, "before"]
    yield "ls", ["ls", store, "0"]
    yield "status", ["status", store]
    yield "compact", ["compact", store]


class _CountingFolder(Folder):
    bytes_read = 0

    def read(self, number: int, offset: int, length: int) -> bytes:
        content = super().read(number, offset, length)
        self.bytes_read += len(content)
        return content


def _rebuild(machine: host.Host, size: int) -> None:
    stream = data.silesia_stream()
    with machine.folder() as folder:
        store = folder / "store"
        host.cfs("init", store)
        with cfs.open(store, write=True) as files:
            start = 0
            while host.disk_usage(store / "packs") < size:
                with files.open(str(start), "wb") as file:
                    file.writelines(stream.chunks(min(size, _LARGE_FILE), start=start))
                start += _LARGE_FILE
        (store / INDEX_NAME).unlink()
        disk, stored = _CountingFolder(store), host.disk_usage(store / "packs")
        Store(store, Mode.READ, make_backend=lambda _: disk).close()
    report.heading("Rebuilding the index")
    report.table(
        ["packs", "MB read", "share", "target"],
        [[format_size(stored), disk.bytes_read / MB, f"{disk.bytes_read / stored:.2%}", "under 2%"]],
    )


def _metadata(machine: host.Host) -> None:
    files = data.stdlib()
    with machine.folder() as folder:
        data.write_tree(files, folder / "once" / "first")
        for name in ("first", "second"):
            data.write_tree(files, folder / "twice" / name)
        once, twice = (_metadata_bytes(folder / name) for name in ("once", "twice"))
    rows = {
        "a file of the stdlib": (once, 130),
        "a file that repeats another": ([both - one for one, both in zip(once, twice, strict=True)], 60),
    }
    report.heading("Metadata, in bytes a file")
    report.table(
        ["", *_METADATA, "all", "target"],
        (
            [label, *(part / len(files) for part in parts), sum(parts) / len(files), target]
            for label, (parts, target) in rows.items()
        ),
    )


def _metadata_bytes(tree: Path) -> list[int]:
    store = tree.with_suffix(".cfs")
    host.cfs("import", tree, store)
    host.cfs("recompress", store, "--codec", "lzss-max")
    space = json.loads(host.cfs("stats", store, "--json"))["space"]
    return [space[part] for part in _METADATA]
