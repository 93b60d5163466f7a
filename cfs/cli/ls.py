"""List a folder of a volume, a name a line, with no mount."""

from __future__ import annotations

import argparse
import os
import stat
import sys
import time
from typing import Any

from ..text import printable
from . import common

EXAMPLES = """  cfs ls ~/work.cfs
  cfs ls -l ~/work.cfs src
  cfs ls ~/work.cfs .snapshots/before-upgrade"""

_TYPES = {"-": "file", "d": "directory", "l": "symlink", "p": "fifo", "s": "socket"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser)
    parser.add_argument("path", metavar="PATH", nargs="?", help="in the mount, or from TARGET")
    parser.add_argument("-l", "--long", action="store_true", help="with modes, owners, sizes and times")
    common.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from ..api import Filesystem
    from . import paths

    where = paths.locate(args.target)
    path = paths.inner(where, args.path) if args.path else where.inner
    with Filesystem(where.store) as volume:
        # As with ls, a symlink stands for the folder that it leads to.
        is_folder = volume.exists(path + b"/.")
        if not is_folder:
            volume.stat(path, follow_symlinks=False)
        folder, names = (path, volume.listdir(path)) if is_folder else (b"", [path])
        rows = [
            _describe(name, status, volume.readlink(whole) if stat.S_ISLNK(status.st_mode) else None)
            for name in (names if args.long or args.json else ())
            for whole in [os.path.join(folder, name)]
            for status in [volume.stat(whole, follow_symlinks=False)]
        ]
    if args.json:
        common.print_json(rows)
    elif args.long:
        common.print_table(list(map(_columns, rows)), "<>>><<" if rows else "")
    else:
        is_terminal = sys.stdout.isatty()
        for name in names:  # a pipe gets the very bytes, so that they can be given to `cfs cat`
            sys.stdout.buffer.write(
                (printable(name).encode() if is_terminal or b"\n" in name else name) + b"\n"
            )


def _describe(name: bytes, status: os.stat_result, target: bytes | None) -> dict[str, Any]:
    return {
        "name": printable(name),
        "type": _TYPES.get(stat.filemode(status.st_mode)[0], "device"),
        "mode": status.st_mode,
        "uid": status.st_uid,
        "gid": status.st_gid,
        "size": status.st_size,
        "stored_bytes": status.st_blocks * 512,
        "mtime": status.st_mtime,
        "target": None if target is None else printable(target),
    }


def _columns(row: dict[str, Any]) -> tuple[object, ...]:
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(row["mtime"]))
    name = row["name"] if row["target"] is None else f"{row['name']} -> {row['target']}"
    return stat.filemode(row["mode"]), row["uid"], row["gid"], row["size"], when, name
