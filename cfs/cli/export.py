"""Copy what a store holds into a folder, with no FUSE, making the folder if need be. The store is only read.

It goes on past damage and lists it. What is left of a damaged file is saved as NAME.cfs-partial."""

import argparse
import sys

from ..text import count
from . import common, transfer

EXAMPLES = """  cfs export ~/work.cfs ~/work-plain
  cfs export ~/work.cfs /tmp/some src/main.c docs
  cfs export /media/old/work.cfs rescued --json > losses.json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store, mounted or not, or a folder in a mount")
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("paths", metavar="PATH", nargs="*", help="only these: in the mount, or from STORE")
    parser.add_argument("--overwrite", action="store_true", help="replace files that DIR already has")
    parser.add_argument(
        "--zero-lost",
        action="store_true",
        help="give a damaged file its own name, with zeros for what is lost",
    )
    parser.add_argument(
        "--snapshot", metavar="NAME", help="export that snapshot, not the volume as it is now"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..control.target import locate
    from ..transfer.outward import export_tree
    from .paths import inner

    report = export_tree(
        args.store,
        args.folder,
        common.progress_bar,
        overwrite=args.overwrite,
        zero_lost=args.zero_lost,
        snapshot=args.snapshot,
        paths=[inner(locate(args.store), path) for path in args.paths],
    )
    if report.owners_not_kept and not args.json:
        print(
            f"cfs: only root can set owners, so you now own {count(report.owners_not_kept, 'path')}",
            file=sys.stderr,
        )
    return transfer.close(report, "exported", args.json)
