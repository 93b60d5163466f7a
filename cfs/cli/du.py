"""Show what files and folders hold, what their blocks take, and in which codecs.

Within a line, hard links and shared blocks count once. `cfs stats` adds metadata and parity."""

from __future__ import annotations

import argparse
import os
import stat
import sys
from collections import Counter
from typing import TYPE_CHECKING, Any

from ..errors import CfsError
from ..text import describe, printable, quoted
from . import common
from .common import ratio, size

if TYPE_CHECKING:
    from ..control.target import Target
    from ..volume.footprint import Footprint

EXAMPLES = """  cfs du ~/work/src ~/work/logs
  cfs du ~/work.cfs --depth 1
  cfs du ~/work/disk.img --map"""

_MARKS = {
    "hole": ".",
    "lost": "!",
    "raw": "r",
    "lzss": "s",
    "lzss-max": "S",
    "lzh": "h",
    "ppm": "p",
    "mix": "m",
}
_OTHER_MARK = "o"
_MAP_WIDTH, _MAP_LINES = 64, 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", metavar="PATH", nargs="+", help="a path in a mount, a store, or STORE/PATH/IN/ITS/VOLUME"
    )
    view = parser.add_mutually_exclusive_group()
    view.add_argument(
        "-d", "--depth", type=int, default=0, metavar="N", help="also list what lies up to N levels below"
    )
    view.add_argument("--map", action="store_true", help="draw each file's blocks")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..volume.footprint import Footprint

    if args.depth < 0:
        args.parser.error("--depth is 0 or more")
    total, status = Footprint(), 0
    rows: list[dict[str, Any]] = []
    for path in args.paths:
        try:
            rows += _measure(path, args, total)
        except (CfsError, OSError) as error:
            print(f"cfs: {describe(error)}", file=sys.stderr)
            status = 1
    if args.json:
        common.print_json({"paths": rows, "total": _figures(total)})
    elif rows:
        _show(rows + ([{"path": "total", **_figures(total)}] if len(args.paths) > 1 else []))
    return status


def _locate(path: str) -> Target:
    from . import paths

    try:
        return paths.locate(path)
    except CfsError:
        if "://" in path:
            raise
        os.stat(path)
    name = printable(path)
    hint = f"; to see what it would take in one: cfs estimate {quoted(path)}" if os.path.isdir(path) else ""
    raise CfsError(f"{name} is not in a cfs mount or store{hint}")


def _measure(path: str, args: argparse.Namespace, total: Footprint) -> list[dict[str, Any]]:
    from ..config import Config
    from ..control import target
    from ..volume import footprint

    where = _locate(path)
    with common.progress_bar("measuring"), target.open_to_read(where.store, Config()) as store:
        top = store.tree().find(where.inner)
        if not top:
            raise CfsError(f"{printable(path)}: the volume has no such file or folder")
        if args.map and not stat.S_ISREG(top.mode):
            raise CfsError(f"{printable(path)} is not a regular file, so it has no blocks to draw")
        rows = [
            {"path": printable(os.path.join(os.fsencode(path), *place.names())), **_figures(found)}
            for place, found in footprint.measure(store, top, args.depth, total)
        ]
        if args.map:
            spans = [span._asdict() for span in footprint.block_map(store, top)]
            rows[0] |= {"block_size": store.block_size, "map": spans}
    return rows


def _figures(found: Footprint) -> dict[str, Any]:
    stored = found.stored_bytes
    return {
        "files": found.files,
        "logical_bytes": found.logical_bytes,
        "stored_bytes": stored,
        "ratio": round(found.logical_bytes / stored, 3) if stored else 0.0,
        "codecs": {name: vars(share) for name, share in found.codecs.items()},
    }


def _show(rows: list[dict[str, Any]]) -> None:
    table = [("files", "logical", "stored", "ratio", "codecs", "path")]
    for row in rows:
        logical, stored = row["logical_bytes"], row["stored_bytes"]
        shares = Counter({name: share["logical_bytes"] for name, share in row["codecs"].items()})
        mixture = ", ".join(f"{name} {part / shares.total():.0%}" for name, part in shares.most_common())
        table.append(
            (
                f"{row['files']:,}",
                size(logical),
                size(stored),
                ratio(logical, stored),
                mixture or "-",
                row["path"],
            )
        )
    common.print_table(table, ">>>><<")
    for row in rows:
        if row.get("map"):
            _draw(row)


def _draw(row: dict[str, Any]) -> None:
    """Print a mark for each block. In a large file one stands for several, and shows their commonest codec."""
    cell = row["block_size"]
    while cell * _MAP_WIDTH * _MAP_LINES < row["logical_bytes"]:
        cell *= 2
    cells: list[Counter[str]] = [Counter() for _ in range(0, row["logical_bytes"], cell)]
    for span in row["map"]:
        start = span["offset"]
        for number in range(start // cell, (start + span["logical_bytes"] - 1) // cell + 1):
            cells[number][span["codec"]] += span["codec"] != "hole"  # so that any data shows
    names = ["lost" if "lost" in held else held.most_common(1)[0][0] for held in cells]
    marks = "".join(_MARKS.get(name, _OTHER_MARK) for name in names)
    legend = ", ".join(f"{_MARKS.get(name, _OTHER_MARK)} {name}" for name in dict.fromkeys(names))
    print(f"\n{row['path']}: a mark for each {size(cell)} ({legend})")
    lines = range(0, len(marks), _MAP_WIDTH)
    common.print_table([(size(first * cell), marks[first : first + _MAP_WIDTH]) for first in lines], "><")
