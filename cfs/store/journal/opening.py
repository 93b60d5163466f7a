"""Getting an index that matches a store's packs, at opening and after damage."""

from __future__ import annotations

import contextlib
import logging
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import CfsError
from ...text import printable, quoted
from ..backend.bucket.packs import Bucket
from ..backend.folder import MANIFEST, Folder, set_aside
from ..backend.interface import Backend
from ..blocks.headers import identify, read_manifest
from ..blocks.packs import Packs
from ..format.manifest import Manifest
from ..format.records import FORMAT_VERSION
from ..index import NAME, Index, file
from ..index.database import Access, IndexDamaged
from ..index.file import Condition
from .following import WatchedIndex
from .recovery import Recovery, catch_up, is_current

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opened:
    packs: Packs
    index: Index
    manifest: Manifest | None
    version: int
    """Of the format, in the newest pack."""
    found: Condition
    """Of the store's own index, before anything was done about it."""
    was_outdated: bool = False
    """Whether that index was an earlier release's."""
    recovery: Recovery = field(default_factory=Recovery)


def follow(path: Path, disk: Backend, report_damage: Callable[[], object] | None) -> Opened:
    """Open the index that a running writer keeps. `report_damage` has the writer rebuild it."""

    def rebuild(_: int) -> Path:
        assert report_damage
        report_damage()
        return path / NAME

    index = Index(path / NAME, Access.FOLLOW, report_damage and rebuild)
    return Opened(Packs(disk, index.identity), index, read_manifest(disk), FORMAT_VERSION, Condition.UNCLOSED)


class Opening:
    """With `scratch`, the store is not written: an index that needs changes is copied to a folder on that stack.

    A view is a reader's own home for a bucket: its index is written, and its packs are not.
    """

    def __init__(
        self, path: Path, disk: Backend, scratch: contextlib.ExitStack | None, is_view: bool = False
    ) -> None:
        self._is_view = is_view
        self._writes_packs = not (scratch or is_view)
        self._path = path
        self._own = path / NAME
        self._disk = disk
        self._scratch = scratch
        manifest = read_manifest(disk)
        if manifest and manifest.exact and file.is_first_releases(self._own):
            manifest = None  # that release has written to this backup of one of its stores
            if not scratch:
                disk.delete(MANIFEST)
                disk.sync_names()
        self._manifest = manifest
        if manifest and manifest.exact and not manifest.packs:
            raise CfsError(f"{printable(path)} is a backup that was never finished; run cfs backup again")
        header = identify(
            disk, [n for n in disk.numbers() if not (manifest and manifest.exact) or n in manifest.packs]
        )
        self._identity = header.identity if header else None
        self._version = header.version if header else FORMAT_VERSION
        if manifest and self._identity not in (None, manifest.identity):
            self._manifest = None  # it is another store's

    def open(self, rebuild: bool = False) -> Opened:
        """Return an index that is up to date, rebuilding it if need be."""
        found = file.condition(self._own)
        is_sound = found in (Condition.CLOSED, Condition.UNCLOSED)
        is_outdated = is_sound and file.is_outdated(self._own)
        caught_up = None
        is_remote = isinstance(self._disk, Bucket)  # a machine that is new to a bucket has no index
        if is_sound and not (rebuild or is_outdated):
            try:
                caught_up = self._use_existing(found)
            except IndexDamaged:
                found = Condition.CORRUPT
        if not (caught_up or rebuild or is_outdated or self._scratch or (is_remote and not is_sound)):
            log.warning("the index is %s; rebuilding it from the packs", found.value)
        place, recovery = caught_up or self._make_new(keep_old=not is_outdated)
        kind = WatchedIndex if self._is_view else Index
        index = kind(place, Access.FROZEN if self._scratch else Access.WRITE, self._rebuild_while_open)
        if self._is_view or (is_remote and self._scratch and found is Condition.MISSING):
            found = Condition.UNCLOSED  # fsck has nothing to say of it
        packs = Packs(self._disk, index.identity)
        return Opened(packs, index, self._manifest, self._version, found, is_outdated, recovery)

    def _use_existing(self, found: Condition) -> tuple[Path, Recovery]:
        if self._scratch and found is Condition.CLOSED:
            with contextlib.closing(Index(self._own, Access.FROZEN)) as index:
                if is_current(index, self._packs_for(index), self._manifest):
                    return self._own, Recovery()
        place = self._scratch_place() if self._scratch else self._own
        if self._scratch:
            file.copy(self._own, place.parent)
        if found is Condition.CLOSED:
            file.unstamp(place)
        with contextlib.closing(Index(place, Access.WRITE)) as index:
            if found is Condition.UNCLOSED:
                index.tables.verify()
            return place, catch_up(index, self._packs_for(index), self._manifest, self._writes_packs)

    def _packs_for(self, index: Index) -> Packs:
        if self._identity not in (None, index.identity) or not index.identity.volume:
            raise IndexDamaged("it is another store's")
        self._identity = index.identity
        return Packs(self._disk, index.identity)

    def _make_new(self, keep_old: bool) -> tuple[Path, Recovery]:
        if not self._identity:
            name = printable(self._path)
            raise CfsError(f"{name} has no readable pack and no usable index; restore it from a backup")
        if self._scratch:
            place = self._scratch_place()
        else:
            place = self._own
            for part in file.parts(place) if keep_old else ():
                set_aside(self._path, part)
            file.remove(place)
        with contextlib.closing(Index.create(place, self._identity)) as index:
            packs = Packs(self._disk, self._identity)
            return place, catch_up(index, packs, self._manifest, self._writes_packs)

    def _rebuild_while_open(self, seq: int) -> Path:
        """Make an index beside the damaged one. Other threads may be appending to the packs meanwhile."""
        assert self._identity
        place = self._scratch_place() if self._scratch else self._own.with_suffix(".new")
        file.remove(place)
        with (
            contextlib.nullcontext(self._disk)
            if isinstance(self._disk, Bucket)
            else contextlib.closing(Folder(self._path)) as disk,
            contextlib.closing(Index.create(place, self._identity)) as index,
        ):
            recovery = catch_up(index, Packs(disk, self._identity), read_manifest(disk), False, until=seq)
            if not self._writes_packs:
                return place
            if index.facts.losses:
                raise IndexDamaged(
                    f"the packs lack some metadata too; unmount, and run: cfs fsck {quoted(self._path)}"
                )
            for pack in recovery.unsealed:  # the index is never ahead of the packs
                disk.sync(pack.state.number)
            disk.sync_names()
        return place

    def _scratch_place(self) -> Path:
        assert self._scratch
        return Path(self._scratch.enter_context(tempfile.TemporaryDirectory(prefix="cfs-"))) / NAME
