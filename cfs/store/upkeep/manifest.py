"""Keeping the manifest in step with the packs."""

from __future__ import annotations

import secrets
from collections.abc import Set
from dataclasses import replace

from ...errors import is_full
from ..backend.folder import MANIFEST
from ..backend.interface import Backend
from ..blocks.log import Log
from ..format import manifest as manifests
from ..format.manifest import ListedPack, Manifest, Mark
from ..index import Index
from ..model import PackState
from .space import Space

_MOST_MARKS = 256


class ManifestKeeper:
    """It names only what the index knows, which is durable. A pack leaves it before it is deleted."""

    def __init__(self, disk: Backend, index: Index, log: Log, space: Space, found: Manifest | None) -> None:
        self._disk = disk
        self._index = index
        self._log = log
        self._space = space
        self._found = found
        self.current = found
        self._marked_at = found.seq if found else 0
        self._is_mark_due = True

    def take_over(self) -> None:
        """If the store is a copy, make it one that can be written: until then, new packs would be ignored."""
        if self.current and self.current.exact:
            for number in set(self._disk.numbers()) - self.current.packs.keys():
                self._disk.delete(number)
            self._disk.sync_names()
            self._write(replace(self.current, exact=False))

    def update(self, leaving: Set[int] = frozenset(), mark: bool = False) -> None:
        """Write a new manifest if a pack has been started, sealed or deleted.

        It gets a new `Mark` at a writer's first change, and after that only when asked.
        """
        self._is_mark_due |= mark
        new = self._describe(leaving)
        if not self.current or _digests(new) != _digests(self.current) or new.marks != self.current.marks:
            self._write(new)

    def close(self) -> None:
        new = self._describe(frozenset())
        if self._found and replace(new, exact=True) == self._found:
            new = self._found  # it was only read, so it is still a copy
        if new != self.current:
            self._write(new)

    def has_left(self, pack: PackState) -> bool:
        """Say whether compaction deleted a pack, and a full disk then kept the index from forgetting it."""
        is_listed = self.current and pack.number in self.current.packs
        return not (is_listed or pack.live or self._disk.exists(pack.number))

    def _describe(self, leaving: Set[int]) -> Manifest:
        before = self.current.packs if self.current else {}
        packs = {}
        for pack in self._index.layout.packs():
            old = before.get(pack.number)
            if pack.number not in leaving and not self.has_left(pack):
                # The index forgets the seal of a pack that is missing.
                has_lost_seal = old and old.digest and not pack.sealed
                packs[pack.number] = (
                    old if old and has_lost_seal else ListedPack(pack.number, pack.size, pack.digest)
                )
        seq, marks = self._index.seq, self.current.marks if self.current else ()
        if self._is_mark_due and seq > self._marked_at:
            marks = (*marks, Mark(seq, secrets.randbits(48)))[-_MOST_MARKS:]
        return Manifest(self._index.identity, seq, packs, marks=marks)

    def _write(self, manifest: Manifest) -> None:
        self._log.check()
        try:
            self._space.retry(lambda: self._disk.replace(MANIFEST, [manifests.encode(manifest)]))
        except OSError as error:
            raise error if is_full(error) else self._log.fail(error) from None
        if manifest.marks != (self.current.marks if self.current else ()):
            self._marked_at, self._is_mark_due = manifest.seq, False
        self.current = manifest


def _digests(manifest: Manifest) -> dict[int, int]:
    return {number: pack.digest for number, pack in manifest.packs.items()}
