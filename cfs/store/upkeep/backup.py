"""Updating a backup, which is a store whose manifest is exact: readers ignore the packs that it doesn't name.

New packs are copied and read back, then the manifest is replaced, and only then do old packs go. So the backup is
at every moment its old state or its new one.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from ... import buckets
from ...errors import CfsError, Damaged, is_full
from ...text import printable
from ..backend.folder import DRAFT, MANIFEST, Folder, make_folder, pack_name, sync_path
from ..backend.lock import Lock
from ..backend.ownership import give_to_owner, make_private
from ..blocks.headers import identify, read_manifest
from ..blocks.packs import Packs
from ..creation import CONFIG_NAME, is_store, is_vacant, require_short
from ..format import manifest as manifests
from ..format import seal
from ..format.manifest import ListedPack, Manifest, Mark
from ..index import NAME, file
from ..model import BlockRef, Moment
from .backup_index import NextIndex
from .bucket_backup import BackupBucket
from .moment import PackImage, Source

Bar = Callable[[int], contextlib.AbstractContextManager[Callable[[int], object]]]
"""Given the bytes to go through, gives a function to tell of those that are done."""

_PIECE = 4 << 20  # bytes that are read back at once
_ELSEWHERE = "back up to a new folder"


class PackGone(Exception):
    """The source's writer has compacted a pack of the moment. What was copied serves the next one too."""


@dataclass
class BackupReport:
    """The field names are keys of `cfs backup --json`."""

    packs: int = 0
    stored_bytes: int = 0
    copied_packs: int = 0
    copied_bytes: int = 0
    removed_packs: int = 0
    mended: list[str] = field(default_factory=list)
    """Damage, on either side, that the backup is free of."""
    problems: list[str] = field(default_factory=list)
    """Damage that the backup has from its source."""


