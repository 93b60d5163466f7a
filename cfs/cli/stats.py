"""Show what a volume holds, where its store's bytes go, and what its daemon is doing."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..text import count, printable
from . import common
from .common import ratio, size

EXAMPLES = """  cfs stats ~/work
  cfs stats ~/work.cfs --json"""

_MANY_FILES = 1000  # with fewer, what every store takes swamps what each file adds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a mount point")
    common.add_json(parser)


def run(args: argparse.Namespace) -> None:
    import dataclasses

    from .. import control, mounts
    from ..config import Config
    from ..control import target
    from ..control.service import NO_DAEMON

    path = target.locate(args.target).store
    with common.progress_bar("measuring"), target.open_to_read(path, Config()) as store:
        report = {"store": printable(path), **dataclasses.asdict(store.statistics())}
        report["scrub_problems"] = store.facts().scrub_problems
        bucket = store.bucket_status()
        report["bucket"] = bucket and vars(bucket)
    try:
        status = control.ask(path, "status")
        report["bucket"] = bucket and control.ask(path, "bucket")
    except control.WriterGone:
        status = {"mount_pid": None, "daemon": NO_DAEMON}
    mount = mounts.of(path)
    report["mount_point"] = printable(mount.point) if mount else None
    report |= {key: status[key] for key in ("mount_pid", "daemon")}
    if args.json:
        common.print_json(report)
    else:
        _show(report, path)


def _show(report: dict[str, Any], store: Path) -> None:
    stored, daemon, similar = report["stored_bytes"], report["daemon"], report["similar"]
    rows = [
        (
            "store",
            report["store"] + (f", mounted on {report['mount_point']}" if report["mount_point"] else ""),
        ),
        ("files", f"{report['files']:,} in {count(report['directories'], 'folder')}"),
        ("logical", size(report["logical_bytes"])),
        ("stored", f"{size(stored)} ({ratio(report['logical_bytes'], stored)})"),
        ("saved by sharing", size(report["shared_bytes"])),
        (
            "saved by near copies",
            f"about {size(similar['saved_bytes'])}, in {count(similar['blocks'], 'block')}",
        ),
        ("reclaimable", size(report["reclaimable_bytes"])),
        ("daemon", daemon["state"] + (f": {daemon['reason']}" if daemon["reason"] else "")),
    ]
    if report["snapshots"]:
        rows.insert(-1, ("snapshots", f"{report['snapshots']:,}, holding {size(report['snapshot_bytes'])}"))
    if bucket := report["bucket"]:
        lag = f"{bucket['lag_seconds']:,.0f} s behind, with {size(bucket['unsent_bytes'])} to send"
        rows += [
            ("bucket", (lag if bucket["lag_seconds"] or bucket["unsent_bytes"] else "up to date")),
            *([("problem", bucket["problem"])] if bucket["problem"] else []),
            ("to be deleted", size(bucket["retired_bytes"])),
            ("cache", f"{size(bucket['cache_bytes'])} in {printable(bucket['home'])}"),
            ("requests", ", ".join(f"{sent:,} {method}" for method, sent in bucket["requests"].items())),
        ]
    if report["scrub_problems"]:
        rows.append(
            (
                "last scrub",
                f"found {count(report['scrub_problems'], 'problem')}; run: {common.command('fsck', store)}",
            )
        )
    common.print_table(rows, "<<")
    if report["codecs"]:
        print()
        shares = [
            (name, f"{blocks:,}", size(logical), size(length), ratio(logical, length))
            for name, share in report["codecs"].items()
            for blocks, logical, length in [share.values()]
        ]
        common.print_table([("codec", "blocks", "logical", "stored", "ratio"), *shares], "<>>>>")
    print()
    parts = [
        (name, size(used), f"{used / max(1, stored):.1%}") for name, used in report["space"].items() if used
    ]
    common.print_table([("space", "", ""), *parts], "<>>")
    if report["files"] >= _MANY_FILES:
        print(f"\nmetadata takes {report['metadata_bytes_per_file']:,.0f} bytes a file")
