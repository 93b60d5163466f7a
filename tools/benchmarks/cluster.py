"""`cfs recompress --scheduler` on one worker and on two, beside a local pass."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import resource
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from .. import cluster as clusters
from ..s3 import servers
from . import bucket, data, host, options, report
from .data import MB
from .host import cfs

_PLACES = ("folder", "bucket")


class _Pass(NamedTuple):
    seconds: float
    stored: int
    blocks: int
    writer: float
    """Seconds of CPU time, like `workers`."""
    workers: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--places", _PLACES)
    parser.add_argument("--size", type=options.size, default="64M", help="of the Silesia data (default: 64M)")
    parser.add_argument("--codec", default="mix", help="default: %(default)s")
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    with host.prepared(args) as machine, contextlib.ExitStack() as stack:
        source, files = machine.scratch / "source", data.silesia()
        share = min(1.0, args.size / sum(map(len, files.values())))
        data.write_tree({name: held[: int(len(held) * share)] for name, held in files.items()}, source)
        cfs("import", source, machine.scratch / "store")
        if "bucket" in args.places:
            stack.enter_context(bucket.serving(machine, 0.03))
        passes: dict[tuple[str, int], _Pass] = {}
        with machine.folder() as folder:
            passes["folder", 0] = _pass(machine.scratch / "store", folder / "copy", args.codec, None)
        environment = os.environ | {"PYTHONPATH": os.fspath(data.CHECKOUT)}
        cluster = stack.enter_context(clusters.running(stack.enter_context(machine.folder()), environment, 1))
        for workers in (1, 2):
            if workers > len(cluster.workers):
                cluster.add_workers(1)
            for place in args.places:
                with machine.folder() as folder:
                    copy = folder / "copy" if place == "folder" else f"s3://{servers.BUCKET}/{folder.name}"
                    passes[place, workers] = _pass(machine.scratch / "store", copy, args.codec, cluster)
                report.progress(f"{place}, {workers} of 2 workers: {passes[place, workers].seconds:.1f} s")
    local = passes["folder", 0]
    report.note(
        f"{args.size / MB:.0f} MB to {args.codec}. The writer's CPU time is all that the command takes, with its "
        "start and the training. It could feed as many workers as theirs is a multiple of it."
    )
    header = ["store", "workers", "seconds", "speed-up", "size to local", "writer, ms a block"]
    report.table(
        [*header, "workers, ms a block", "workers fed"],
        (
            [
                *(place, workers or "local", one.seconds),
                report.ratio(passes[place, 1].seconds, one.seconds) if workers else None,
                f"{one.stored / local.stored:.4f}",
                *(1000 * one.writer / one.blocks, 1000 * one.workers / one.blocks if workers else None),
                one.workers / one.writer if workers else None,
            ]
            for (place, workers), one in sorted(passes.items())
        ),
    )


def _pass(store: Path, copy: str | Path, codec: str, cluster: clusters.LocalCluster | None) -> _Pass:
    if isinstance(copy, Path):
        shutil.copytree(store, copy)
    else:
        cfs("backup", store, copy)

    def clocks() -> tuple[float, float, float]:
        ours = resource.getrusage(resource.RUSAGE_CHILDREN)
        theirs = sum(_cpu_time(worker.pid) for worker in cluster.workers) if cluster else 0.0
        return time.perf_counter(), ours.ru_utime + ours.ru_stime, theirs

    before, flags = clocks(), ["--scheduler", cluster.address] if cluster else []
    summary = json.loads(cfs("recompress", copy, "--codec", codec, "--json", *flags))
    seconds, writer, workers = (now - then for now, then in zip(clocks(), before, strict=True))
    # A bucket has no index in it, so that is left out on both sides.
    is_folder = isinstance(copy, Path)
    stored = (
        sum(p.stat().st_size for p in Path(copy).glob("packs/*.pack"))
        if is_folder
        else summary["stored_bytes"]
    )
    return _Pass(seconds, stored, summary["blocks_tried"], writer, workers)


def _cpu_time(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
