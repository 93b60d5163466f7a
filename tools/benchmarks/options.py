"""The command-line options that several suites share."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

from cfs.config.errors import BadValue
from cfs.config.units import MIB, parse_size


def size(text: str) -> int:
    try:
        value = parse_size(text)
    except BadValue as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if value < MIB:
        raise argparse.ArgumentTypeError(f"{text!r} is too small to measure; give 1M or more")
    return value


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def add_selection(parser: argparse.ArgumentParser, flag: str, names: Iterable[str], least: int = 1) -> None:
    """Add an option that takes some of `names`, and defaults to them all."""
    choices = list(names)
    parser.add_argument(
        flag,
        nargs="+" if least else "*",
        choices=choices,
        default=choices,
        metavar="NAME",
        help=f"any of {', '.join(choices)} (default: all)",
    )


def add_host(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scratch",
        type=Path,
        default="/var/tmp",
        metavar="DIR",
        help="the disk to use (default: %(default)s)",
    )
    parser.add_argument(
        "--keep-cache",
        action="store_true",
        help="before a cold read, evict only the benchmark's own files, not the machine's page cache",
    )
