"""The part of a folder that an import takes, and where in the volume it goes."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config import globs
from ..volume.walk import Place
from . import source
from .report import NAME_WORK
from .source import Entry


@dataclass(frozen=True)
class Selection:
    top: Path
    excluded: Sequence[str] = ()
    """Globs, as the policy's rules have them, on paths from `top`."""
    into: Sequence[bytes] = ()
    """The names that lead from the volume's root to the folder that stands for `top`."""
    overwrite: bool = False

    def walk(
        self,
        fail: Callable[[Place, str], None] = lambda place, cause: None,
        enter: Callable[[Entry], bool] = lambda entry: True,
        left_out: Collection[tuple[int, int]] = (),
    ) -> Iterator[Entry]:
        """A folder is yielded, and what it holds, only if `enter` agrees."""
        for_folders = [glob for glob in self.excluded if glob.endswith("/")]

        def is_excluded(place: Place) -> bool:
            return any(globs.matches(glob, place.path()) for glob in self.excluded)

        walk = source.Walk(self.top, fail, left_out, is_excluded)
        for entry in walk:
            if entry.leaving or not stat.S_ISDIR(entry.status.st_mode):
                yield entry
            elif (
                entry.place.parent
                and any(globs.matches(glob, entry.place.path() + b"/") for glob in for_folders)
            ) or not enter(entry):
                walk.skip()
            else:
                yield entry

    def work(self) -> int:
        """Return what an import's progress adds up to."""
        return sum(NAME_WORK + size_of(entry.status) for entry in self.walk() if not entry.leaving)


def size_of(status: os.stat_result) -> int:
    return status.st_size if stat.S_ISREG(status.st_mode) else 0
