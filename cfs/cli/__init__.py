"""The command line: one module a command, each with `add_arguments` and `run`.

A command imports the rest of cfs only inside `run`, so that `--help` and mistakes are answered at once.
"""

from __future__ import annotations

import os
import sys

from .. import __version__
from ..errors import CfsError
from ..text import describe

TYPE_CHECKING = False  # as typing's: until `main` runs, Ctrl-C gives a traceback, so little is imported here
if TYPE_CHECKING:
    import argparse
    from collections.abc import Sequence
    from typing import NoReturn

COMMANDS = {
    "mount": "mount a store on a folder, making the store if need be",
    "umount": "unmount, returning once all is on disk",
    "status": "say whether a volume is all right, and what to do if not",
    "init": "make an empty store",
    "import": "copy a folder into a store, with no mount",
    "export": "copy a store's files out, even past damage",
    "convert": "turn a folder into a mounted volume where it stands, or back",
    "backup": "make or update a copy of a store, mounted or not",
    "estimate": "say what a folder would take in a store",
    "ls": "list a folder of a volume, with no mount",
    "cat": "print files of a volume, with no mount",
    "du": "show what files and folders take",
    "stats": "show what a volume holds and what it takes",
    "recompress": "shrink a volume now",
    "compact": "give back the room of deleted data now",
    "daemon": "shrink a volume whenever the machine is idle",
    "snapshot": "make, list, compare, restore and delete snapshots",
    "fsck": "check a store, and mend it",
    "codecs": "list the codecs",
    "completion": "print a script for shell completion",
    "man": "write the man pages",
}

_EXAMPLES = """examples:
  cfs estimate ~/old              see what a folder would shrink to
  cfs import ~/old ~/work.cfs     copy it into a store
  cfs mount ~/work.cfs ~/work     use ~/work like any folder
  cfs stats ~/work                see what it saves
  cfs status                      see that all is well
  cfs umount ~/work

`cfs COMMAND --help` says more."""

_INTERRUPTED, _BROKEN_PIPE = 130, 141
_OWN_SIGNALS = ("mount", "daemon")


def build_parser() -> argparse.ArgumentParser:
    import argparse
    import importlib

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            self.print_usage(sys.stderr)
            self.exit(self.get_default("usage_status") or 2, f"{self.prog}: {message}\n")

    layout = argparse.RawDescriptionHelpFormatter
    parser = Parser(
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
    try:
        if arguments is not None:
            return _dispatch(arguments, is_program=False)
        import signal

        try:
            return _dispatch(sys.argv[1:], is_program=True)
        finally:
            if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
                signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's own exit would show a traceback
    except (KeyboardInterrupt, RuntimeError) as error:
        # One that comes while a class is being made is wrapped in a RuntimeError.
        if not isinstance(error.__cause__ or error, KeyboardInterrupt) and isinstance(error, RuntimeError):
            raise
        print("cfs: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _dispatch(words: Sequence[str], is_program: bool) -> int:
    for stream in (sys.stdout, sys.stderr) if is_program else ():
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # the locale may be unable to show a name
    if len(words) == 4 and words[2] == "-o" and words[0] not in COMMANDS and os.path.isdir(words[0]):
        from .helpers import mount_fuse

        return mount_fuse(words[0], words[1], words[3])
    args, unknown = build_parser().parse_known_args(words)
    # argparse stops filling a list of paths, or an optional one, at the first flag.
    if unknown and getattr(args, "path", "") is None and not unknown[0].startswith("-"):
        args.path = unknown.pop(0)
    if unknown:
        if not hasattr(args, "paths") or any(word.startswith("-") for word in unknown):
            args.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
        args.paths = [*args.paths, *unknown]
    import gc
    import logging

    from . import progress, stopping

    if is_program and args.command not in _OWN_SIGNALS:
        stopping.answer_interrupts(holds_nothing=args.command == "estimate")
    gc.set_threshold(50_000)  # commands make many tuples, and next to no cycles
    logging.basicConfig(level=logging.WARNING, format="cfs: %(message)s")
    for handler in logging.getLogger().handlers:
        handler.addFilter(progress.clear_line)
    try:
        status: int | None = args.run(args)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (CfsError, OSError) as error:
        print(f"cfs: {describe(error)}", file=sys.stderr)
    return int(args.failure_status)
