"""Unmount a folder, and return once everything is on disk, or in the bucket, and the store is free."""

import argparse
import contextlib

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
    from .. import buckets, mounts
    from ..fuse.unmount import unmount
    from . import uploading

    target = mounts.resolve_point(args.point)
    mount = mounts.at(target) or mounts.of(target)
    is_uploading = mount and buckets.address_of(mount.store) and not mount.read_only
    with uploading.progress(mount.store) if mount and is_uploading else contextlib.nullcontext():
        unmount(target, args.lazy, args.force)
