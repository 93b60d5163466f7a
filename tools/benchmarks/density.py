"""Stores the same trees in cfs and its peers, and reports the space that they take and the price in reads."""

from __future__ import annotations

import argparse
import os
import random
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from . import BenchError, data, filesystems, histories, host, options, report, timing
from .data import BLOCK_SIZE, MB
from .host import Host

CODECS = ("lzss", "lzh", "ppm", "mix")
# (data, codec): the peer, and the most that the store may be as a multiple of that peer's size.
TARGETS = {
    ("stdlib", "lzh"): ("btrfs-15", 0.67),
    ("stdlib", "ppm"): ("tar.xz", 1.0),
    ("stdlib", "mix"): ("squashfs-1M", 1.0),
    ("libraries", "mix"): ("tar.zst", 1.0),
    ("silesia", "mix"): ("squashfs-1M", 1.0),
}
# Few reads to a mount, so that they seldom find what an earlier one decoded.
_BYTES_PER_SAMPLE = 4 * MB
_LATENCY_MOUNTS = 5
_READ_BUDGET = 10.0  # Seconds. The slowest tier would take minutes over a whole tree.


class Tree(NamedTuple):
    root: Path
    sizes: dict[str, int]

    @property
    def size(self) -> int:
        return sum(self.sizes.values())


class Result(NamedTuple):
    stored: int
    read_speed: float | None = None
    latency_ms: float | None = None
    cpu_seconds: float | None = None
    """Of recompressing."""


def _in_cfs(codec: str, similar: bool, machine: Host, tree: Tree) -> Result:
    with filesystems.blank(machine, filesystems.Cfs) as fs:
        host.cfs("import", tree.root, fs.backing)
        began = _children_cpu()
        if codec != "lzss":
            with machine.folder() as folder:
                (folder / "policy.yaml").write_text(f"similar: {{enabled: {similar}}}")
                host.cfs("recompress", fs.backing, "--codec", codec, "--config", folder / "policy.yaml")
        spent = _children_cpu() - began
        fs.use_no_daemon()
        return _measure(fs, tree)._replace(cpu_seconds=spent or None)


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _in_btrfs(level: int, machine: Host, tree: Tree) -> Result:
    with filesystems.mounted(machine, partial(filesystems.Btrfs, level=level)) as fs:
        host.run("cp", "-aT", tree.root, fs.root)
        fs.unmount()
        return _measure(fs, tree)


def _in_squashfs(block: str, machine: Host, tree: Tree) -> Result:
    with filesystems.blank(machine, filesystems.LoopImage) as fs:
        host.run("mksquashfs", tree.root, fs.backing, "-comp", "xz", "-b", block)
        return _measure(fs, tree)


def _in_tar(compressor: str, order: Callable[[str], list[str]], machine: Host, tree: Tree) -> Result:
    with machine.folder() as folder:
        archive, listing = folder / "tree.tar", folder / "names"
        listing.write_bytes(b"".join(os.fsencode(name) + b"\0" for name in sorted(tree.sizes, key=order)))
        host.run("tar", "-C", tree.root, "--null", "-T", listing, "-I", compressor, "-cf", archive)
        machine.evict(folder)
        seconds = timing.seconds(
            lambda: subprocess.run(
                ["tar", "-I", compressor, "-xOf", archive], stdout=subprocess.DEVNULL, check=True
            )
        )
        return Result(host.disk_usage(archive), tree.size / MB / seconds)


PEERS: dict[str, Callable[[Host, Tree], Result]] = {
    "btrfs-3": partial(_in_btrfs, 3),
    "btrfs-15": partial(_in_btrfs, 15),
    "squashfs-128K": partial(_in_squashfs, "128K"),
    "squashfs-1M": partial(_in_squashfs, "1M"),
    "tar.xz": partial(_in_tar, "xz -6 -T1", lambda path: path.split("/")),
    # Sorted by file name first, so that versions of one file lie side by side.
    "tar.zst": partial(_in_tar, "zstd -15 --long", lambda path: path.split("/")[::-1]),
}


