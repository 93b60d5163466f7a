"""What a block is like: many features while bases are being chosen, and the first few, its sketch, for ever.

A feature is the hash of a window of 22 bytes. A block keeps those that hash lowest, so two blocks share about
as much of their features as of their content, wherever in them that lies.
"""

from __future__ import annotations

from typing import NamedTuple

from ... import codecs
from . import _sketch

SKETCH_WIDTH = 3
"""Bytes of a feature that a sketch keeps."""

_SMALLEST_BLOCK = 128  # a smaller one can't save what naming a base costs
_FEATURE_WIDTH = 4
_MOST_FEATURES = 512
_BYTES_A_FEATURE = 8
_SHORTEST_SKETCH, _LONGEST_SKETCH = 4, 20  # features
_BYTES_A_SKETCHED_FEATURE = 8 << 10
_DENSE_SHARE = 0.5  # about what a tier's codec leaves of compressible data's length in `lzss`


def feature_count(size: int) -> int:
    return min(_MOST_FEATURES, size // _BYTES_A_FEATURE) if size >= _SMALLEST_BLOCK else 0


def sketch_size(size: int) -> int:
    count = min(_LONGEST_SKETCH, _SHORTEST_SKETCH + size // _BYTES_A_SKETCHED_FEATURE)
    return SKETCH_WIDTH * min(count, feature_count(size))


class Sample(NamedTuple):
    features: bytes
    size: int
    weight: float
    """About how many bytes the block takes with no base."""

    @classmethod
    def of(cls, data: bytes, most: int = _MOST_FEATURES) -> Sample:
        size = len(data)
        payload = codecs.get("lzss").encode_within(data, size - 1) if data else None
        return cls(
            _sketch.features(data, min(most, feature_count(size))),
            size,
            len(payload) * _DENSE_SHARE if payload else size,
        )

    def sketch(self, times: int = 1) -> bytes:
        """Return what is stored of it, or so many `times` as much to search with."""
        count = sketch_size(self.size) // SKETCH_WIDTH
        kept = bytearray(self.features[: _FEATURE_WIDTH * count * times])
        del kept[SKETCH_WIDTH::_FEATURE_WIDTH]
        return bytes(kept)


def features_in(sketch: bytes) -> set[bytes]:
    return {sketch[at : at + SKETCH_WIDTH] for at in range(0, len(sketch), SKETCH_WIDTH)}
