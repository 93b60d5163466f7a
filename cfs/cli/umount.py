"""Unmount a folder, and return once everything is on disk and the store is free."""

import argparse

EXAMPLES = "  cfs umount ~/work"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("point", metavar="DIR")
    parser.add_argument(
        "-l",
        "--lazy",
        action="store_true",
        help="if DIR is busy or stuck, detach it now; the mount ends when its last file is closed",
    )
    parser.add_argument(
        "-f",
        "--force",
        action="store_true",
        help="if the mount doesn't answer, detach it and fail the calls that wait on it",
    )


def run(args: argparse.Namespace) -> None:
    from .. import mounts
    from ..fuse.unmount import unmount

    unmount(mounts.resolve_point(args.point), args.lazy, args.force)
