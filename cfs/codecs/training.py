"""Trains the dictionaries that prime the dense codecs."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from itertools import accumulate

from . import CodecError, _native

MAX_DICTIONARY = 1 << 20
MAX_SAMPLED = 32 << 20
"""Samples beyond this many bytes are thinned out, which bounds the time and memory of training."""
MAX_SAMPLE = 128 << 10
"""A longer sample counts as several, so that what recurs within one large block is seen to recur."""


def train(samples: Sequence[bytes], size: int, stop: bytes | bytearray = b"\0") -> bytes:
    """Return a dictionary of at most `size` bytes for blocks like `samples`, its most useful part last.

    It holds only what several samples share, so it may be shorter than `size`, or empty.
    The same samples in the same order give the same dictionary.
    Another thread may set the one byte of `stop`. Training then ends at once, with a dictionary of little use.
    """
    if not 0 <= size <= MAX_DICTIONARY:
        raise CodecError(f"a dictionary holds at most {MAX_DICTIONARY} bytes, not {size}")
    pieces = _thin_out(
        [
            memoryview(sample)[start : start + MAX_SAMPLE]
            for sample in samples
            for start in range(0, len(sample), MAX_SAMPLE)
        ]
    )
    ends = array("I", accumulate(map(len, pieces)))
    return _native.train(b"".join(pieces), ends.tobytes(), size, stop)


def _thin_out(pieces: list[memoryview]) -> list[memoryview]:
    """Return evenly spread pieces that come to about MAX_SAMPLED bytes, or all if they are fewer."""
    total = sum(map(len, pieces))
    kept: list[memoryview] = []
    credit = 0
    for piece in pieces:
        credit += len(piece) * MAX_SAMPLED
        if credit > 0:
            kept.append(piece)
            credit -= len(piece) * total
    return kept