def _measure(fs: filesystems.Filesystem, tree: Tree) -> Result:
    """Measure a filesystem that holds `tree` and is not mounted."""
    stored = fs.stored_bytes()
    try:
        fs.mount_cold()
    except BenchError as error:
        report.note(f"Reads are not measured, since {error}")
        return Result(stored)

    def read_page(place: tuple[str, int]) -> None:
        with open(fs.root / place[0], "rb", buffering=0) as file:
            os.pread(file.fileno(), timing.PAGE, place[1])

    blocks = [(name, offset) for name, size in tree.sizes.items() for offset in range(0, size, BLOCK_SIZE)]
    generator = random.Random(0)
    times = []
    for _ in range(_LATENCY_MOUNTS):
        times += timing.each(read_page, generator.choices(blocks, k=1 + tree.size // _BYTES_PER_SAMPLE))
        fs.remount_cold()
    return Result(
        stored, timing.read_speed((fs.root / name for name in tree.sizes), _READ_BUDGET), median(times) * 1e3
    )


DATA: dict[str, Callable[[argparse.Namespace], dict[str, bytes]]] = {
    "stdlib": lambda args: data.stdlib(),
    "silesia": lambda args: data.silesia(),
    "include": lambda args: data.tree(Path("/usr/include")),
    "logs": lambda args: data.logs(args.logs),
    "libraries": lambda args: histories.libraries(),
    "dumps": lambda args: histories.dumps(),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--data", DATA)
    options.add_selection(parser, "--codecs", CODECS, least=0)
    options.add_selection(parser, "--peers", PEERS, least=0)
    parser.add_argument("--logs", type=Path, default="/var/log", metavar="DIR", help="default: %(default)s")
    parser.add_argument(
        "--no-bases", action="store_true", help="also run each codec with near copies turned off"
    )
    parser.add_argument("--size", type=options.size, help="use only about this much of each data set")
    parser.add_argument(
        "--chart", type=Path, metavar="FILE", help="draw size against read speed: .svg or .png"
    )
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    if args.chart and (args.chart.suffix not in (".svg", ".png") or not args.chart.parent.is_dir()):
        raise BenchError(f"--chart {args.chart}: name a .svg or .png file in a folder that exists")
    contenders: dict[str, Callable[[Host, Tree], Result]] = {}
    for codec in args.codecs:
        contenders[f"cfs {codec}"] = partial(_in_cfs, codec, True)
        if args.no_bases and codec != "lzss":
            contenders[f"cfs {codec}, no bases"] = partial(_in_cfs, codec, False)
    contenders |= {name: PEERS[name] for name in args.peers}
    panels = {}
    with host.prepared(args) as machine:
        report.note(
            "Sizes count metadata and parity. Latency is the median time to open a file and read 4 KiB "
            "of it. btrfs uses zstd at the level shown, and squashfs uses xz with the block size shown."
        )
        for title in args.data:
            try:
                files = DATA[title](args)
            except BenchError as error:
                report.note(f"No figures for {title}: {error}")
                continue
            files = data.thinned(files, args.size) if args.size else files
            with machine.folder() as root:
                data.write_tree(files, root)
                tree = Tree(root, {name: len(content) for name, content in files.items()})
                results = _compare(title, machine, tree, contenders)
            panels[title] = {
                name: (result.read_speed, result.stored / tree.size)
                for name, result in results.items()
                if result.read_speed
            }
    if not any(panels.values()):
        raise BenchError("nothing could be both stored and read back")
    if args.chart:
        from . import chart  # matplotlib takes a second to load.

        chart.draw(panels, args.chart)


def _compare(
    title: str, machine: Host, tree: Tree, contenders: dict[str, Callable[[Host, Tree], Result]]
) -> dict[str, Result]:
    report.heading(f"{title}: {len(tree.sizes):,} files, {report.number(tree.size / MB)} MB")
    results = {}
    for name, store in contenders.items():
        report.progress(f"{title} in {name}")
        try:
            results[name] = store(machine, tree)
        except BenchError as error:
            report.note(f"{name} can't run here: {error}")

    def against_target(name: str) -> str | None:
        peer, most = TARGETS.get((title, name.removeprefix("cfs ")), ("", 0.0))
        if peer not in results:
            return None
        return f"{report.ratio(results[name].stored, results[peer].stored)} {peer} ({most}x)"

    report.table(
        [
            "stored in",
            "bytes on disk",
            "ratio",
            "cold read, MB/s",
            "cold latency, ms",
            "recompressing, CPU s",
            "size (target)",
        ],
        (
            [name, stored, tree.size / stored, speed, latency, cpu, against_target(name)]
            for name, (stored, speed, latency, cpu) in results.items()
        ),
    )
    return results
