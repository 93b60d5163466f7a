"""What the recompressor remembers. None of it is in the packs: losing it costs only repeated work."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

from ..model import BlockRef, FileBlock, Usage
from .database import Database
from .layout import BLOCK_COLUMNS

BUCKET_BITS = 6
"""The agenda has one row for 64 inodes: a row for each would be a tenth of a small file's metadata."""
_PAGE = 1024


class Hints:
    def __init__(self, database: Database) -> None:
        self._db = database

    def schedule(self, gains: Mapping[int, int], due: float) -> None:
        """Ask that some inodes be looked at by `due`, with the bytes that each is expected to save."""
        buckets: dict[int, int] = {}
        for ino, gain in gains.items():
            buckets[ino >> BUCKET_BITS] = buckets.get(ino >> BUCKET_BITS, 0) + gain
        self._db.run_each(
            "INSERT INTO agenda VALUES {} ON CONFLICT DO UPDATE "
            "SET due = min(due, excluded.due), gain = gain + excluded.gain",
            # A gain is never 0, so that `settle` can tell that a row has changed.
            ((bucket, due, max(1, gain)) for bucket, gain in buckets.items()),
        )

    def schedule_all(self, next_ino: int) -> None:
        with self._db.transaction():
            self.schedule(dict.fromkeys(range(0, next_ino, 1 << BUCKET_BITS), 1), 0)

    def due(self, now: float, most: int) -> list[tuple[int, int]]:
        """Return (bucket, gain) for those that are due, the largest gain first."""
        return self._db.rows(
            "SELECT bucket, gain FROM agenda WHERE due <= ? ORDER BY gain DESC LIMIT ?", now, most
        )

    def next_due(self) -> float | None:
        due: float | None = self._db.row("SELECT min(due) FROM agenda")[0]
        return due

    def settle(self, bucket: int, seen_gain: int, due: float | None, gain: int) -> None:
        """Say when a bucket next needs a look, unless it has changed since it was seen."""
        if due is None:
            self._db.run("DELETE FROM agenda WHERE bucket = ? AND gain = ?", bucket, seen_gain)
        else:
            sql = "UPDATE agenda SET due = ?, gain = ? WHERE bucket = ? AND gain = ?"
            self._db.run(sql, due, max(1, gain), bucket, seen_gain)

    def usage(self, ino: int) -> Usage | None:
        row = self._db.row("SELECT * FROM usage WHERE ino = ?", ino)
        return Usage._make(row) if row else None

    def add_usage(self, usages: Iterable[Usage], window: float) -> None:
        """Count reads, starting anew for a file whose first counted read is older than `window`."""
        fresh = f"excluded.last - since > {float(window)}"
        self._db.run_each(
            "INSERT INTO usage SELECT * FROM (VALUES {}) WHERE column1 IN (SELECT ino FROM inodes) "
            "ON CONFLICT DO UPDATE SET last = excluded.last, "
            f"reads = iif({fresh}, 0, reads) + excluded.reads, since = iif({fresh}, excluded.since, since)",
            # In whole seconds, which take half the room.
            ((ino, math.ceil(last), int(since), reads) for ino, last, since, reads in usages),
        )

    def cool(self, ino: int) -> None:
        self._db.run("UPDATE usage SET reads = 0 WHERE ino = ?", ino)

    def set_tried(self, key: int, tried: int) -> None:
        self._db.run("UPDATE blocks SET tried = ? WHERE key = ?", tried, key)

    def file_blocks(self, ino: int) -> Iterator[FileBlock]:
        """Yield a file's stored blocks in order. They are read by the page, so no snapshot is held."""
        sql = (
            f"SELECT number, tried, {BLOCK_COLUMNS} FROM extents JOIN blocks USING (key) "
            "WHERE ino = ? AND number >= ? ORDER BY number LIMIT ?"
        )
        first = 0
        while True:
            rows = self._db.rows(sql, ino, first, _PAGE)
            yield from (FileBlock(row[0], BlockRef._make(row[2:]), row[1]) for row in rows)
            if len(rows) < _PAGE:
                return
            first = rows[-1][0] + 1

    def sample(self, start: int, most: int) -> list[BlockRef]:
        """Return blocks in use from a point among the keys. Keys are random, so this is a fair sample."""
        sql = (
            f"SELECT {BLOCK_COLUMNS} FROM blocks WHERE key {{}} ? AND refs > 0 AND pack ORDER BY key LIMIT ?"
        )
        rows = self._db.rows(sql.format(">="), start, most)
        rows += self._db.rows(sql.format("<"), start, most - len(rows))
        return [BlockRef._make(row) for row in rows]
