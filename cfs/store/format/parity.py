"""Reed-Solomon parity over equal shards, by the Cauchy matrix of docs/format.md.

The arithmetic is that of GF(2^8), where adding and subtracting are both XOR.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

from ...codecs import Bytes
from . import _parity

_MOST_SHARDS = 256  # each needs a byte value of its own


def encode(data: Bytes, data_shards: int, parity_shards: int) -> list[bytes]:
    """Return the parity of `data`, which is `data_shards` shards of one size, end to end."""
    return _parity.multiply(b"".join(_cauchy(data_shards, parity_shards)), data_shards, data)


def decode(shards: Mapping[int, bytes], data_shards: int, parity_shards: int) -> bytes:
    """Return all the data from any `data_shards` shards, given by position with parity last."""
    known = tuple(sorted(shards)[:data_shards])
    if len(known) < data_shards:
        raise ValueError(f"{len(known)} shards are too few: it takes {data_shards}")
    if len({len(shards[place]) for place in known}) > 1:
        raise ValueError("the shards differ in size")
    matrix = _recovery_matrix(known, parity_shards)
    lost = iter(_parity.multiply(matrix, data_shards, b"".join(shards[place] for place in known)))
    return b"".join(shards[place] if place in shards else next(lost) for place in range(data_shards))


@functools.lru_cache(maxsize=32)
def _cauchy(data_shards: int, parity_shards: int) -> tuple[bytes, ...]:
    """Return the factors that make each parity shard from the data shards."""
    if data_shards < 1 or data_shards + parity_shards > _MOST_SHARDS:
        raise ValueError(f"there is no code of {data_shards} data shards and {parity_shards} parity shards")
    return tuple(
        bytes(_inverse(parity ^ place) for place in range(data_shards))
        for parity in range(data_shards, data_shards + parity_shards)
    )


@functools.lru_cache(maxsize=32)  # a run of bad sectors costs many stripes the same shards
def _recovery_matrix(known: tuple[int, ...], parity_shards: int) -> bytes:
    """Return the factors that make each lost data shard from the shards at the `known` places."""
    data_shards = len(known)
    lost = [place for place in range(data_shards) if place not in known]
    cauchy = _cauchy(data_shards, parity_shards)
    # Each parity shard gives an equation: its own bytes plus its sum of products are zero.
    equations = [
        bytes(
            cauchy[parity - data_shards][place] if place < data_shards else place == parity
            for place in (*lost, *known)
        )
        for parity in known
        if parity >= data_shards
    ]
    # Gauss-Jordan elimination. Every square part of a Cauchy matrix has an inverse, so no pivot is zero.
    for column in range(len(lost)):
        pivot = _times(equations[column], _inverse(equations[column][column]))
        equations = [_plus(equation, _times(pivot, equation[column])) for equation in equations]
        equations[column] = pivot
    return b"".join(equation[len(lost) :] for equation in equations)


def _inverse(value: int) -> int:
    return _parity.products(value).index(1)


def _times(row: bytes, factor: int) -> bytes:
    return row.translate(_parity.products(factor))


def _plus(row: bytes, other: bytes) -> bytes:
    return (int.from_bytes(row, "big") ^ int.from_bytes(other, "big")).to_bytes(len(row), "big")
