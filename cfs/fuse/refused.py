"""Writes that the kernel had already accepted into its cache, and that we then had to refuse.

The kernel drops such data and reports that once, at the next fsync or close. That is too little twice over:
a program that writes until the disk is full reaches neither, and a second fsync would claim success.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass

from ..errors import refusal
from ..volume.data import MAX_FILE_SIZE


@dataclass
class _Loss:
    code: int
    ranges: list[tuple[int, int]]
    is_untold: bool = True


class RefusedWrites:
    def __init__(self) -> None:
        self._losses: dict[int, _Loss] = {}
        self._lock = threading.Lock()

    def add(self, ino: int, start: int, end: int, code: int) -> None:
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
        """Fail an fsync for as long as the file lacks what was refused."""
        with self._lock:
            if ino in self._losses:
                raise refusal(self._losses[ino].code)

    def tell_once(self, ino: int) -> None:
        """Fail one getattr after each refusal: write(2) refreshes a file's attributes first, and passes that on."""
        loss = self._losses.get(ino)
        if loss and loss.is_untold:
            loss.is_untold = False
            raise refusal(loss.code)
