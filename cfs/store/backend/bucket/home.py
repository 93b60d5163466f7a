"""What one machine keeps of a store in a bucket.

head      the last head that is known to be in the bucket; the unsent packs build on it
intent    the name of the moment that was about to follow it
packs/    packs that no head names yet, and the manifest of the volume as this machine has it
cache/    what can be fetched again
"""

from __future__ import annotations

import contextlib
import os
import shutil
import time
from pathlib import Path

from .... import buckets
from ....errors import Damaged
from ...format import manifest as manifests
from ...format.manifest import Manifest
from ..folder import MANIFEST, Folder, make_folder, pack_name, sync_path
from ..ownership import give_to_owner
from . import head as heads
from .head import Head


class Home:
    """The methods that change it need the store's lock."""

    def __init__(self, path: Path, shares: Home | None = None) -> None:
        """A reader's own home `shares` the cache of the machine's."""
        self.path = path
        self.packs = path / "packs"
        self.cache: Path = (
            shares.cache if shares else path.with_name(path.name.partition(buckets.UNSENT)[0]) / "cache"
        )
        self._known: tuple[object, Head] = (None, Head())

    def make(self) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self.packs.exists():
            self.path.mkdir(mode=0o700, exist_ok=True)
            make_folder(self.packs, self.path)
            for folder in (self.path, *self.path.parents[:4]):  # an fsync must find its packs again
                with contextlib.suppress(PermissionError):
                    sync_path(folder)

    def head(self) -> Head:
        """Another process may have replaced it."""
        try:
            seen = os.stat(self.path / "head")
            version, known = (seen.st_ino, seen.st_mtime_ns, seen.st_size), self._known
            if version != known[0]:
                known = self._known = version, heads.decode((self.path / "head").read_bytes())
            return known[1]
        except (FileNotFoundError, Damaged):
            return Head()

    def manifest(self) -> Manifest | None:
        try:
            return manifests.decode((self.packs / pack_name(MANIFEST)).read_bytes())
        except (FileNotFoundError, Damaged):
            return None

    def unsent(self) -> list[int]:
        try:
            return Folder(self.path).numbers()
        except FileNotFoundError:
            return []

    def unsent_bytes_and_age(self) -> tuple[int, float]:
        size, oldest = 0, time.time()
        for number in self.unsent():
            with contextlib.suppress(FileNotFoundError):
                seen = (self.packs / pack_name(number)).stat()
                size, oldest = size + seen.st_size, min(oldest, seen.st_mtime)
        return size, time.time() - oldest if size else 0.0

    def builds_on(self, head: Head) -> bool:
        """Say whether nobody else has changed the volume since this machine last did, or looked."""
        return head.moment in (self.head().moment, self._text("intent") or None)

    def is_at(self, head: Head) -> bool:
        """Say whether the manifest here, and so the index, has just the packs of `head`."""
        own = self.manifest()
        return bool(own and head.listed and own.packs == head.listed.packs)

    def token(self) -> str:
        """Return a random name for this folder."""
        if not self._text("token"):
            self.write("token", heads.random_name().encode())
        return self._text("token")

    def record(self, head: Head) -> None:
        self.write("head", heads.encode(head))

    def intend(self, moment: str) -> None:
        self.write("intent", moment.encode())

    def move_to(self, head: Head) -> None:
        """Take a head for all that there is. No pack may be unsent."""
        with contextlib.closing(Folder(self.path)) as folder:
            if head.manifest:
                folder.replace(MANIFEST, [head.manifest])
            else:
                folder.delete(MANIFEST)
        self.record(head)
        self.intend("")

    def namesakes(self) -> list[Home]:
        """Return the homes of the same URL at other endpoints."""
        inner = Path(*self.path.parts[-2:])
        return [Home(one / inner) for one in self.path.parents[2].glob("s3+*") if one != self.path.parents[1]]

    def take_unsent(self, other: Home) -> None:
        """Become what another home was. Neither may have an index, nor this one an unsent pack."""
        self.record(other.head())
        self.intend(other._text("intent"))
        self.write("token", other.token().encode())
        shutil.rmtree(self.packs)
        other.packs.rename(self.packs)
        sync_path(self.path)
        other.make()

    def unsent_place(self) -> Path:
        return self.path.with_name(f"{self.path.name}{buckets.UNSENT}{time.strftime('%Y%m%d-%H%M%S')}")

    def set_aside(self, place: Path) -> None:
        """Move the unsent packs to a new folder, which can then be read as a store."""
        aside = Home(place)
        aside.record(self.head())
        aside.write(heads.POLICY_NAME, self._text(heads.POLICY_NAME).encode())
        sync_path(place.parent)
        self.packs.rename(aside.packs)
        sync_path(place)
        self.make()

    def write(self, name: str, data: bytes) -> None:
        """Replace a file, atomically and durably."""
        draft = self.path / f"{name}.{heads.random_name()}.tmp"
        try:
            with open(draft, "xb") as file:
                give_to_owner(self.path, file.fileno())
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)
        sync_path(self.path)

    def _text(self, name: str) -> str:
        try:
            return (self.path / name).read_text(encoding="utf-8", errors="replace")
        except FileNotFoundError:
            return ""
