"""Unmount a folder, and return once everything is on disk and the store is free."""

import argparse

EXAMPLES = "  cfs umount ~/work"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("point", metavar="DIR")


def run(args: argparse.Namespace) -> None:
    from .. import mounts
    from ..fuse.unmount import unmount

    unmount(mounts.resolve(args.point))
