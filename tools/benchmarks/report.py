"""Prints results as Markdown on stdout, ready for the docs, and progress on stderr."""

from __future__ import annotations

import os
import platform
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path


def heading(text: str, level: int = 2) -> None:
    note(f"{'#' * level} {text}")


def note(text: str) -> None:
    print(text, end="\n\n", flush=True)


def progress(text: str) -> None:
    print(f"... {text}", file=sys.stderr, flush=True)


def number(value: float) -> str:
    """Return three significant digits, or all the whole ones: 0.0421, 2.48, 37.5, 2,600."""
    if abs(value) >= 99.95 or value == 0:
        return f"{value:,.0f}"
    return f"{value:#.3g}"


def ratio(value: float, base: float) -> str:
    return f"{value / base:.2f}x" if base else "-"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, labels: int = 1) -> None:
    """Print a table whose first `labels` columns are text and whose others are figures."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (width - 1) + ("-" if i < labels else ":") for i, width in enumerate(widths)])
    for line in lines:
        cells = (
            text.ljust(widths[i]) if i < labels else text.rjust(widths[i]) for i, text in enumerate(line)
        )
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return number(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def machine() -> str:
    """Return the hardware and software that the figures depend on."""
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{memory:.0f} GiB, Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}."
    )
