"""Recompress and scrub a volume whenever it is quiet and the machine is idle.

`cfs mount` starts one. Started on a mounted store, it ends with that mount. On an unmounted store it runs
until it is stopped, and lets go whenever another command wants the store."""

import argparse

from . import common

EXAMPLES = """  cfs daemon /srv/archive.cfs
  cfs daemon ~/work --config archive"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a mount point")
    common.add_config(parser, "the policy to work by")
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> None:
    import logging

    from ..control.target import locate
    from ..fuse.background import LOG_FORMAT
    from ..recompress import daemon

    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT, force=True)
    daemon.run(locate(args.target).store, args.config, args.supervised)
