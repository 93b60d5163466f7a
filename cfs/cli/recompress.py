"""Recompress a volume now, on all cores, and give the space back. Ctrl-C keeps the work done.

With no --codec, blocks go where the policy would put them, without waiting for new ones to settle."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path
from typing import Any

from ..errors import CfsError
from ..text import count, quoted
from . import common
from .common import ratio, size

EXAMPLES = """  cfs recompress ~/work
  cfs recompress ~/work.cfs --codec mix --dry-run
  cfs recompress ~/work logs/2025 --codec ppm
  cfs recompress s3://archive/work --codec mix --scheduler tcp://head:8786"""

_INTERRUPTED = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a path in a mount")
    parser.add_argument(
        "paths", metavar="PATH", nargs="*", help="only these files and folders: in the mount, or from TARGET"
    )
    parser.add_argument("--codec", metavar="NAME", help="use this for all but files pinned to `never`")
    parser.add_argument("--dry-run", action="store_true", help="say what it would save, and change nothing")
    parser.add_argument(
        "--retrain",
        action="store_true",
        help="replace the dictionaries, and erase every trace of deleted files from the packs",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="have the workers of this Dask scheduler do the encoding"
    )
    common.add_config(parser, "the policy for this pass")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    import dataclasses
    import functools

    from ..control.target import locate
    from ..recompress import link, passes
    from ..recompress.cluster.connection import Cluster
    from ..recompress.cluster.work import ClusterWorker
    from ..recompress.policy import Orders
    from ..recompress.worker import Worker
    from ..store.store import stored_size
    from .paths import inner

    common.require_codec(args.codec)
    target = locate(args.target)
    paths = [inner(target, path) for path in args.paths] or [target.inner]
    if args.retrain and paths != [b""]:
        raise CfsError("--retrain works on a whole volume, since dictionaries are shared; give no paths")
    before, interrupted = stored_size(target.store), False
    orders = Orders(now=True, codec=args.codec, retrain=args.retrain)
    with (
        contextlib.nullcontext()
        if args.scheduler is None
        else contextlib.closing(Cluster(args.scheduler)) as cluster,
        common.progress_bar("opening or closing the store"),
        (link.to_read if args.dry_run else link.attach)(target.store, args.config) as hold,
    ):
        worker = (
            ClusterWorker(hold, orders, args.dry_run, cluster)
            if cluster
            else Worker(hold, orders, args.dry_run)
        )
        try:
            with common.progress_bar("planning, and training dictionaries"):
                passes.recompress(
                    hold, worker, paths, functools.partial(common.progress_bar, "recompressing"), args.dry_run
                )
        except KeyboardInterrupt:
            interrupted = True
        # After an interrupt the writer commits what it was given all the same: by its timer, or as it closes.
        if not (interrupted or args.dry_run):
            with common.progress_bar("compacting"):
                hold.call("compact", effort="purge" if args.retrain else "thorough")
    report = dataclasses.asdict(worker.summary) | {
        "dry_run": args.dry_run,
        "interrupted": interrupted,
        "stored_bytes_before": before,
        "stored_bytes": stored_size(target.store),
    }
    if args.json:
        common.print_json(report)
    else:
        _show(report, target.store)
    return _INTERRUPTED if interrupted else int(bool(worker.summary.blocks_damaged))


def _show(report: dict[str, Any], store: Path) -> None:
    before, after, logical = report["bytes_before"], report["bytes_after"], report["logical_bytes"]
    if report["interrupted"]:
        print("interrupted; run it again to go on from here")
    if report["blocks_tried"]:
        verb, saves = ("would recompress", "would save") if report["dry_run"] else ("recompressed", "saved")
        print(
            f"{verb} {report['blocks_changed']:,} of {count(report['blocks_tried'], 'block')} ({size(logical)} of data)"
        )
        print(
            f"blocks: {size(before)} -> {size(after)} ({ratio(logical, after)}); {saves} {size(before - after)}"
        )
    elif not report["interrupted"]:
        print("nothing to recompress")
    if not report["dry_run"]:
        print(f"store:  {size(report['stored_bytes_before'])} -> {size(report['stored_bytes'])}")
    if report["blocks_damaged"]:
        print(
            f"{count(report['blocks_damaged'], 'block')} can't be read; for the files: cfs fsck {quoted(store)}"
        )
