"""The interim names that a conversion uses in the plain folder, and clearing up after one that was stopped."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable

from xxhash import xxh3_128_hexdigest

from ...store.model import ROOT
from ...volume import NAME_MAX, Volume
from ...volume.walk import Place
from .. import destination
from ..intake import Intake
from ..names import marked
from ..source import Entry
from .plain import PlainFolder

EARLIER = b".cfs-earlier"
"""Follows the name of an original that could not be put back, because a new file had taken its name."""


class Leftovers:
    def __init__(self, volume: Volume, plain: PlainFolder) -> None:
        self._volume = volume
        self._plain = plain
        # Only this store's conversion can have made a name with this in it.
        token = volume.store.keyed_hash(b"convert")[:6].hex().encode()
        self._aside = b".cfs-moved.%b." % token
        self._unfinished = b".cfs-moving.%b." % token

    def aside(self, name: bytes) -> bytes:
        """Return the name that an original has between the check of its copy and its removal."""
        return self._aside + xxh3_128_hexdigest(name).encode()

    def unfinished(self, ino: int) -> bytes:
        """Return the name of a file that is on its way out of the store."""
        return b"%b%d" % (self._unfinished, ino)

    def is_interim(self, name: bytes) -> bool:
        return name.startswith((self._aside, self._unfinished))

    def put_back(self, folder: Place, aside: bytes, name: bytes) -> None:
        try:
            self._plain.rename(folder, aside, name)
        except FileExistsError:
            descriptor = self._plain.folder(folder)
            free = marked(name, lambda other: bool(destination.look(descriptor, other)), suffix=EARLIER)
            self._plain.rename(folder, aside, free)

    def clear(self, provisional: int, pace: Callable[[], object]) -> None:
        """Undo the batch that was under way: originals get their names back, and their copies go."""
        names, intake = self._volume.names, Intake(self._volume)
        folders: list[int] = []

        def enter(entry: Entry) -> bool:
            is_top = not entry.place.parent
            found = (
                None
                if is_top or len(entry.place.name) > NAME_MAX
                else names.find(folders[-1], entry.place.name)
            )
            if not is_top and not (found and stat.S_ISDIR(found.mode)):
                return False
            folders.append(ino := found.ino if found else ROOT)
            self._clear_interim_names(entry, ino)
            for name in map(os.fsencode, os.listdir(entry.folder) if provisional else ()):
                copy = names.find(ino, name) if len(name) <= NAME_MAX else None
                if copy and copy.ctime == provisional and not stat.S_ISDIR(copy.mode):
                    intake.unlink(ino, name)
            return True

        for entry in self._plain.walk(lambda place, cause: None, enter):  # the move itself reports faults
            pace()
            if entry.leaving:
                folders.pop()
        self._plain.relock()
        self._volume.store.commit()

    def _clear_interim_names(self, entry: Entry, ino: int) -> None:
        found = list(filter(self.is_interim, map(os.fsencode, os.listdir(entry.folder))))
        originals = (
            {self.aside(name): name for name, _ in self._volume.names.list(ino).entries} if found else {}
        )
        for name in found:
            if name.startswith(self._unfinished):
                self._plain.unlink(entry.place, name)
            else:  # its copy may have been renamed or removed since, in a mount of the store
                self.put_back(
                    entry.place, name, originals.get(name, name.removeprefix(self._aside) + EARLIER)
                )
