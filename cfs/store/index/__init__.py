"""The index: tables that answer quickly what the packs could answer slowly.

It is a cache. Whatever is read from it is checked, and on a mismatch it is rebuilt from the packs.
"""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ..format.records import Identity
from ..model import POLICY_XATTR, Changes, Facts, Placements
from . import database, file
from .database import Access, Connection
from .facts import FactSheet
from .forest import Forest
from .hints import Hints
from .history import History, Sweep
from .layout import Layout
from .live_tree import LiveTree, Totals, keys_in_old
from .table import Tables

NAME = "index.db"
_CARRIED_OVER = (
    "scrubbed_at",
    "was_scrubbed",
    "scrub_problems",
    "scrub_reached",
    "scrub_found",
    "backed_up_at",
)
_SMALL_INDEX = 64 << 20  # a larger one takes too long to vacuum for a small gain


class Index:
    def __init__(
        self, source: Path | Connection, access: Access, rebuild: Callable[[int], Path] | None = None
    ) -> None:
        """`rebuild` is given a journal entry's number, and returns the path of a new index as of that entry.

        It is called when damage is found. The number is 0 if even that could not be read.
        """
        self._last_seq = 0
        self.tables = Tables(source, access, rebuild and (lambda: self._carry_over(rebuild(self._last_seq))))
        self._facts = FactSheet(self.tables)
        self.layout = Layout(self.tables, self._facts)
        self.history = History(self.tables)
        self.tree = LiveTree(self.tables, self.layout, self.history)
        self.forest = Forest(self.layout, self.history, self._facts)
        self.hints = Hints(self.tables, self._facts, self.layout)
        self.write = self.tables.write
        self.set_facts = self._facts.update
        if rebuild:
            self._last_seq = self.seq

    @classmethod
    def create(cls, path: Path, identity: Identity) -> Index:
        database.create(path)
        index = cls(path, Access.WRITE)
        try:
            index.tables.initialize()
            index.set_facts(
                volume=identity.volume.hex(), block_size=identity.block_size, scrubbed_at=time.time()
            )
        except BaseException:
            index.close()
            raise
        return index

    @property
    def facts(self) -> Facts:
        return self._facts.get()

    @property
    def identity(self) -> Identity:
        return Identity(bytes.fromhex(self.facts.volume), self.facts.block_size)

    @property
    def seq(self) -> int:
        """The number of the last journal entry that the tree holds."""
        return self.facts.seq

    def apply(self, seq: int, changes: Changes, placements: Placements | None = None) -> None:
        """Take in some changes, and the records that were written with them."""

        def change() -> None:
            uses: Counter[int] = Counter()
            self.apply_to_tree(seq, changes, uses)
            self.layout.apply(placements or Placements(), uses)
            self._last_seq = seq

        self.write(change)

    def apply_to_tree(self, seq: int, changes: Changes, uses: Counter[int]) -> None:
        """Do the first half of `apply`, in a transaction. The caller owes the layout the counts in `uses`."""
        self._facts.add(**self.tree.apply(changes, uses)._asdict())
        self.hints.drop_usage(changes.gone)
        self.set_facts(seq=seq, next_ino=max(changes.next_ino, self.facts.next_ino))
        if numbers := [*changes.dropped_snapshots, *(snapshot.number for snapshot in changes.snapshots)]:
            self.set_facts(highest_snapshot=max(self.facts.highest_snapshot, *numbers))
            self._facts.add(unswept=len(changes.dropped_snapshots))
        if any(POLICY_XATTR in held for held in changes.xattrs.values()):
            self.set_facts(has_pins=True)
            self.hints.replan()

    def sweep(self, start: Sweep) -> Sweep | None:
        """Drop some of the old rows that no snapshot sees. Return where to go on, or None at the end."""

        def change() -> Sweep | None:
            uses: Counter[int] = Counter()
            following = self.history.sweep(start, lambda old: uses.subtract(keys_in_old(old)))
            self.layout.apply(Placements(), uses)
            return following

        return self.write(change)

    def sweep_all(self) -> None:
        """Do every step of `sweep`, in the caller's transaction."""
        place: Sweep | None = Sweep()
        while place:
            place = self.sweep(place)
        self.set_facts(unswept=0)

    def clear_tree(self, uses: Counter[int]) -> None:
        self.tree.clear(uses)
        self.set_facts(**Totals()._asdict())

    def copy(self) -> Index:
        """Return a private copy that no commit changes, for a long look. The caller closes it."""
        return Index(self.tables.copy(), Access.FROZEN)

    def sizes(self) -> tuple[int, int]:
        """Return the size of the index's file, and how much of that is free pages."""
        return self.tables.read(Connection.sizes)

    def trim_log(self) -> None:
        self.tables.manage(Connection.trim_log)

    def vacuum(self) -> None:
        self.tables.manage(Connection.vacuum)

    def close(self, for_good: bool = False) -> None:
        """`for_good` says that it knows all of the packs. It is then made small, and given its checksum."""
        try:
            if for_good:
                with contextlib.suppress(OSError):  # no room for the copy
                    self._vacuum_if_loose()
        finally:
            is_whole = self.tables.close()
        if for_good and is_whole:
            file.stamp(self.tables.path)

    def _carry_over(self, rebuilt: Path) -> Path:
        """Give a new index the facts that the packs don't hold. A dictionary's number may still be in caches."""
        if self.tables.access is Access.WRITE:
            old = self._facts.last_seen
            with contextlib.closing(Index(rebuilt, Access.WRITE)) as new:
                new.set_facts(
                    highest_dictionary=max(old.highest_dictionary, new.facts.highest_dictionary),
                    **{name: getattr(old, name) for name in _CARRIED_OVER},
                )
        return rebuilt

    def _vacuum_if_loose(self) -> None:
        size, free = self.sizes()
        is_loose = size > self.facts.vacuumed * 1.1 or free > size // 32
        if free > size // 4 or (size < _SMALL_INDEX and is_loose):
            self.vacuum()
            self.set_facts(vacuumed=self.sizes()[0])
