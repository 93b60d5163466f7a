"""Pages of a shared mapping that the kernel wrote back, and that we had to refuse.

The kernel reports such an error at one close, whoever makes it, and at one fsync of each descriptor.
A second fsync would report success. So we keep the error for as long as the file lacks the data.
"""

from __future__ import annotations

import errno
import threading
from dataclasses import dataclass

from ..errors import refusal
from ..volume.data import MAX_FILE_SIZE


@dataclass
class _Loss:
    code: int
    ranges: list[tuple[int, int]]


class RefusedWrites:
    def __init__(self) -> None:
        self._losses: dict[int, _Loss] = {}
        self._lock = threading.Lock()

    def __contains__(self, ino: int) -> bool:
        return ino in self._losses

    def add(self, ino: int, start: int, end: int, error: Exception) -> None:
        code = getattr(error, "errno", None) or errno.EIO
        with self._lock:
            ranges = self._losses[ino].ranges if ino in self._losses else []
            if ranges and ranges[-1][0] <= start <= ranges[-1][1]:
                start, before = ranges.pop()
                end = max(end, before)
            self._losses[ino] = _Loss(code, [*ranges, (start, end)])

    def remove(self, ino: int, start: int = 0, end: int = MAX_FILE_SIZE) -> None:
        """Take note that a range no longer matters: it was written again or cut off, or its writers have gone."""
        if ino not in self._losses:
            return
        with self._lock:
            if loss := self._losses.pop(ino, None):
                halves = (((low, min(high, start)), (max(low, end), high)) for low, high in loss.ranges)
                loss.ranges = [(low, high) for both in halves for low, high in both if low < high]
                if loss.ranges:
                    self._losses[ino] = loss

    def check(self, ino: int) -> None:
        """Fail an fsync or a close for as long as the file lacks what was refused."""
        with self._lock:
            if ino in self._losses:
                raise refusal(self._losses[ino].code)
