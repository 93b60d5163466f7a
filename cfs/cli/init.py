"""Make an empty store in a missing or empty folder. `cfs mount` does this too, with the default block size."""

import argparse

from . import common

EXAMPLES = """  cfs init ~/work.cfs
  cfs init /srv/logs.cfs --block-size 1M --config archive"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "--block-size",
        default="128K",
        metavar="SIZE",
        help="a power of two from 4K to 4M (default 128K): larger is denser, smaller is quicker at random I/O",
    )
    common.add_config(parser, "the policy to keep in the store")


def run(args: argparse.Namespace) -> None:
    from ..store.store import create

    create(args.store, common.block_size(args.block_size), args.config or "default")
