"""Copy what a folder holds into a store, with no FUSE, making the store if need be. The folder is only read.

Run it again to go on after a stop, or to bring in what has changed since."""

import argparse
import sys

from . import common, transfer

EXAMPLES = """  cfs import ~/work ~/work.cfs
  cfs import /var/log/2025 logs.cfs --codec ppm --block-size 1M"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "store", metavar="STORE", help="a store that is not mounted, or a place for a new one"
    )
    parser.add_argument("--codec", metavar="NAME", help="leave the store as `cfs recompress --codec` would")
    parser.add_argument("--block-size", metavar="SIZE", help="of a new store: 4K to 4M (default 128K)")
    common.add_config(parser, "the policy to keep in a new store")
    parser.add_argument(
        "--overwrite", action="store_true", help="copy every file, even over a newer one in the volume"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..store.store import stored_size
    from ..transfer import inward, source

    common.require_codec(args.codec)
    block_size = None if args.block_size is None else common.block_size(args.block_size)
    top = source.require_folder(args.folder)
    store = inward.prepare(top, args.store, block_size, args.config)
    report = inward.import_tree(
        top,
        store,
        common.progress_bar,
        source.logical_size(top) if sys.stderr.isatty() else None,
        codec=args.codec,
        block_size=block_size,
        overwrite=args.overwrite,
    )
    stored = stored_size(store)
    status = transfer.close(report, "imported", args.json, stored_bytes=stored)
    if not args.json:
        print(f"the store takes {common.size(stored)}")
    return status
