"""What a check finds."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field


class Fault(str, enum.Enum):
    """The values are those of `kind` in `cfs fsck --json`."""

    INDEX = "index"
    """It is missing, stale or corrupt, or disagrees with the packs."""
    COUNTS = "counts"
    TREE = "tree"
    METADATA = "metadata"
    """The journal or checkpoint has a gap."""
    PACK_MENDABLE = "pack-mendable"
    PACK_DAMAGED = "pack-damaged"
    PACK_MISSING = "pack-missing"
    DATA = "data"


@dataclass(frozen=True)
class Problem:
    kind: Fault
    message: str
    pack: int | None = None

    @property
    def subject(self) -> tuple[Fault, int | None]:
        return self.kind, self.pack


@dataclass(frozen=True)
class DamagedFile:
    ino: int
    paths: list[bytes]
    ranges: list[tuple[int, int]]
    """Byte offsets, each range's end being the first byte after it."""


@dataclass
class Report:
    problems: list[Problem] = field(default_factory=list)
    damaged: list[DamagedFile] = field(default_factory=list)
    lost_keys: set[int] = field(default_factory=set)
    index_unusable: bool = False
    """The index looked fit to open, but its tables are damaged."""
    packs: int = 0
    records: int = 0
    blocks: int = 0
    """Those in use that were found sound."""

    def add(self, kind: Fault, message: str, pack: int | None = None) -> None:
        self.problems.append(Problem(kind, message, pack))

    def has(self, *kinds: Fault) -> bool:
        return any(problem.kind in kinds for problem in self.problems)
