"""Compares what `cfs estimate` foretells with the store that `cfs import` then makes."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from pathlib import Path

from . import BenchError, data, histories, host, options, report
from .data import MB

_CODECS = ("lzss", "lzss-max", "lzh", "ppm", "mix")
_DATA: dict[str, Callable[[], dict[str, bytes]]] = {
    "calgary": data.calgary,
    "silesia": data.silesia,
    "stdlib": data.stdlib,
    "include": lambda: data.tree(Path("/usr/include")),
    "programs": lambda: data.tree(Path("/usr/sbin")),
    "zoneinfo": lambda: data.tree(Path("/usr/share/zoneinfo")),
    "dumps": histories.dumps,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--data", _DATA)
    options.add_selection(parser, "--codecs", _CODECS)
    parser.add_argument(
        "--size", type=options.size, default="16M", help="use about this much of each data set (default: 16M)"
    )
    options.add_host(parser)


def run(args: argparse.Namespace) -> None:
    rows: list[list[object]] = []
    with host.prepared(args) as machine:
        for title in args.data:
            report.progress(title)
            try:
                files = data.thinned(_DATA[title](), args.size)
            except BenchError as error:
                report.note(f"No figures for {title}: {error}")
                continue
            with machine.folder() as folder:
                data.write_tree(files, folder / "tree")
                tiers = json.loads(host.cfs("estimate", folder / "tree", "--json"))["codecs"]
                errors = [tiers[codec]["stored_bytes"] / _stored(folder, codec) - 1 for codec in args.codecs]
            ranking = report.ratio(tiers["mix"]["stored_bytes"], tiers["ppm"]["stored_bytes"])
            size = sum(map(len, files.values())) / MB
            rows.append([title, size, *(f"{error:+.1%}" for error in errors), ranking])
    report.table(["data", "MB", *args.codecs, "estimated mix / ppm"], rows)


def _stored(folder: Path, codec: str) -> int:
    flags = [] if codec == "lzss" else ["--codec", codec]
    imported = json.loads(host.cfs("import", folder / "tree", folder / codec, "--json", *flags))
    return int(imported["stored_bytes"])
