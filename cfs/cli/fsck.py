"""Check every checksum, decode every block against its hash, and compare the index with the packs.
It changes nothing without --repair, and is safe on a mounted store.

exit status: 0 clean, 1 mended, 4 errors left, 8 could not run, 16 wrong usage"""

from __future__ import annotations

import argparse
import functools
import sys
from typing import TYPE_CHECKING

from ..errors import StoreInUse
from ..text import count, printable, quoted
from . import common

if TYPE_CHECKING:
    from ..check.repair import Outcome
    from ..check.report import DamagedFile, Problem, Report

EXAMPLES = """  cfs fsck ~/work.cfs
  cfs fsck ~/work.cfs --repair
  cfs fsck ~/work --quick --json"""

CLEAN, MENDED, ERRORS_LEFT, COULD_NOT_RUN, WRONG_USAGE = 0, 1, 4, 8, 16
_STATES = {CLEAN: "clean", MENDED: "mended", ERRORS_LEFT: "damaged"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(failure_status=COULD_NOT_RUN, usage_status=WRONG_USAGE)
    parser.add_argument("store", metavar="STORE")
    parser.add_argument(
        "--repair", action="store_true", help="mend what can be mended; the store must be unmounted"
    )
    parser.add_argument("--quick", action="store_true", help="check the checksums but decode nothing")
    parser.add_argument(
        "--zero-lost",
        action="store_true",
        help="with --repair: make lost ranges read as zeros, not fail with EIO",
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .. import mounts
    from ..check.repair import Outcome, repair
    from ..check.verify import check
    from ..config import Config, ConfigError
    from ..control.target import locate
    from ..store.store import load_policy

    if args.zero_lost and not args.repair:
        args.parser.error("--zero-lost changes files, so it needs --repair")
    path = locate(args.store).store
    if args.repair and (mount := mounts.of(path)) and mounts.is_alive(mount):
        raise StoreInUse(
            f"{printable(path)} is mounted; to repair it, first: cfs umount {quoted(mount.point)}"
        )
    bar = functools.partial(common.progress_bar, "checking")
    with common.progress_bar("reading the index"):
        found = left = check(path, args.quick, bar)
    outcome = Outcome()
    if args.repair and found.problems:
        try:
            config = load_policy(path)[1]
        except ConfigError as error:
            config = Config()
            print(
                f"cfs: repairing by the default policy, since the store's is faulty: {error}", file=sys.stderr
            )
        with common.progress_bar("repairing"):
            outcome = repair(path, found, config, args.zero_lost)
        # Repair moves records but encodes none, so those that decoded before need only their checksums.
        left = check(path, quick=True, bar=bar, suspects=found.lost_keys)
    mended = [
        problem for problem in found.problems if problem.subject not in {p.subject for p in left.problems}
    ]
    status = ERRORS_LEFT if left.problems else MENDED if found.problems else CLEAN
    (_print_json if args.json else _show)(status, left, mended, outcome)
    if status == ERRORS_LEFT and not (args.json or args.repair):
        print(f"to mend what can be mended: {common.repair_command(path)}")
    return status


def _print_json(status: int, report: Report, mended: list[Problem], outcome: Outcome) -> None:
    def listed(problems: list[Problem]) -> list[dict[str, object]]:
        return [
            {"kind": problem.kind.value, "message": problem.message, "pack": problem.pack}
            for problem in problems
        ]

    def files(damaged: list[DamagedFile]) -> list[dict[str, object]]:
        return [
            {"path": printable(path), "inode": file.ino, "ranges": file.ranges}
            for file in damaged
            for path in file.paths
        ]

    common.print_json(
        {
            "state": _STATES[status],
            "exit_code": status,
            "checked": {"packs": report.packs, "records": report.records, "blocks": report.blocks},
            "problems": listed(report.problems),
            "mended": listed(mended),
            "notices": outcome.notices,
            "damaged_files": files(report.damaged),
            "zeroed_files": files(outcome.zeroed),
        }
    )


def _show(status: int, report: Report, mended: list[Problem], outcome: Outcome) -> None:
    for problem in mended:
        print(f"dealt with: {problem.message}")
    for notice in outcome.notices:
        print(f"note: {notice}")
    for problem in report.problems:
        print(f"error: {problem.message}")
    for title, files in (
        ("now with zeros", outcome.zeroed),
        ("to restore from a backup", report.damaged),
    ):
        if files:
            print(f"{title}:")
        for file in files:
            ranges = ", ".join(f"{start}-{end - 1}" for start, end in file.ranges)
            for path in file.paths:
                print(f"  {printable(path)}: bytes {ranges}")
    print(
        f"{_STATES[status]}: checked {count(report.packs, 'pack')}, {count(report.records, 'record')}, "
        f"{count(report.blocks, 'block')}"
    )
