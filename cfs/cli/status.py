"""Say whether a volume is all right, and give the command that deals with each problem.

With no TARGET, it covers every volume that is mounted. It looks for no new damage; `cfs fsck` does.

exit status: 0 all is well, 1 something needs attention"""

from __future__ import annotations

import argparse
import time
from typing import TYPE_CHECKING

from ..text import count
from . import common

if TYPE_CHECKING:
    from .health.examination import Health

EXAMPLES = """  cfs status
  cfs status ~/work --json"""

_FILES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", metavar="TARGET", nargs="?", help="a store, mounted or not, or a mount point"
    )
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .. import mounts
    from .health import probes
    from .health.examination import examine

    if args.target:
        volumes = [probes.find(args.target)]
    else:  # a bind mount is the same volume
        volumes = [
            (mount.store, mount) for mount in {m.device: m for m in reversed(mounts.mounts())}.values()
        ]
    states = iter(probes.states_of([mount for _, mount in volumes if mount]))
    with common.progress_bar("looking"):
        found = [examine(store, mount, next(states) if mount else "unmounted") for store, mount in volumes]
    if args.json:
        reports = [vars(health) | {"ok": not health.problems} for health in found]
        common.print_json(reports[0] if args.target else reports)
    else:
        for position, health in enumerate(found):
            print("\n" * bool(position), end="")
            _show(health)
        if not found:
            print("no cfs volume is mounted; for a store that is not: cfs status STORE")
    return int(any(health.problems for health in found))


def _show(health: Health) -> None:
    print(f"{health.mount_point or health.store}: {'needs attention' if health.problems else 'all right'}")
    rows = [("store", health.store), ("state", health.state + ", read-only" * health.read_only)]
    if health.free_bytes is not None:
        rows += [
            ("room left", common.size(health.free_bytes)),
            ("last scrub", _ago(health.last_scrub)),
            ("last backup", _ago(health.last_backup)),
            ("last snapshot", _ago(health.last_snapshot)),
        ]
    if bucket := health.bucket:
        lag = f"{bucket['lag_seconds']:,.0f} s behind, with {common.size(bucket['unsent_bytes'])} to send"
        rows.append(("bucket", lag if bucket["lag_seconds"] or bucket["unsent_bytes"] else "up to date"))
    if daemon := health.daemon:
        pid = f" (pid {daemon['pid']})" if daemon["pid"] else ""
        rows.append(("daemon", ": ".join(filter(None, [daemon["state"], daemon["reason"]])) + pid))
    files = health.damaged_files or []
    rows += [("" if place else "damaged", path) for place, path in enumerate(files[:_FILES_SHOWN])]
    if len(files) > _FILES_SHOWN:
        rows.append(("", f"and {len(files) - _FILES_SHOWN:,} more (--json lists all)"))
    for fix in dict.fromkeys(problem["fix"] for problem in health.problems):
        messages = [problem["message"] for problem in health.problems if problem["fix"] == fix]
        rows += [*(("problem", message) for message in messages[:_FILES_SHOWN]), ("  run", fix)]
    common.print_table([("", *row) for row in rows], "<<<")


def _ago(moment: float | None) -> str:
    if moment is None:
        return "never"
    age = int(time.time() - moment)
    units = (("day", 86400), ("hour", 3600), ("minute", 60))
    span = next((f"{count(age // length, name)} ago" for name, length in units if age >= length), "just now")
    return f"{time.strftime('%Y-%m-%d %H:%M', time.localtime(moment))} ({span})"
