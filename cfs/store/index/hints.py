"""What the recompressor remembers. None of it is in the packs: losing it costs only repeated work."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Iterable, Iterator, Mapping

from ..model import BUCKET_BITS, Usage
from . import schema
from .facts import FactSheet
from .layout import Layout
from .schema import BlockRow
from .table import Table, Tables

_MILLISECONDS = 1000


class Hints:
    """The agenda says when to look at which files. It has one row for each bucket, a run of inode numbers."""

    def __init__(self, tables: Tables, facts: FactSheet, layout: Layout) -> None:
        self._write = tables.write
        self._facts = facts
        self._layout = layout
        self._agenda: Table[tuple[int, int, int]] = tables.add(schema.AGENDA)
        self._usage: Table[Usage] = tables.add(schema.USAGE)

    def schedule(self, gains: Mapping[int, int]) -> None:
        """Ask that some inodes be looked at, with the bytes that each is expected to save."""
        buckets: dict[int, int] = {}
        for ino, gain in gains.items():
            buckets[ino >> BUCKET_BITS] = buckets.get(ino >> BUCKET_BITS, 0) + gain

        def change() -> None:
            for bucket, gain in sorted(buckets.items()):
                old = self._agenda.get(bucket)
                # The gain always grows, so that `settle` can tell that a row has changed.
                self._agenda.put((bucket, 0, (old[2] if old else 0) + max(1, gain)))

        self._write(change)

    def replan(self) -> None:
        """Have every file looked at again."""
        self.schedule(dict.fromkeys(range(0, self._facts.get().next_ino, 1 << BUCKET_BITS), 1))

    def due(self, now: float, most: int) -> list[tuple[int, int]]:
        """Return (bucket, gain) for those that are due, the largest gain first."""
        rows = ((bucket, gain) for bucket, due, gain in self._agenda.all() if due <= now * _MILLISECONDS)
        return heapq.nlargest(most, rows, key=lambda row: row[1])

    def next_due(self) -> float | None:
        return min((due / _MILLISECONDS for _, due, _ in self._agenda.all()), default=None)

    def settle(self, bucket: int, seen_gain: int, due: float | None, gain: int) -> None:
        """Say when a bucket next needs a look, unless it has changed since it was seen."""

        def change() -> None:
            row = self._agenda.get(bucket)
            if row and row[2] == seen_gain:
                self._agenda.remove(bucket)
                if due is not None:
                    self._agenda.put((bucket, math.ceil(due * _MILLISECONDS), max(1, gain)))

        self._write(change)

    def usage(self, ino: int) -> Usage | None:
        return self._usage.get(ino)

    def add_usage(self, usages: Iterable[Usage], window: float) -> None:
        """Count reads, in a transaction. A file whose first counted read is older than `window` starts anew."""
        for ino, last, since, reads in sorted(usages):
            old = self._usage.get(ino)
            if old and math.ceil(last) - old.since <= window:
                since, reads = old.since, old.reads + reads
            self._usage.put(Usage(ino, math.ceil(last), int(since), reads))  # a table holds whole numbers

    def drop_usage(self, inos: Collection[int]) -> None:
        for ino in sorted(inos):
            self._usage.remove(ino)

    def cool(self, ino: int) -> None:
        def change() -> None:
            if usage := self._usage.get(ino):
                self._usage.put(usage._replace(reads=0))

        if (usage := self.usage(ino)) and usage.reads:
            self._write(change)

    def set_all(self, hints: Iterable[tuple[int, int, bytes | None]]) -> None:
        """Set each (key, what was tried, sketch). A sketch of None stays as it is."""
        ordered = sorted(hints, key=lambda hint: hint[0])

        def change() -> None:
            for hint in ordered:
                self._layout.set_hints(*hint)
            self._facts.add(sketched=sum(bool(sketch) for _, _, sketch in ordered))

        self._write(change)

    def set_reviewed(self, keys: Collection[int]) -> None:
        self._write(lambda: self._layout.set_reviewed(keys))

    def row(self, key: int) -> BlockRow:
        """Return all that is known of a block. That of an unknown one is not live."""
        return self._layout.row_or_blank(key)

    def rows(self) -> Iterator[BlockRow]:
        """Yield the live blocks that are not lost. It reads the whole table."""
        return (row for row in self._layout.all_blocks() if row.is_live and row.pack)
