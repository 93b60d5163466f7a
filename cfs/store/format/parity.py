"""Reed-Solomon parity over equal shards, from ISA-L through PyECLib."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping
from typing import Any

_lock = threading.Lock()  # PyECLib does not promise that threads may share a driver


@functools.lru_cache(maxsize=32)
def _driver(data_shards: int, parity_shards: int) -> Any:
    from pyeclib.ec_iface import ECDriver  # slow to load, and most commands need no parity

    return ECDriver(k=data_shards, m=parity_shards, ec_type="isa_l_rs_cauchy")


def encode(data: bytes, data_shards: int, parity_shards: int) -> list[bytes]:
    """Return the parity of `data`, which is `data_shards` shards of whole sectors, end to end."""
    with _lock:
        fragments: list[bytes] = _driver(data_shards, parity_shards).encode(data)
    return [fragment[-(len(data) // data_shards) :] for fragment in fragments[data_shards:]]


def decode(shards: Mapping[int, bytes], data_shards: int, parity_shards: int) -> bytes:
    """Return all the data from any `data_shards` shards, given by position with parity last."""
    size = len(next(iter(shards.values())))
    with _lock:
        driver = _driver(data_shards, parity_shards)
        # The library wants its own header on each shard. It depends only on the geometry, so we don't store it.
        blanks = driver.encode(bytes(size * data_shards))
        data: bytes = driver.decode([blanks[place][:-size] + shard for place, shard in shards.items()])
    return data
