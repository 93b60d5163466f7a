"""What a pass is made of, and what it reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..store.model import FileBlock
from .policy import Step


class Job(NamedTuple):
    ino: int
    """0 where the block's file is not known."""
    block: FileBlock
    step: Step
    bases: tuple[int, ...] = ()
    """The keys of the blocks to code it against."""
    sketch: bytes | None = None
    """Set once it has been searched for bases."""

    @property
    def is_idle(self) -> bool:
        """Whether it was only for bases, and found none."""
        return self.step.needs_bases and not self.bases


@dataclass
class Estimate:
    """When the files of a plan next need a look, and what that may save."""

    due: float | None = None
    gain: int = 0


@dataclass
class Summary:
    """The field names are keys of `cfs recompress --json`."""

    blocks_tried: int = 0
    blocks_changed: int = 0
    blocks_damaged: int = 0
    blocks_overtaken: int = 0
    """Overwritten, deleted or re-encoded by another process while they were being encoded."""
    logical_bytes: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    dictionaries_trained: int = 0
