"""Give back now the room of deleted and overwritten data. A mount does this by itself, but only once it is much."""

import argparse

from . import common

EXAMPLES = """  cfs compact ~/work
  cfs compact ~/work.cfs --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from ..control.target import locate
    from ..recompress import link
    from ..store.store import stored_size

    store = locate(args.target).store
    with common.progress_bar("compacting"):
        before = stored_size(store)
        with link.attach(store) as hold:
            hold.call("compact", effort="thorough")
        after = stored_size(store)
    if args.json:
        common.print_json({"stored_bytes_before": before, "stored_bytes": after})
    else:
        print(f"store: {common.size(before)} -> {common.size(after)}")
