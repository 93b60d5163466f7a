"""Arguments and output that several commands share."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..errors import CfsError
from ..text import quoted
from .progress import progress_bar as progress_bar


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def add_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a path in a mount")


def add_config(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--config", metavar="F", help=f"{purpose}: a YAML file, or default, speed or archive")


def require_codec(name: str | None) -> None:
    from .. import codecs

    try:
        if name is not None:
            codecs.spec_of(name)
    except codecs.CodecError as error:
        raise CfsError(str(error)) from None


def block_size(text: str) -> int:
    from ..config.units import parse_size
    from ..store.store import BLOCK_SIZES

    try:
        count = parse_size(text)
    except CfsError as error:
        raise CfsError(f"--block-size: {error}") from None
    if count not in BLOCK_SIZES:
        raise CfsError(f"--block-size: a block size is a power of two from 4K to 4M, not {count} bytes")
    return count


def command(*words: str | Path) -> str:
    """Return a cfs command as it can be pasted into a shell."""
    return " ".join(["cfs", *map(quoted, words)])


def repair_command(store: Path) -> str:
    from .. import mounts

    mount = mounts.of(store)
    return (f"{command('umount', mount.point)} && " if mount else "") + command("fsck", "--repair", store)


def print_json(report: object) -> None:
    import json

    print(json.dumps(report, indent=2))


def size(count: float) -> str:
    from ..config.units import format_size

    return format_size(count)


def ratio(logical: float, stored: float) -> str:
    return f"{logical / stored:.2f}x" if stored else "-"


def print_table(rows: Sequence[Sequence[object]], align: str) -> None:
    """Print columns, each aligned by its `<` or `>` in `align`."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
            ).rstrip()
        )
