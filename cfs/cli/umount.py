"""Unmount a folder, and return once everything is on disk and the store is free."""

import argparse

EXAMPLES = "  cfs umount ~/work"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("point", metavar="DIR")
    parser.add_argument(
        "-l",
        "--lazy",
        action="store_true",
        help="if DIR is busy, detach it now; the mount ends when its last file is closed",
    )


def run(args: argparse.Namespace) -> None:
    from .. import mounts
    from ..fuse.unmount import unmount

    unmount(mounts.resolve(args.point), args.lazy)
