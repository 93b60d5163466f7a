"""Telling what a folder is, and getting an index that matches its packs."""

from __future__ import annotations

import contextlib
import logging
import os
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import CfsError
from ...text import printable
from .. import index as index_package
from ..backend.folder import DRAFT, Folder, pack_name, set_aside
from ..blocks.packs import Packs, identity_of
from ..format.records import Identity
from ..index import Index, file
from ..index.audit import is_transient
from ..index.database import Access
from ..index.file import Condition
from .recovery import Recovery, catch_up, is_current

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opened:
    packs: Packs
    index: Index
    found: Condition
    """Of the store's own index, before anything was done about it."""
    recovery: Recovery


def is_store(path: Path) -> bool:
    try:
        return bool(Folder(path).numbers()) or (path / index_package.NAME).exists()
    except (FileNotFoundError, NotADirectoryError):
        return False


def is_vacant(path: Path) -> bool:
    """Say whether a store may be made here: nothing is there but what mkfs or a stopped `init` leaves."""
    if not path.exists():
        return True
    names = set(os.listdir(path)) - {"lost+found"}
    return names <= {"packs", "config.yaml"} and (
        not names or ("packs" in names and set(os.listdir(path / "packs")) <= {pack_name(DRAFT)})
    )


def require_store(path: Path) -> None:
    name = printable(path)
    if is_store(path):
        return
    if path.exists() and not path.is_dir():
        raise CfsError(f"{name} is not a store: it is not a folder")
    if is_vacant(path):
        raise CfsError(f"there is no store at {name}; to make one: cfs init {name}")
    raise CfsError(f"{name} holds files but is not a store; to copy them into one: cfs import {name} STORE")


def identify(disk: Folder) -> Identity | None:
    """Return the identity in the oldest and newest readable headers or, if they differ, in most."""

    def identities(numbers: Iterable[int]) -> Iterator[Identity]:
        for number in numbers:
            with contextlib.suppress(FileNotFoundError):  # compacted by a writer that we follow
                if found := identity_of(disk, number):
                    yield found

    numbers = disk.numbers()
    newest, oldest = next(identities(reversed(numbers)), None), next(identities(numbers), None)
    return oldest if oldest == newest else Counter(identities(numbers)).most_common(1)[0][0]


def follow(path: Path, disk: Folder) -> Opened:
    """Open the index that a running writer keeps."""
    index = Index(path / index_package.NAME, Access.FOLLOW)
    return Opened(Packs(disk, index.identity), index, Condition.UNCLOSED, Recovery())


def open_index(
    path: Path, disk: Folder, scratch: contextlib.ExitStack | None, rebuild: bool = False
) -> Opened:
    """Return an index that is up to date, rebuilding it if need be.

    With `scratch`, the store is not written: an index that needs changes is copied to a folder on that stack.
    """
    identity = identify(disk)
    own = path / index_package.NAME
    found = file.condition(own)

    def working_place() -> Path:
        if scratch is None:
            return own
        return Path(scratch.enter_context(tempfile.TemporaryDirectory(prefix="cfs-"))) / own.name

    if found in (Condition.CLOSED, Condition.UNCLOSED) and not rebuild:
        try:
            if scratch and found is Condition.CLOSED and (opened := _open_frozen(own, disk, identity)):
                return opened
            return _open_existing(own, working_place(), disk, identity, found)
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:  # SQLite quotes a damaged schema
            if is_transient(error):
                raise
            found = Condition.CORRUPT
    if not identity:
        raise CfsError(
            f"{printable(path)} has no readable pack and no usable index; restore it from a backup"
        )
    place = working_place()
    if scratch is None:
        if not rebuild:
            log.warning("the index is %s; rebuilding it from the packs", found.value)
        for part in file.parts(own):
            set_aside(path, part)
        file.remove(own)
    return _caught_up(Index.create(place, identity), disk, found, writable=scratch is None, unclosed=False)


def _open_frozen(own: Path, disk: Folder, identity: Identity | None) -> Opened | None:
    index = Index(own, Access.FROZEN)
    packs = Packs(disk, index.identity)
    listed = {pack.number for pack in index.layout.packs()}
    if identity == index.identity and is_current(index, packs) and listed == set(disk.numbers()):
        return Opened(packs, index, Condition.CLOSED, Recovery())
    index.db.close()
    return None


def _open_existing(
    own: Path, place: Path, disk: Folder, identity: Identity | None, found: Condition
) -> Opened:
    if place != own:
        file.copy(own, place.parent)
    if found is Condition.CLOSED:
        file.unstamp(place)
    index = Index(place, Access.WRITE)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(index.db.close)
        if found is Condition.UNCLOSED and index.audit.structure_faults():
            raise sqlite3.DatabaseError("its pages are damaged")
        if identity not in (None, index.identity) or not index.identity.volume:
            raise sqlite3.DatabaseError("it is another store's")
        on_failure.pop_all()
    return _caught_up(index, disk, found, writable=place == own, unclosed=found is Condition.UNCLOSED)


def _caught_up(index: Index, disk: Folder, found: Condition, writable: bool, unclosed: bool) -> Opened:
    try:
        packs = Packs(disk, index.identity)
        return Opened(packs, index, found, catch_up(index, packs, unclosed, writable))
    except BaseException:
        index.db.close()
        raise
