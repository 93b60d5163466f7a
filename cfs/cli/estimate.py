"""Say what a folder would take in a store with each tier's codec, and how long importing it would take.

It reads samples for a few seconds, and changes nothing."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from ..text import count, printable
from . import common
from .common import ratio, size

EXAMPLES = """  cfs estimate ~/work
  cfs estimate /srv/logs --block-size 1M --full --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("--block-size", default="128K", metavar="SIZE", help="of the store (default 128K)")
    parser.add_argument("--full", action="store_true", help="count every file, however long that takes")
    common.add_json(parser)


def run(args: argparse.Namespace) -> None:
    import math

    from ..config import Config
    from ..machine import cores
    from ..transfer import estimate, source, survey

    block_size = common.block_size(args.block_size)
    top = source.require_folder(args.folder)
    with common.progress_bar("scanning"):
        found = survey.Survey(top, block_size, math.inf if args.full else survey.SECONDS)
    with common.progress_bar("compressing samples"):
        tiers = estimate.estimate(found, Config())
    report = {
        "path": printable(top),
        "block_size": block_size,
        "cores": cores(),
        "counted": found.is_complete,
        "files": round(found.files),
        "directories": round(found.folders),
        "logical_bytes": round(found.logical_bytes),
        "unreadable": found.unreadable,
        "codecs": {name: vars(tier) for name, tier in tiers.items()},
    }
    (common.print_json if args.json else _show)(report)


def _show(report: dict[str, Any]) -> None:
    logical, about = report["logical_bytes"], "" if report["counted"] else "about "
    print(f"{report['path']}: {about}{size(logical)} in {about}{count(report['files'], 'file')}\n")
    rows = [
        (name, size(tier["stored_bytes"]), ratio(logical, tier["stored_bytes"]), _span(tier["seconds"]))
        for name, tier in report["codecs"].items()
    ]
    common.print_table([("codec", "store", "ratio", "import time"), *rows], "<>>>")
    if not report["counted"]:
        print("\nthere were too many files to count them all, so the totals are rough; --full counts them")
    if report["unreadable"]:
        print("cfs: some files or folders can't be read, and are left out", file=sys.stderr)


def _span(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