class Backup:
    """It holds the lock of its store until it is closed."""

    def __init__(self, path: Path, parity: float, make_backend: Callable[[Path], Folder] = Folder) -> None:
        """`parity` is for packs that the source has not sealed."""
        self._path = path
        self._name = printable(path)
        self._parity = parity
        self.report = BackupReport()
        self._verified: dict[int, ListedPack] = {}
        self._missed: set[int] = set()
        self._unreadable: list[BlockRef] = []
        require_short(path)
        if path.exists() and not path.is_dir():
            raise CfsError(f"{self._name} is not a folder")
        if not (is_store(path) or is_vacant(path)):
            raise CfsError(f"{self._name} holds files but is not a backup; name a new or empty folder")
        path.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            self._lock = Lock(path, exclusive=True)
            stack.callback(self._lock.release)
            if not is_store(path):
                make_private(path)
                make_folder(path / "packs", path)
                for folder in (path, path.parent):
                    with contextlib.suppress(PermissionError):  # the parent need not be readable
                        sync_path(folder)
            disk = BackupBucket(path) if buckets.address_of(path) else make_backend(path)
            self._disk = stack.enter_context(contextlib.closing(disk))
            self.close = stack.pop_all().close

    def update(self, source: Source, bar: Bar, check: bool = False) -> None:
        """Become a copy of a moment, or raise and stay the same. `check` also reads the packs that are kept."""
        self._packs = Packs(self._disk, source.packs.identity)
        index = NextIndex(self._path, self._packs)
        self.report.problems.clear()
        try:
            self._old, marks = self._claim(source), source.marks()
            self._require_ancestor(source.moment, marks)
            # A killed update may have left its manifest, or a pack, under a name that is not durable yet.
            self._disk.sync_names()
            self._remove_all_but(self._old.packs.keys() | source.moment.packs.keys())
            packs = self._copy_packs(source, bar, check)
            new = Manifest(self._old.identity, max(source.moment.seq, self._old.seq), packs, exact=True)
            for loss in index.prepare(new, self._unreadable):
                self._note_damage(loss)
            self._switch(replace(new, seq=index.seq, marks=marks), index)
        except OSError as error:
            if not is_full(error):
                raise
            raise CfsError(
                f"the disk that holds {self._name} is full, so the backup is not up to date; "
                "free some room and run this again to go on from here"
            ) from None
        finally:
            index.discard()

    def keep_policy(self, text: bytes) -> None:
        place = self._path / CONFIG_NAME
        if place.exists() and place.read_bytes() == text:
            return
        draft = place.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with draft.open("xb") as stream:
            stream.write(text)
            stream.flush()
            give_to_owner(self._path, stream.fileno())
            os.fsync(stream.fileno())
        draft.replace(place)
        sync_path(self._path)

    def _claim(self, source: Source) -> Manifest:
        """Return the backup's manifest, writing its first if need be. Raise unless the source may replace it."""
        identity, moment = source.packs.identity, source.moment
        found, numbers = read_manifest(self._disk), self._disk.numbers()
        known = found or identify(self._disk, numbers)
        if known and known.identity != identity:
            raise CfsError(f"{self._name} holds another volume; {_ELSEWHERE}")
        is_taken_over = file.is_first_releases(self._path / NAME)
        if is_taken_over or not (found and found.exact):
            # A plain copy becomes a backup if the source has all that it has.
            held = {number: self._listed(number) for number in numbers}
            packs = {n: pack for n, pack in held.items() if pack and pack.digest == moment.packs.get(n)}
            if len(packs) < len(held):
                cause = "has been written to" if found else "has lost its manifest"
                raise CfsError(
                    f"{self._name} {cause}, or cfs backup did not make it: it holds packs that the source "
                    f"lacks; {_ELSEWHERE}"
                )
            if is_taken_over:
                file.remove(self._path / NAME)
                sync_path(self._path)
            found = Manifest(identity, found.seq if found else 0, packs, exact=True)
            self._write_manifest(found)
        return found

    def _require_ancestor(self, moment: Moment, marks: tuple[Mark, ...]) -> None:
        last = self._old.marks[-1] if self._old.marks else None
        has_forked = last and marks and last.seq > marks[0].seq and last not in marks
        if has_forked or (self._old.seq > moment.seq and not moment.lacks_changes):
            raise self._diverged()

    def _diverged(self) -> CfsError:
        return CfsError(
            f"{self._name} holds changes that the source lacks, as if the source were restored from an "
            f"earlier copy; restore from {self._name}, or {_ELSEWHERE}"
        )

    def _note_damage(self, what: str) -> None:
        """A first backup saves what it can. A later one would give up data that the source no longer has."""
        if self._old.packs:
            raise CfsError(
                f"the source is damaged ({what}), so {self._name} was left as it is; run cfs fsck --repair "
                f"on the source and restore or delete the files that it names, or {_ELSEWHERE}"
            )
        self.report.problems.append(what)

    def _copy_packs(self, source: Source, bar: Bar, check: bool) -> dict[int, ListedPack]:
        packs, sizes = {}, {}
        for number, digest in source.moment.packs.items():
            held = self._verified.get(number) or self._listed(number)
            if held and held.digest == digest:
                packs[number] = held
                if number in self._verified or (held == self._old.packs.get(number) and not check):
                    continue
            sizes[number] = 0
            with contextlib.suppress(FileNotFoundError):
                sizes[number] = source.packs.disk.size(number)
        with bar(sum(sizes.values())) as progress:
            for number in sorted(sizes, reverse=True):  # young packs are the first to be compacted
                if number in packs and self._is_sound(number):
                    self._verified[number] = packs[number]
                elif copied := self._copy(source, number):
                    packs[number] = copied
                progress(sizes[number])
        return packs

    def _listed(self, number: int) -> ListedPack | None:
        """Return what the end of one of the backup's packs says of it."""
        try:
            frames, size = self._packs.framing(number), self._disk.size(number)
        except FileNotFoundError:
            return None
        found = seal.find_at_end(frames, self._packs.reader(number), size)
        return ListedPack(number, found.size, found.digest) if found else None

    def _is_sound(self, number: int) -> bool:
        self._disk.evict(number)
        survey = self._packs.survey(number)
        if survey.restored() != survey.raw:
            return False
        self._note_unreadable(number, {place.offset for place in survey.places()})
        return True

    def _copy(self, source: Source, number: int) -> ListedPack | None:
        name, old = pack_name(number), self._old.packs.get(number)
        try:
            image = source.image(number, self._parity)
        except FileNotFoundError:
            if not source.is_at_rest and number not in self._missed:
                self._missed |= source.moment.packs.keys() - source.packs.disk.numbers() | {number}
                raise PackGone from None
            self._note_damage(f"{name} is missing")
            return None
        listed = ListedPack(number, image.size, image.digest)
        if not image.digest:
            self._note_damage(f"{name} is damaged beyond its parity")
        if old and old.digest != image.digest and not self._is_same_pack(old, image):
            raise self._diverged()
        if image.was_mended:
            self.report.mended.append(
                f"the source's {name} was read from parity; run cfs fsck --repair on it"
            )
        if not self._holds(number, image.data):
            if old and old == listed:
                self.report.mended.append(f"the backup's {name} was damaged or missing, and is whole again")
            self._disk.replace(number, [image.data])
            if not self._holds(number, image.data):
                raise CfsError(f"{name} reads back wrong from {self._name}: that disk can't be trusted")
            self.report.copied_packs += 1
            self.report.copied_bytes += len(image.data)
        self._note_unreadable(number, {place.offset for place in image.places})
        if image.digest:
            self._verified[number] = listed
        return listed

    def _is_same_pack(self, old: ListedPack, image: PackImage) -> bool:
        """Two seals of a pack that a crash left open may differ, and a damaged copy lacks some records."""
        if not self._disk.exists(old.number):
            return True
        held, places = set(self._packs.survey(old.number).places()), set(image.places)
        return held == places if old.digest else held <= places

    def _holds(self, number: int, data: bytes) -> bool:
        """Say whether the disk itself, and not its cache, has these bytes for a pack."""
        if not self._disk.exists(number) or self._disk.size(number) != len(data):
            return False
        self._disk.evict(number)
        read = self._packs.reader(number)
        return all(
            read(start, _PIECE) == data[start : start + _PIECE] for start in range(0, len(data), _PIECE)
        )

    def _note_unreadable(self, number: int, whole: set[int]) -> None:
        with contextlib.suppress(Damaged):
            if listing := self._packs.listing(number):
                refs = [place for place in listing.places if isinstance(place, BlockRef)]
                self._unreadable += [ref for ref in refs if ref.offset not in whole]

    def _switch(self, new: Manifest, index: NextIndex) -> None:
        # An index may be behind its packs, but never ahead. Nobody opens a backup that has none yet.
        if not self._old.packs:
            index.install()
        if new != self._old:
            self._write_manifest(new)
        index.install()
        self._remove_all_but(set(new.packs))
        self.report.packs = len(new.packs)
        self.report.stored_bytes = sum(map(self._disk.size, new.packs))

    def _write_manifest(self, manifest: Manifest) -> None:
        self._lock.check()
        self._disk.replace(MANIFEST, [manifests.encode(manifest)])

    def _remove_all_but(self, kept: set[int]) -> None:
        self._lock.check()
        self._disk.delete(DRAFT)
        for number in set(self._disk.numbers()) - kept:
            self._disk.delete(number)
            self._verified.pop(number, None)
            self.report.removed_packs += 1
        self._disk.sync_names()
