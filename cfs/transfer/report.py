"""What an import or an export did, and what it could not do."""

from __future__ import annotations

import stat
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple

from ..volume.walk import Place

Bars = Callable[[str, int | None], AbstractContextManager[Callable[[int], object]]]
"""Given a phase's label and its work in bytes, if known, gives a function to tell of work that is done."""
NAME_WORK = 48 << 10
"""Copying a name takes about as long as this many bytes. Without it, small files make the time left far off."""


class Problem(NamedTuple):
    path: bytes
    cause: str
    lost: Sequence[tuple[int, int]] = ()
    """Of a damaged file: where each range that can't be read starts and ends."""
    saved_as: bytes | None = None


@dataclass
class Report:
    files: int = 0
    """Names of anything but a folder that were copied."""
    directories: int = 0
    logical_bytes: int = 0
    unchanged: int = 0
    """Names that were there already."""
    replaced: int = 0
    interrupted: bool = False
    problems: list[Problem] = field(default_factory=list)

    def copied(self, mode: int, size: int, replaced: bool) -> None:
        self.files += 1
        self.logical_bytes += size if stat.S_ISREG(mode) else 0
        self.replaced += replaced

    def fail(self, place: Place, cause: str) -> None:
        self.problems.append(Problem(place.path(), cause))


@dataclass
class ExportReport(Report):
    owners_not_kept: int = 0
