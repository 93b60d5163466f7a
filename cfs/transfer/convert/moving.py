"""What moving in and moving out have in common."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...errors import Damaged
from ...volume import Volume
from ...volume.walk import Place
from ..intake import Intake
from ..report import Report
from ..source import Unreadable
from .leftovers import Leftovers
from .plain import PlainFolder

BATCH_BYTES = 64 << 20
BATCH_FILES = 2000
SMALL_FILE = 256 << 10
"""Where one of this size finds no room, trying the others is a waste of time."""
NO_ROOM = "the disk has no room for its copy"


class Name(NamedTuple):
    place: Place
    parent: int
    """The volume's inode of the folder that holds it."""

    @property
    def folder(self) -> Place:
        assert self.place.parent
        return self.place.parent


class Mover:
    def __init__(
        self, volume: Volume, plain: PlainFolder, report: Report, progress: Callable[[int], object]
    ) -> None:
        """`progress` is told of each byte twice, as it is copied and as it is compared. It may raise."""
        self._volume = volume
        self._store = volume.store
        self._intake = Intake(volume)
        self._plain = plain
        self._leftovers = Leftovers(volume, plain)
        self._report = report
        self._progress = progress
        self.is_worth_repeating = False
        """Whether some files were left for want of room, which moving the others may have made."""

    def _leave(self, names: list[Name], cause: str) -> None:
        for name in names:
            self._report.fail(name.place, cause)

    @contextlib.contextmanager
    def _guard(self, names: list[Name]) -> Iterator[None]:
        """A fault of one file leaves that file where it is."""
        try:
            yield
        except Unreadable as error:
            self._leave(names, str(error))
        except Damaged as error:
            self._leave(names, f"the store's copy can't be read ({error.strerror})")
