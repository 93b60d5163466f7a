"""The programs that mount(8), umount(8) and fsck(8) look for, with their flags and exit statuses."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from ..errors import CfsError
from . import build_parser, main
from .fsck import WRONG_USAGE

_MOUNT_USAGE, _MOUNT_FAILURE = 1, 32


def _parser(program: str, purpose: str, ignored: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=program, description=purpose, allow_abbrev=False)
    parser.add_argument(*(f"-{flag}" for flag in ignored), action="store_true", help="ignored")
    return parser


def _parse(
    parser: argparse.ArgumentParser, usage_status: int, arguments: Sequence[str] | None = None
) -> argparse.Namespace:
    try:
        return parser.parse_args(arguments)
    except SystemExit as stop:
        sys.exit(usage_status if stop.code else 0)


def _enter_namespace(name: str | None) -> None:
    if name:
        # First, since the other namespace may not hold our own code.
        from ..fuse import background, kernel, mounting, remount, session  # noqa: F401

        build_parser()
        mounting.enter_namespace(name)


def mount_fuse(store: str, point: str, options: str) -> int:
    """Where no mount.fuse.cfs is installed, mount(8) turns to mount.fuse, which runs `cfs STORE DIR -o OPTS`."""
    asked = [word for word in options.split(",") if word not in ("suid", "dev")]  # it adds these unasked
    return mount(["-o", ",".join(asked), "--", store, point])


def mount(arguments: Sequence[str] | None = None) -> int:
    parser = _parser("mount.cfs", "Mount a store for mount(8). `cfs mount --help` lists the options.", "nv")
    parser.add_argument("store", metavar="STORE")
    parser.add_argument("point", metavar="DIR")
    parser.add_argument("-o", dest="options", action="append", default=[], metavar="OPTS")
    parser.add_argument("-f", dest="fake", action="store_true", help="do everything but mount")
    parser.add_argument("-s", dest="sloppy", action="store_true", help="pass over unknown options")
    parser.add_argument("-t", metavar="TYPE", help="ignored")
    parser.add_argument(
        "-N", dest="namespace", metavar="NS", help="work in this mount namespace: a PID or a file"
    )
    args = _parse(parser, _MOUNT_USAGE, arguments)

    import subprocess

    from .. import buckets, mounts
    from ..fuse import options
    from ..store.store import require_store
    from ..text import describe

    try:
        _enter_namespace(args.namespace)
        # At boot, a missing store means a missing disk, and an empty volume in its place would hide that.
        if not options.parse(",".join(args.options), args.sloppy).remount:
            require_store(mounts.resolve(args.store))
    except (CfsError, OSError) as error:
        print(f"cfs: {describe(error)}", file=sys.stderr)
        return _MOUNT_FAILURE
    flags = [f"-o{text}" for text in args.options if text] + ["--sloppy"] * args.sloppy
    words = ["mount", *flags, "--", args.store, args.point]
    if args.fake:
        return 0
    # The S3 client doesn't survive the mount's fork once it has been used, so a bucket gets a new process.
    is_remote = buckets.address_of(mounts.resolve(args.store))
    failed = subprocess.call([sys.executable, "-m", "cfs", *words]) if is_remote else main(words)
    return _MOUNT_FAILURE if failed else 0


def umount() -> int:
    """Left to itself, umount(8) returns before the last commit, and a shutdown would go on."""
    parser = _parser("umount.fuse.cfs", "Unmount for umount(8), returning once all is on disk.", "nrv")
    parser.add_argument("point", metavar="DIR")
    parser.add_argument(
        "-l", dest="lazy", action="store_true", help="if it is busy or stuck, detach it and don't wait"
    )
    parser.add_argument("-f", dest="force", action="store_true", help="if it is stuck, cut it off")
    parser.add_argument("-t", metavar="TYPE", help="ignored")
    parser.add_argument(
        "-N", dest="namespace", metavar="NS", help="work in this mount namespace: a PID or a file"
    )
    args = _parse(parser, _MOUNT_USAGE)
    try:
        _enter_namespace(args.namespace)
    except CfsError as error:
        print(f"cfs: {error}", file=sys.stderr)
        return _MOUNT_FAILURE
    flags = ["--lazy"] * args.lazy + ["--force"] * args.force
    return _MOUNT_FAILURE if main(["umount", *flags, "--", args.point]) else 0


def fsck() -> int:
    parser = _parser("fsck.cfs", "Check a store for fsck(8). `cfs fsck --help` says more.", "vr")
    parser.add_argument("store", metavar="STORE")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("-a", "-p", dest="preen", action="store_true", help="check checksums only, and mend")
    mode.add_argument("-y", dest="yes", action="store_true", help="check everything, and mend")
    mode.add_argument("-n", action="store_true", help="check everything, and change nothing (the default)")
    parser.add_argument("-f", dest="full", action="store_true", help="check everything, even with -a or -p")
    args = _parse(parser, WRONG_USAGE)
    flags = ["--repair"] * (args.preen or args.yes) + ["--quick"] * (args.preen and not args.full)
    return main(["fsck", *flags, "--", args.store])
