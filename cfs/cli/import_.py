"""Copy what a folder holds into a store, with no FUSE, making the store if need be. The folder is only read.

Run it again to go on after a stop, or to bring in what has changed since."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..text import printable
from . import common, transfer

if TYPE_CHECKING:
    from ..transfer.selection import Selection

EXAMPLES = """  cfs import ~/work ~/work.cfs
  cfs import /var/log/2025 logs.cfs --codec ppm --block-size 1M
  cfs import ~/src ~/work --into src --exclude '*.o' --exclude build/"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "store", metavar="STORE", help="a store, a place for a new one, or a folder in a mount"
    )
    parser.add_argument("--codec", metavar="NAME", help="leave the store as `cfs recompress --codec` would")
    parser.add_argument("--block-size", metavar="SIZE", help="of a new store: 4K to 4M (default 128K)")
    common.add_config(parser, "the policy to keep in a new store")
    parser.add_argument(
        "--overwrite", action="store_true", help="copy every file, even over a newer one in the volume"
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out what matches, as .gitignore would",
    )
    parser.add_argument(
        "--into", default="", metavar="PATH", help="the folder of the volume to fill, made if need be"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="list what would be copied, and change nothing"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..store.store import DEFAULT_BLOCK_SIZE, create, is_store, stored_size
    from ..transfer import inward, source
    from ..transfer.selection import Selection
    from .paths import names_in

    common.require_codec(args.codec)
    block_size = None if args.block_size is None else common.block_size(args.block_size)
    top = source.require_folder(args.folder)
    goal = inward.find_goal(top, args.store, block_size, args.config)
    selection = Selection(top, args.exclude, goal.inner + names_in(args.into), args.overwrite)
    store, bars = goal.store, common.progress_bar
    if not all(glob.strip("./") for glob in args.exclude):
        args.parser.error("--exclude needs a name or a glob")
    if args.dry_run:
        return _preview(selection, store, args.json)
    if not is_store(store):
        create(store, block_size or DEFAULT_BLOCK_SIZE, args.config or "default")
    with bars("scanning"):
        total = selection.work() if sys.stderr.isatty() else None
    if goal.point:
        report = inward.import_through_mount(selection, goal, bars, total, args.codec)
    else:
        report = inward.import_tree(selection, store, bars, total, args.codec)
    stored = stored_size(store)
    status = transfer.close(report, "imported", args.json, stored_bytes=stored)
    if not args.json:
        print(f"the store takes {common.size(stored)}")
    return status


def _preview(selection: Selection, path: Path, as_json: bool) -> int:
    import contextlib

    from ..config import Config
    from ..control.target import open_to_read
    from ..store.store import is_store
    from ..transfer.preview import preview

    paths: list[str] = []
    with common.progress_bar("scanning"), contextlib.ExitStack() as stack:
        tree = stack.enter_context(open_to_read(path, Config())).tree() if is_store(path) else None
        report = preview(selection, tree, lambda place: paths.append(printable(place.path())))
    if paths and not as_json:
        print("\n".join(paths))
    return transfer.close(report, "would import", as_json, dry_run=True, paths=paths)
