"""Mount a store on a folder, and return once the folder can be used. A missing or empty STORE is made.

options for -o:
  ro                      write nothing; works on read-only media
  allow_other             let other users in, as far as the files' modes allow
  noatime, strictatime    record no reads, or every read (the default is relatime)
  allow_root              let only root in as well
  allow_suid, allow_dev   honour setuid bits and device nodes (root only; also suid, dev)
  noexec                  run no programs from the volume
  sync                    commit after every write
  remote_sync             for a store in a bucket: fsync waits until the bucket has the changes
  remount                 change the options of a running mount, such as ro and rw (root only)
  debug                   log every request
  log=FILE                where a background mount logs (default ~/.local/state/cfs/mount.log)
  config=F, driver=NAME, norecompress
                          as the flags below, for fstab"""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from ..errors import CfsError
from ..text import printable
from . import common

EXAMPLES = """  cfs mount ~/work.cfs ~/work
  cfs mount /media/dvd/store /mnt -o ro,allow_other
  cfs mount store mnt -f --config speed"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument("point", metavar="DIR")
    parser.add_argument("-f", "--foreground", action="store_true", help="stay, and log to the terminal")
    parser.add_argument("-o", dest="options", action="append", default=[], metavar="OPTS", help="see above")
    parser.add_argument(
        "--driver", choices=("auto", "kernel", "fusepy", "pyfuse3"), help="auto and pyfuse3 mean kernel"
    )
    common.add_config(parser, "the policy for this mount, which a new store also keeps")
    parser.add_argument("--no-recompress", action="store_true", help="start no daemon")
    parser.add_argument("--sloppy", action="store_true", help=argparse.SUPPRESS)  # for `mount -s`


def run(args: argparse.Namespace) -> None:
    import logging

    from .. import buckets, mounts
    from ..fuse import background, options, remount, session

    background.fill_closed_streams()
    chosen = options.parse(",".join(args.options), args.sloppy)
    chosen.driver = args.driver or chosen.driver
    chosen.config = args.config or chosen.config
    chosen.recompress &= not args.no_recompress
    buckets.require_local(args.point, "a mount point")
    store, point = mounts.resolve(args.store), mounts.resolve(args.point)
    if chosen.remount:
        return remount.remount(point, chosen)
    _check_places(store, point, chosen.read_only)
    if chosen.log:
        os.close(background.open_log(chosen.log))  # before a store is made, and with a private mode
    # The S3 client doesn't survive a fork, so only the mount's own process may ask the bucket.
    driver = None if buckets.address_of(store) else session.prepare(store, point, chosen)

    def serve(ready: Callable[[], None]) -> None:
        session.Session(store, point, chosen, driver or session.prepare(store, point, chosen)).run(ready)

    if args.foreground:
        logging.basicConfig(level=logging.INFO, format=background.LOG_FORMAT, filename=chosen.log, force=True)
        serve(background.notify_service_manager)
    elif warnings := background.detach(serve, chosen.log):
        print(warnings, file=sys.stderr)


def _check_places(store: Path, point: Path, read_only: bool) -> None:
    if not read_only and os.path.isdir(store) and os.statvfs(store).f_flag & os.ST_RDONLY:
        raise CfsError(f"{printable(store)} is on a read-only filesystem; to read it, mount it with -o ro")
    if file := next(filter(os.path.isfile, point.parents), None):
        raise CfsError(f"{printable(file)} is not a folder, so the mount point can't be made in it")
