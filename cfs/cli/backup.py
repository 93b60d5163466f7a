"""Make or update DEST, itself a store, as a copy of one moment of a volume, mounted or not.

Only what is new is copied, and it is read back. If this is cut short, DEST is whole: the old backup or the new."""

import argparse
import functools
import sys

from ..text import count, printable
from . import common

EXAMPLES = """  cfs backup ~/work /media/usb/work.cfs
  cfs backup ~/work.cfs /media/usb/work.cfs --check --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a mount point")
    parser.add_argument("destination", metavar="DEST", help="a new or empty folder, or an earlier backup")
    parser.add_argument(
        "--check",
        action="store_true",
        help="also read all that DEST has already, and copy again what is damaged",
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..transfer.backup import back_up

    bar = functools.partial(common.progress_bar, "copying")
    report = back_up(args.target, args.destination, bar, args.check)
    if args.json:
        common.print_json(vars(report))
    else:
        for line in (*report.mended, *report.problems):
            print(f"cfs: {line}", file=sys.stderr)
        print(
            f"copied {count(report.copied_packs, 'pack')} ({common.size(report.copied_bytes)}) and removed "
            f"{report.removed_packs:,}; {printable(args.destination)} has {report.packs:,} "
            f"({common.size(report.stored_bytes)})"
        )
    return int(bool(report.problems))
