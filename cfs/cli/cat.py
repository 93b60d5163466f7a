"""Write files of a volume to the standard output, with no mount."""

import argparse
import contextlib
import io
import sys
from collections.abc import Generator
from typing import cast

from ..text import describe, printable
from . import common

EXAMPLES = """  cfs cat ~/work.cfs notes.txt
  cfs cat /srv/logs.cfs 2025/01.log 2025/02.log"""

_PIECE = 1 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_target(parser)
    parser.add_argument("paths", metavar="PATH", nargs="+", help="in the mount, or from TARGET")


def run(args: argparse.Namespace) -> int:
    from ..api import Filesystem
    from . import paths

    where, status = paths.locate(args.target), 0
    with Filesystem(where.store) as volume:

        def pieces(path: str) -> Generator[bytes, None, None]:
            """A fault of one file is reported here. One of the output ends the command."""
            nonlocal status
            try:
                with volume.open(paths.inner(where, path), "rb") as file:
                    while piece := cast(io.BufferedReader, file).read1(_PIECE):
                        yield piece
            except OSError as error:
                error.filename, status = None, 1
                print(f"cfs: {printable(path)}: {describe(error)}", file=sys.stderr)

        for path in args.paths:
            with contextlib.closing(pieces(path)) as read:
                sys.stdout.buffer.writelines(read)
    return status
