"""Finding the stored blocks that are like a new one. The index keeps the sketches; this is a table over them."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Sequence

from ...store.store import BlockRow, Hints, Store
from . import _sketch
from .sketches import SKETCH_WIDTH, Sample, features_in

_FEWEST_SLOTS, _MOST_SLOTS = 1 << 16, 1 << 24  # of four bytes
_SLOTS_A_BLOCK = 24  # room to spare: a sketch has 4 to 20 features
_MOST_BLOCKS = (1 << 24) - 1  # that a slot can name; one round of them later, the oldest give way
_CHECKED, _FOUND = 8, 3
_LEAST_SHARED = 2  # features; one may be chance


class Finder:
    """It takes 8 bytes a block and at most 64 MiB more: in a larger store, it files less of each sketch.

    It is filled at its first use, and again only when it is outgrown or another process has added sketches.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._table = array("I")
        self._keys = array("q")
        self._filed = 0
        self._room = 0
        """How many blocks it takes before it is made anew."""
        self._filed_bytes = 0
        self._sketched = -1

    def refresh(self) -> None:
        if self._sketched == self._store.facts().sketched and self._filed <= self._room:
            return
        self._sketched = self._store.facts().sketched
        self._room = 2 * sum(tally.blocks for tally in self._store.tallies())
        slots = max(_FEWEST_SLOTS, min(_MOST_SLOTS, self._room * _SLOTS_A_BLOCK // 2))
        self._filed_bytes = SKETCH_WIDTH * max(_LEAST_SHARED, 2 * slots // max(1, self._room))
        self._table = self._keys = array("q")  # free the old before taking the new
        self._table, self._filed = array("I", [0]) * slots, 0
        for row in self._store.hints().rows() if self._sketched else ():
            if row.sketch and not row.base:
                self._file(row.key, row.sketch)

    def learn(self, sketches: Sequence[tuple[int, bytes]]) -> None:
        """Take note of each (key, sketch) that this process has just given the index."""
        if self._table:
            self._sketched += len(sketches)
            for key, sketch in sketches:
                self._file(key, sketch)

    def like(self, sample: Sample, hints: Hints) -> list[BlockRow]:
        """Return the few blocks that could be bases and share most with a sample, the likeliest first."""
        if not self._filed:
            return []
        query = sample.sketch(times=4)
        numbers = Counter(_sketch.look_up(self._table, query)).most_common(_CHECKED)
        rows = [hints.row(self._keys[number - 1]) for number, _ in numbers]
        wanted = features_in(query) if rows else set()
        shared = [(len(wanted & features_in(row.sketch)), row) for row in rows if can_be_base(row)]
        # Among equals, one that is a base already comes first, so that families stay few.
        shared.sort(key=lambda pair: (-pair[0], -pair[1].dependants, pair[1].pack, pair[1].offset))
        return [row for count, row in shared[:_FOUND] if count >= _LEAST_SHARED]

    def _file(self, key: int, sketch: bytes) -> None:
        place = self._filed % _MOST_BLOCKS
        self._keys[place : place + 1] = array("q", [key])
        self._filed += 1
        _sketch.enter(self._table, sketch[: self._filed_bytes], place + 1)


def can_be_base(row: BlockRow) -> bool:
    return row.is_live and bool(row.pack) and not row.base
