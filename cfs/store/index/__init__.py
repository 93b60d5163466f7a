"""The index: SQLite tables that answer quickly what the packs could answer slowly. All SQL is in here."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from ..format.records import Identity
from ..model import POLICY_XATTR, Changes, Placements, Position
from .audit import Audit
from .database import Access, Database
from .hints import Hints
from .layout import Layout
from .tree import Tree

NAME = "index.db"


class Index:
    def __init__(self, path: Path, access: Access) -> None:
        self.db = Database(path, access)
        self.tree = Tree(self.db)
        self.layout = Layout(self.db)
        self.hints = Hints(self.db)
        self.audit = Audit(self.db)

    @classmethod
    def create(cls, path: Path, identity: Identity) -> Index:
        Database.create(path)
        index = cls(path, Access.WRITE)
        index.set_facts(volume=identity.volume, block_size=identity.block_size, scrubbed_at=time.time())
        return index

    def fact(self, name: str, otherwise: Any = 0) -> Any:
        row = self.db.row("SELECT value FROM facts WHERE name = ?", name)
        return row[0] if row else otherwise

    def set_facts(self, **facts: float | str | bytes) -> None:
        with self.db.transaction():
            self.db.run_each("REPLACE INTO facts VALUES {}", facts.items())

    @property
    def identity(self) -> Identity:
        return Identity(self.fact("volume"), self.fact("block_size"))

    @property
    def seq(self) -> int:
        """The number of the last journal entry that the tree holds."""
        return int(self.fact("seq"))

    @property
    def end(self) -> Position:
        """The place in the packs up to which every record is known."""
        return Position(self.fact("end_pack"), self.fact("end_offset"))

    def place(self, placements: Placements, keep_known: bool = False) -> None:
        with self.db.transaction():
            self.layout.apply(placements, keep_known)
            if placements.end:
                self.set_facts(end_pack=placements.end.pack, end_offset=placements.end.offset)

    def apply(self, seq: int, changes: Changes) -> None:
        with self.db.transaction():
            self.tree.apply(changes)
            self.set_facts(seq=seq, next_ino=max(changes.next_ino, self.fact("next_ino")))
            if any(POLICY_XATTR in held for held in changes.xattrs.values()):
                self.set_facts(policy_xattrs=1)
                self.replan()

    def replan(self) -> None:
        """Have the recompressor look at every file again."""
        self.hints.schedule_all(self.fact("next_ino"))
