"""Copy what a store holds into a folder, with no FUSE, making the folder if need be. The store is only read.

It goes on past damage and lists it. What is left of a damaged file is saved as NAME.cfs-partial."""

import argparse
import sys

from . import common, transfer

EXAMPLES = """  cfs export ~/work.cfs ~/work-plain
  cfs export /media/old/work.cfs rescued --json > losses.json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store, mounted or not, or a folder in a mount")
    parser.add_argument("folder", metavar="DIR")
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
    from ..transfer.outward import export_tree

    report = export_tree(
        args.store,
        args.folder,
        common.progress_bar,
        overwrite=args.overwrite,
        zero_lost=args.zero_lost,
        snapshot=args.snapshot,
    )
    if report.owners_not_kept and not args.json:
        count = report.owners_not_kept
        print(f"cfs: {count:,} files and folders are now yours: only root can set owners", file=sys.stderr)
    return transfer.close(report, "exported", args.json)
