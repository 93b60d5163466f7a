"""The report that `import`, `export` and `convert` share."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from ..text import count, printable
from . import common

if TYPE_CHECKING:
    from ..transfer.report import Problem, Report

_INTERRUPTED = 130
_RANGES_SHOWN = 8


def close(report: Report, verb: str, as_json: bool, **more: object) -> int:
    """Print a report, with `more` keys if it is JSON, and return the exit status."""
    if as_json:
        common.print_json(vars(report) | more | {"problems": list(map(_as_json, report.problems))})
    else:
        for problem in report.problems:
            print(f"cfs: {_as_text(problem)}", file=sys.stderr)
        notes = [
            f"{verb} {count(report.files, 'file')} and {count(report.directories, 'folder')}"
            f" ({common.size(report.logical_bytes)})",
            report.unchanged and f"there already: {report.unchanged:,}",
            report.replaced and f"replaced: {report.replaced:,}",
            report.problems and f"problems: {len(report.problems):,}",
            report.interrupted and "interrupted: run it again to go on from here",
        ]
        print("; ".join(note for note in notes if isinstance(note, str)))
    return _INTERRUPTED if report.interrupted else int(bool(report.problems))


def _as_json(problem: Problem) -> dict[str, object]:
    return {
        "path": printable(problem.path),
        "cause": problem.cause,
        "ranges": problem.lost,
        "saved_as": problem.saved_as and printable(problem.saved_as),
    }


def _as_text(problem: Problem) -> str:
    line = f"{printable(problem.path)}: {problem.cause}"
    if problem.lost:
        line += "; lost bytes " + ", ".join(f"{a}-{b - 1}" for a, b in problem.lost[:_RANGES_SHOWN])
    if len(problem.lost) > _RANGES_SHOWN:
        line += f" and {count(len(problem.lost) - _RANGES_SHOWN, 'more range')} (--json lists all)"
    return line + (f"; the rest is in {printable(problem.saved_as)}" if problem.saved_as else "")
