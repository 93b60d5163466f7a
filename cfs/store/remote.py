"""What a Store has in addition when it is in a bucket."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ..config import Config
from ..config.units import format_size
from ..errors import CfsError
from ..text import describe, printable, quoted
from .backend.bucket import lookup
from .backend.bucket.home import Home
from .backend.bucket.packs import Bucket, WritableBucket
from .journal import homes
from .model import Statistics

ROOM = 1 << 50
"""The free bytes that a bucket is said to have."""
_USUAL_PACK = 8 << 20  # small, so that uploads run side by side and start early
_MANY_PACKS = 1024  # from which they grow, since each moment's head names them all
_PACKS_IN_CACHE = 8  # at least, so that one can be written while others are uploaded


@dataclass(frozen=True)
class BucketStatus:
    """The field names are the keys under `bucket` in `cfs stats --json`."""

    url: str
    home: str
    unsent_bytes: int
    lag_seconds: float
    """The age of the oldest change that the bucket lacks."""
    retired_bytes: int
    """Of objects that wait for their grace period to end."""
    cache_bytes: int
    requests: dict[str, int]
    """By method, since the store was opened."""
    problem: str


def fitted(config: Config, bucket: Bucket) -> Config:
    """Return a policy whose packs and buffers suit the cache."""
    most = bucket.cache.capacity // _PACKS_IN_CACHE
    pack_size = max(_USUAL_PACK, sum(bucket.home.head().in_use().values()) // _MANY_PACKS)
    return replace(
        config,
        store=replace(config.store, pack_size=min(config.store.pack_size, most, pack_size)),
        cache=replace(config.cache, dirty=min(config.cache.dirty, most)),
    )


def beside_writer(path: Path, config: Config) -> Bucket:
    return Bucket(Home(path), lookup.client_of(path), config)


def status(bucket: Bucket) -> BucketStatus:
    home, requests = bucket.home, {"GET": 0, "PUT": 0, "LIST": 0, "DELETE": 0} | dict(bucket.client.requests)
    if isinstance(bucket, WritableBucket):
        outbox = bucket.outbox
        unsent, lag, retired = outbox.unsent_bytes(), outbox.lag(), outbox.session.retired_bytes
        problem = "another writer has taken over" if outbox.session.is_lost else outbox.problem()[1]
    else:
        unsent, lag = home.unsent_bytes_and_age()
        retired, problem = sum(one.size for one in home.head().retired.values()), ""
    url, place, used = bucket.client.address.url, os.fspath(home.cache.parent), bucket.cache.used()
    return BucketStatus(url, place, unsent, round(lag, 1), retired, used, requests, problem)


def in_bucket(found: Statistics, bucket: Bucket) -> Statistics:
    """Return statistics that count the bucket's bytes, and not the home's."""
    stored, copy = lookup.size_of(bucket.home), bucket.home.head().index
    space = found.space | {"index": copy.size if copy else 0, "parity": 0, "other": 0}
    space["parity"] = max(0, stored - sum(space.values()))
    metadata = sum(space[part] for part in ("headers", "journal", "checkpoints", "index"))
    return replace(
        found,
        stored_bytes=stored,
        ratio=round(found.logical_bytes / stored, 3) if stored else 0.0,
        space=space,
        metadata_bytes_per_file=round(metadata / max(1, found.files), 1),
    )


def finish(
    bucket: WritableBucket, send_all: Callable[[], None], before_unlock: Callable[[Callable[[], None]], None]
) -> None:
    """Send all as the store closes. If that fails, the error says where the changes are."""
    name = printable(bucket.home.path)

    def set_aside() -> None:
        if bucket.home.unsent():
            raise CfsError(f"another writer has taken over {name}; {homes.set_aside_unsent(bucket.home)}")

    try:
        send_all()
    except OSError as error:
        if bucket.outbox.session.is_lost:
            return before_unlock(set_aside)
        raise CfsError(
            f"{describe(error)}; {format_size(bucket.home.unsent_bytes_and_age()[0])} stay in "
            f"{os.fspath(bucket.home.path)}; to send them, mount it again or: cfs compact {quoted(bucket.home.path)}"
        ) from None
