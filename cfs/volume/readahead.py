"""Noticing sequential reads, and choosing the blocks to decode before they are asked for."""

from __future__ import annotations

from dataclasses import dataclass

_WINDOW = 8 << 20
_TRACKED_FILES = 64


@dataclass
class Run:
    """A run of reads, each of which began about where the last ended."""

    start: int
    end: int
    prefetched: int = 0
    """The first block that has not been started."""


class Readahead:
    def __init__(self, block_size: int, cache_size: int) -> None:
        self._block_size = block_size
        self._window = min(max(_WINDOW, 4 * block_size), cache_size // 4)
        self._runs: dict[int, Run] = {}

    def note(self, ino: int, offset: int, end: int, file_size: int) -> tuple[Run, range]:
        """Take note of a read, and return its run and the numbers of the blocks to start on."""
        run = self._runs.pop(ino, None)
        # The kernel sends several requests at once, so they may come a little out of order.
        slack = 2 * (end - offset)
        if run and abs(offset - run.end) <= slack:
            run.end = max(run.end, end)
            window = min(self._window, 4 * (run.end - run.start))
        else:
            run, window = Run(offset, end), 0
        self._runs[ino] = run
        if len(self._runs) > _TRACKED_FILES:
            del self._runs[next(iter(self._runs))]
        following = -(-run.end // self._block_size)
        first = max(run.prefetched, following)
        # Wait until half the window is used up, so that the blocks go out in batches.
        if (first - following) * self._block_size > window // 2:
            return run, range(0)
        return run, range(first, -(-min(run.end + window, file_size) // self._block_size))
