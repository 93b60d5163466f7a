"""A snapshot is the whole volume at one moment. It costs only what changes afterwards.

In a mount, its files are under .snapshots/NAME in the top folder, which `ls` doesn't list."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from ..errors import CfsError
from ..text import printable
from . import common

EXAMPLES = """  cfs snapshot create ~/work before-upgrade
  cfs snapshot diff ~/work before-upgrade
  cp ~/work/.snapshots/before-upgrade/notes.txt ~/work
  cfs snapshot restore ~/work before-upgrade src/"""

_ACTIONS = {
    "create": "make a snapshot",
    "list": "list the snapshots, with what each alone holds",
    "delete": "delete a snapshot; its space comes back in the background",
    "diff": "list the paths that differ, reading no data",
    "restore": "put paths, or everything, back, after making a snapshot of what that replaces",
}
_MARKS = {"added": "+", "removed": "-", "changed": "M"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", dest="action", required=True)
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        action.set_defaults(parser=action)
        action.add_argument("target", metavar="TARGET", help="a store, mounted or not, or a mount point")
        if name == "create":
            action.add_argument("name", metavar="NAME", nargs="?", help="default: the date and time")
        elif name != "list":
            action.add_argument("name", metavar="NAME")
        if name == "diff":
            action.add_argument("other", metavar="NAME2", nargs="?", help="default: the volume as it is now")
        if name == "restore":
            action.add_argument(
                "paths", metavar="PATH", nargs="*", default=[], help="in the mount, or from the volume's root"
            )
        common.add_json(action)


def run(args: argparse.Namespace) -> None:
    from ..control.target import locate

    store, inner = locate(args.target)
    if args.action == "list":
        _list(store, args.json)
    elif args.action == "diff":
        _diff(store, args)
    else:
        _change(store, inner, args)


def _change(store: Path, inner: bytes, args: argparse.Namespace) -> None:
    from ..control.snapshots import request

    arguments = {"name": args.name}
    if args.action == "restore":
        # A folder of a mount stands for itself: `restore . NAME` must not undo the whole volume.
        arguments["paths"] = [_inner(store, inner, path) for path in args.paths] or [os.fsdecode(inner)]
    made = request(store, args.action, **arguments)
    name = printable(args.name or "")
    if args.json:
        reports = {
            "create": made,
            "delete": {"deleted": name},
            "restore": {"restored": name, "previous": made},
        }
        common.print_json(reports[args.action])
    elif made and args.action == "restore":
        print(f"restored from {name}; what that replaced is in the snapshot {made['name']}")
    elif made:
        print(made["name"])


def _inner(store: Path, inner: bytes, path: str) -> str:
    """Return a path from the volume's root. It need not exist, and a symlink at its end is not followed."""
    from .. import mounts

    folder, name = os.path.split(path.rstrip("/"))
    real = mounts.resolve(path) if name in ("", ".", "..") else mounts.resolve(folder or ".") / name
    mount = mounts.holding(real)
    if mount and mount.store == store:
        return os.fspath(real.relative_to(mount.point))
    found = os.path.normpath(os.path.join(os.fsdecode(inner), path.lstrip("/")))
    if not path or found.split("/")[0] == "..":
        raise CfsError(
            f"'{printable(path)}' is no path in the volume; give one in the mount, or from its root"
        )
    return found


def _list(path: Path, as_json: bool) -> None:
    from ..config import Config
    from ..control.snapshots import describe
    from ..control.target import open_to_read

    with open_to_read(path, Config()) as store:
        held = store.tree().held_bytes().by_one
        rows: list[dict[str, Any]] = [
            describe(one) | {"exclusive_bytes": held[one.number]} for one in store.tree().snapshots()
        ]
    if as_json:
        common.print_json(rows)
    elif rows:
        lines = [
            (
                row["name"],
                row["created"][:19].replace("T", " "),
                common.size(row["exclusive_bytes"]),
                "policy" if row["automatic"] else "hand",
            )
            for row in rows
        ]
        common.print_table([("name", "created", "holds alone", "made by"), *lines], "<<><")


def _diff(path: Path, args: argparse.Namespace) -> None:
    from ..config import Config
    from ..control.target import open_to_read
    from ..store.model import ROOT
    from ..volume.snapshots import named
    from ..volume.snapshots.compare import differences

    report: dict[str, list[str]] = {change: [] for change in _MARKS}
    with open_to_read(path, Config()) as store:
        old, new = (
            ROOT if name is None else named(store, os.fsencode(name)).root for name in (args.name, args.other)
        )
        for change, differing in differences(store, old, new):
            if args.json:
                report[change.value].append(printable(differing))
            else:
                print(_MARKS[change.value], printable(differing))
    if args.json:
        common.print_json(report)
