"""The ranges of files for which `fallocate` holds room on the disk."""

from __future__ import annotations

import bisect


class Allocations:
    """Every method needs the lock. They last only as long as the volume is open."""

    def __init__(self) -> None:
        self._bounds: dict[int, list[int]] = {}
        """By inode, the start and end of each range, in order."""
        self._totals: dict[int, int] = {}

    def total(self, ino: int) -> int:
        return self._totals.get(ino, 0)

    def within(self, ino: int, start: int, end: int) -> int:
        """Return how many bytes of a range have room held for them."""
        bounds = self._bounds.get(ino)
        if not bounds:
            return 0
        first, last = bisect.bisect_right(bounds, start), bisect.bisect_left(bounds, end)
        inside = [start] * (first % 2) + bounds[first:last] + [end] * (last % 2)
        return sum(inside[1::2]) - sum(inside[::2]) if start < end else 0

    def add(self, ino: int, start: int, end: int) -> int:
        """Hold a range, and return how many of its bytes were not held yet."""
        added = end - start - self.within(ino, start, end)
        self._mark(ino, start, end, is_held=True, change=added)
        return added

    def remove(self, ino: int, start: int, end: int) -> int:
        """Stop holding a range, and return how many of its bytes were held."""
        removed = self.within(ino, start, end)
        if removed:
            self._mark(ino, start, end, is_held=False, change=-removed)
        return removed

    def _mark(self, ino: int, start: int, end: int, is_held: bool, change: int) -> None:
        bounds = self._bounds.setdefault(ino, [])
        first, last = bisect.bisect_left(bounds, start), bisect.bisect_right(bounds, end)
        # An odd place lies inside a range, so a bound is needed only where the neighbour differs.
        bounds[first:last] = [start] * (first % 2 != is_held) + [end] * (last % 2 != is_held)
        self._totals[ino] = self.total(ino) + change
        if not bounds:
            del self._bounds[ino], self._totals[ino]
