"""The command line: one module a command, each with `add_arguments` and `run`.

A command imports the rest of cfs only inside `run`, so that `--help` and mistakes are answered at once.
"""

from __future__ import annotations

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..errors import CfsError
from ..text import describe

COMMANDS = {
    "mount": "mount a store on a folder, making the store if need be",
    "umount": "unmount, returning once all is on disk",
    "init": "make an empty store",
    "import": "copy a folder into a store, with no mount",
    "export": "copy a store's files out, even past damage",
    "convert": "turn a folder into a mounted volume where it stands, or back",
    "backup": "make or update a copy of a store, mounted or not",
    "estimate": "say what a folder would take in a store",
    "du": "show what files and folders take",
    "stats": "show what a volume holds and what it takes",
    "recompress": "shrink a volume now",
    "daemon": "shrink a volume whenever the machine is idle",
    "snapshot": "make, list, compare, restore and delete snapshots",
    "fsck": "check a store, and mend it",
    "codecs": "list the codecs",
    "completion": "print a script for shell completion",
}

_EXAMPLES = """examples:
  cfs estimate ~/old              see what a folder would shrink to
  cfs import ~/old ~/work.cfs     copy it into a store
  cfs mount ~/work.cfs ~/work     use ~/work like any folder
  cfs stats ~/work                see what it saves
  cfs umount ~/work

`cfs COMMAND --help` says more."""

_INTERRUPTED = 128 + signal.SIGINT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        self.exit(self.get_default("usage_status") or 2, f"{self.prog}: {message}\n")


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="cfs",
        description="A transparent compressed filesystem.",
        epilog=_EXAMPLES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"cfs {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f".{name.replace('import', 'import_')}", __package__)
        # No abbreviations: a script that used one would break when a later release adds a flag.
        command = commands.add_parser(
            name,
            help=summary,
            description=module.__doc__,
            epilog=f"examples:\n{module.EXAMPLES}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        command.set_defaults(run=module.run, failure_status=1, parser=command)
        module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    if len(words) == 4 and words[2] == "-o" and words[0] not in COMMANDS and os.path.isdir(words[0]):
        from .helpers import mount_fuse

        return mount_fuse(words[0], words[1], words[3])
    args, unknown = build_parser().parse_known_args(words)
    if unknown:
        # argparse stops filling a list of paths at the first flag.
        if not hasattr(args, "paths") or any(word.startswith("-") for word in unknown):
            args.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
        args.paths += unknown
    import gc
    import logging

    gc.set_threshold(50_000)  # commands make many tuples, and next to no cycles
    logging.basicConfig(level=logging.WARNING, format="cfs: %(message)s")
    try:
        status: int | None = args.run(args)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        print("cfs: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (CfsError, OSError) as error:
        print(f"cfs: {describe(error)}", file=sys.stderr)
    return int(args.failure_status)
