"""Turn a folder into a mounted volume where it stands, even on a disk that is nearly full.

Files move into a store a batch at a time, and each is removed only once its copy is on the disk and has been
compared with it. After a stop of any kind, run the same command again. Stop the programs that use DIR first."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import CfsError
from ..text import count, printable, quoted
from . import common, transfer
from .common import size

if TYPE_CHECKING:
    from ..transfer.convert.places import Places
    from ..transfer.convert.plan import Plan
    from ..transfer.report import Report

EXAMPLES = """  cfs convert /srv/logs
  cfs convert --yes ~/old --store /mnt/spare/old.cfs
  cfs convert --back /srv/logs"""

_FORESEEN_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "--store", metavar="STORE", help="where the store is or goes: a folder (default DIR.cfs) or a bucket"
    )
    parser.add_argument(
        "--back", action="store_true", help="unmount, move the files back into DIR, and delete the store"
    )
    parser.add_argument("-y", "--yes", action="store_true", help="don't ask first")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from ..transfer.convert.places import find

    places = find(args.folder, args.store)
    os.chdir("/")  # it may be in the folder
    return (_convert_back if args.back else _convert)(places, args)


def _convert(places: Places, args: argparse.Namespace) -> int:
    from ..fuse import drivers
    from ..store.store import stored_size
    from ..transfer.convert import plan, record, rounds
    from ..transfer.convert.places import remove_signpost, require_fit_to_fill
    from ..transfer.convert.plain import PlainFolder
    from ..transfer.report import Report

    folder, store = map(printable, places)
    report = Report()
    if places.is_mounted:
        if (earlier := record.load(places.store)) and not earlier.is_finished:
            raise CfsError(
                f"the mount on {folder} may hide files that have not moved; first: "
                f"cfs umount {quoted(places.folder)}"
            )
    else:
        drivers.load("auto")  # find out now if nothing can be mounted
        require_fit_to_fill(places)
        with contextlib.closing(PlainFolder(places.folder)) as plain:
            with common.progress_bar("scanning", None) as progress:
                planned = plan.moving_in(plain, places.store, progress)
            # A stopped run leaves dead bytes in the store, which count as room too.
            _confirm(places, planned, args, may_lack_room=bool(record.load(places.store)))
            report = rounds.move_in(places, plain, planned, common.progress_bar)
    is_done, stored = not (report.problems or report.interrupted), stored_size(places.store)
    if is_done and not places.is_mounted:
        _mount(places)
        remove_signpost(places)
    fstab = _fstab_line(places) if is_done else None
    status = transfer.close(
        report, "moved", args.json, store=store, stored_bytes=stored, mounted=is_done, fstab=fstab
    )
    if is_done and not args.json:
        print(f"{folder} is now a cfs volume, and its store {store} takes {size(stored)}")
        print(f"to mount it at boot, add this line to /etc/fstab:\n{fstab}")
    elif not args.json:
        print(
            f"{folder} is not mounted, since that would hide the files left in it; the others are in {store}"
        )
        _show_ways_on(places, back=False)
    return status


def _convert_back(places: Places, args: argparse.Namespace) -> int:
    from ..config import Config
    from ..control.target import open_to_read
    from ..fuse.unmount import unmount
    from ..store.store import is_store
    from ..transfer.convert import plan, rounds
    from ..transfer.convert.places import finish_deleting, leave_signpost, require_own_record
    from ..transfer.convert.plain import PlainFolder
    from ..transfer.report import Report

    folder, store = map(printable, places)
    if finish_deleting(places):
        return _report_back(places, Report(), args.json)
    if not is_store(places.store):
        raise CfsError(f"{folder} is a plain folder, with no store at {store}; if it has one, give --store")
    require_own_record(places)
    with open_to_read(places.store, Config()) as opened, common.progress_bar("scanning", None) as progress:
        rounds.require_fit_to_empty(opened)
        planned = plan.moving_out(opened, _disk_under(places), progress)
    _confirm(places, planned, args, may_lack_room=False)
    if places.is_mounted:
        leave_signpost(places)
        unmount(places.folder)
    with contextlib.closing(PlainFolder(places.folder)) as plain:
        return _report_back(places, rounds.move_out(places, plain, planned, common.progress_bar), args.json)


def _disk_under(places: Places) -> Path:
    return places.folder.parent if places.is_mounted else places.folder


def _report_back(places: Places, report: Report, as_json: bool) -> int:
    status = transfer.close(
        report,
        "moved",
        as_json,
        store=printable(places.store),
        store_deleted=not (report.problems or report.interrupted or places.is_remote),
    )
    if status and not as_json:
        print(f"what has not moved is still in {printable(places.store)}")
        _show_ways_on(places, back=True)
    elif not as_json:
        print(
            f"{printable(places.folder)} is a plain folder again; if /etc/fstab has a line for it, remove that"
        )
        if places.is_remote:
            print(f"{printable(places.store)} is an empty store now, and you may delete its objects")
    return status


def _show_ways_on(places: Places, back: bool) -> None:
    print(f"to go on: {places.command(back)}\nto undo:  {places.command(not back)}")


def _confirm(places: Places, plan: Plan, args: argparse.Namespace, may_lack_room: bool) -> None:
    """Show the plan, and raise unless there is room and the user agrees."""
    origin, goal = map(printable, reversed(places) if args.back else places)
    later = f", and about {size(plan.bytes_when_idle)} once recompressed" if not args.back else ""
    lines = [
        f"{origin} holds {count(plan.files, 'file')} ({size(plan.logical_bytes)}) and takes {size(plan.bytes_before)}",
        f"in {goal} that will be about {size(plan.bytes_after)}{later}",
        f"the move needs {size(plan.room_needed)} of free room, and there is {size(plan.room_free)}",
    ]
    if plan.outside_links:
        lines.append(
            f"hard links from outside will no longer be shared with {count(plan.outside_links, 'file')}"
        )
    if problems := plan.foreseen.problems:
        lines.append(f"it can't finish while {count(len(problems), 'path')} must stay behind:")
        lines += [f"  {printable(problem.path)}: {problem.cause}" for problem in problems[:_FORESEEN_SHOWN]]
    if plan.files or problems:
        print("\n".join(lines), file=sys.stderr if args.json else sys.stdout, flush=True)
    if plan.room_needed > plan.room_free and not may_lack_room:
        other = "`cfs export` to another disk" if args.back else "give a --store on another disk"
        raise CfsError(
            f"there is not enough room, so nothing was changed; free {size(plan.room_needed - plan.room_free)} "
            f"more, or {other}"
        )
    if not args.yes:
        print(f"move the files to {goal}? [y/N] ", end="", file=sys.stderr, flush=True)
        answer = sys.stdin.readline() if sys.stdin else ""
        if not answer.endswith("\n") or not sys.stdin.isatty():
            print(file=sys.stderr)
        if answer.strip().lower() not in ("y", "yes"):
            raise CfsError("nothing was changed" + ("" if answer else "; --yes goes ahead without asking"))


def _mount(places: Places) -> None:
    import subprocess

    options = ["-o", "allow_other"] if os.geteuid() == 0 else []  # so that its users keep their access
    words = ["mount", os.fspath(places.store), os.fspath(places.folder), *options]
    # In a process of its own, which has none of this one's memory, and which `ps` shows as a mount.
    if subprocess.run(
        [sys.executable, "-m", "cfs", *words], cwd=Path(__file__).parents[2], check=False
    ).returncode:
        raise CfsError(
            f"all files are in {printable(places.store)}, but it could not be mounted; "
            f"to try again: {places.command(back=False)}; to undo: {places.command(back=True)}"
        )


def _fstab_line(places: Places) -> str:
    def escaped(path: Path | str) -> str:
        return "".join(chr(b) if 32 < b < 127 and b != ord("\\") else f"\\{b:03o}" for b in os.fsencode(path))

    # At boot it is root who mounts it, so its owner needs allow_other.
    source, wait = (printable(places.store), ",_netdev") if places.is_remote else (places.store, "")
    return f"{escaped(source)}  {escaped(places.folder)}  cfs  allow_other,nofail{wait}  0  0"
