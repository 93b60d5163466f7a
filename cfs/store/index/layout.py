"""The index's map of the packs: where each block and note lies, and what is still live."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from ..format.records import PACK_HEADER_SIZE
from ..model import BlockRef, Kind, Note, PackState, Placements
from .database import Database

BLOCK_COLUMNS = ", ".join(f"blocks.{name}" for name in BlockRef._fields)


class Tally(NamedTuple):
    """The blocks in use that share a codec and a dictionary."""

    codec: int
    dictionary: int
    blocks: int
    size: int
    length: int


class Layout:
    def __init__(self, database: Database) -> None:
        self._db = database

    def block(self, key: int) -> BlockRef | None:
        row = self._db.row(f"SELECT {BLOCK_COLUMNS} FROM blocks WHERE key = ?", key)
        return BlockRef._make(row) if row else None

    def blocks(self, keys: list[int]) -> list[BlockRef]:
        """Return those of some blocks that are known."""
        sql = f"SELECT {BLOCK_COLUMNS} FROM json_each(?) AS wanted CROSS JOIN blocks ON blocks.key = wanted.value"
        return list(map(BlockRef._make, self._db.rows(sql, str(keys))))

    def live_block(self, key: int) -> BlockRef | None:
        row = self._db.row(f"SELECT {BLOCK_COLUMNS} FROM blocks WHERE key = ? AND refs > 0", key)
        return BlockRef._make(row) if row else None

    def live_blocks_outside(self, packs: Collection[int]) -> list[BlockRef]:
        """Return the blocks in use that lie in none of some packs. This reads every block's row."""
        sql = f"SELECT {BLOCK_COLUMNS} FROM blocks WHERE refs > 0 AND pack NOT IN (SELECT value FROM json_each(?))"
        return [BlockRef._make(row) for row in self._db.rows(sql, str(list(packs)))]

    def packs(self) -> list[PackState]:
        return [PackState._make(row) for row in self._db.rows("SELECT * FROM packs ORDER BY number")]

    def tallies(self) -> list[Tally]:
        return [Tally._make(row) for row in self._db.rows("SELECT * FROM tallies WHERE blocks > 0")]

    def notes(self, kind: Kind | None = None, number: int | None = None) -> list[Note]:
        if kind is None:
            rows = self._db.rows("SELECT * FROM notes")
        elif number is None:
            rows = self._db.rows("SELECT * FROM notes WHERE kind = ?", kind)
        else:
            rows = self._db.rows("SELECT * FROM notes WHERE kind = ? AND number = ?", kind, number)
        return [Note._make(row) for row in rows]

    def journal_after(self, seq: int) -> tuple[int, int]:
        """Return the count and total length of the journal entries after `seq`, one copy of each."""
        count, length = self._db.row(
            "SELECT count(*), total(length) FROM "
            "(SELECT DISTINCT number, length FROM notes WHERE kind = ? AND number > ?)",
            Kind.JOURNAL,
            seq,
        )
        return count, int(length)

    def note_bytes(self) -> dict[int, int]:
        """Return, by pack, the length of the notes that are still needed."""
        return dict(self._db.rows("SELECT pack, sum(length) FROM notes GROUP BY pack"))

    def apply(self, placements: Placements, keep_known: bool = False) -> None:
        """Learn of new records, inside a transaction. `keep_known` moves only blocks that are lost."""
        db = self._db
        db.run_each(
            "INSERT INTO packs (number, size, sealed) VALUES {} "
            "ON CONFLICT DO UPDATE SET size = excluded.size, sealed = excluded.sealed",
            (pack[:3] for pack in placements.packs.values()),
        )
        fields = ", ".join(f"{name} = excluded.{name}" for name in BlockRef._fields[1:])
        db.run_each(
            f"INSERT INTO blocks ({', '.join(BlockRef._fields)}) VALUES {{}} ON CONFLICT DO UPDATE SET {fields}"
            + (" WHERE NOT pack" if keep_known else ""),
            sorted(placements.blocks.values()),
        )
        db.run_each("REPLACE INTO notes VALUES {}", placements.notes)

    def drop_pack(self, number: int) -> None:
        """Forget a pack. Blocks in it that files still use become lost."""
        with self._db.transaction():
            self._db.run("DELETE FROM blocks WHERE pack IN (0, ?) AND refs = 0", number)
            if self._db.number("SELECT live FROM packs WHERE number = ?", number):
                self._db.run("UPDATE blocks SET pack = 0, offset = 0 WHERE pack = ?", number)
            self._db.run("DELETE FROM packs WHERE number = ?", number)
            self._drop_notes_in(number)

    def mark_vanished(self, number: int) -> None:
        """Stop counting on a pack's notes, and have it read from its start should it be put back."""
        self._drop_notes_in(number)
        self._db.run("UPDATE packs SET size = ?, sealed = 0 WHERE number = ?", PACK_HEADER_SIZE, number)

    def _drop_notes_in(self, pack: int) -> None:
        self._db.run("DELETE FROM notes WHERE pack = ?", pack)

    def drop_notes(self, notes: Collection[Note]) -> None:
        with self._db.transaction():
            for note in notes:
                self._db.run("DELETE FROM notes WHERE (kind, number, part, pack) = (?, ?, ?, ?)", *note[:4])

    def drop_notes_before(self, checkpoint: int) -> None:
        """Forget what a checkpoint makes needless."""
        with self._db.transaction():
            self._db.run("DELETE FROM notes WHERE kind = ? AND number <= ?", Kind.JOURNAL, checkpoint)
            self._db.run("DELETE FROM notes WHERE kind = ? AND number < ?", Kind.CHECKPOINT, checkpoint)

    def unused_blocks(self) -> list[BlockRef]:
        """Return the blocks that no file uses and that can be decoded, as they lie in the packs."""
        sql = (
            f"SELECT {BLOCK_COLUMNS} FROM blocks WHERE refs = 0 AND pack IN (SELECT number FROM packs) AND "
            "(NOT dictionary OR dictionary IN (SELECT number FROM notes WHERE kind = ?)) ORDER BY pack, offset"
        )
        return [BlockRef._make(row) for row in self._db.rows(sql, Kind.DICTIONARY)]

    def has_lost_blocks(self) -> bool:
        return bool(self._db.row("SELECT 1 FROM blocks WHERE pack = 0 AND refs > 0 LIMIT 1"))
