"""What can be told of a store in a bucket without opening it. While it has a writer here, that needs no request."""

from __future__ import annotations

import contextlib
import os
import time
from pathlib import Path

from .... import buckets
from .... import config as configuration
from ....config import Config
from ....errors import CfsError, Unreachable
from ..folder import pack_name
from ..lock import writer_pids
from . import head as heads
from . import lease
from .client import Client, retry
from .head import Head
from .home import Home

_FRESH_FOR = 2.0  # seconds; one command asks the same several times
_LEFT_BY_A_START = {heads.NAME, heads.SPARE_NAME, heads.POLICY_NAME, lease.NAME, lease.PROBE_NAME}

_heads: dict[Path, tuple[float, Head]] = {}
_policies: dict[Path, float] = {}


def client_of(path: Path) -> Client:
    address = buckets.address_of(path)
    assert address
    return Client(address)


def holds_store(path: Path) -> bool:
    if buckets.is_unsent(path):
        return Home(path).packs.is_dir()
    return bool(_is_known_here(path) or _head(path).moment)


def is_vacant(path: Path) -> bool:
    """Packs with no manifest are somebody's data, unless a blank one shows that they are a stopped `init`'s."""
    if buckets.is_unsent(path) or holds_store(path):
        return False
    names = set(retry(client_of(path).sizes))
    return names <= _LEFT_BY_A_START | ({heads.FOLDER} if heads.NAME in names else set())


def fetch_policy(path: Path, client: Client | None = None) -> None:
    """Bring the home's copy of the policy up to date. In an outage, one that is there serves."""
    home = Home(path)
    if not client and (_is_known_here(path) or time.monotonic() < _policies.get(path, 0)):
        return
    place, asker = path / heads.POLICY_NAME, client or client_of(path)
    found = retry(lambda: asker.find(heads.POLICY_NAME))
    if not found:
        place.unlink(missing_ok=True)
        return
    if not (place.exists() and place.read_bytes() == found.data):
        home.make()
        home.write(heads.POLICY_NAME, found.data)
    _policies[path] = time.monotonic() + _FRESH_FOR


def policy_of(path: Path) -> Config:
    """For commands that need only the cache's size and the time limits, and must not fail on a faulty policy."""
    fetch_policy(path)
    try:
        return configuration.load(path / heads.POLICY_NAME)
    except (CfsError, OSError):
        return Config()


def stored_bytes(path: Path) -> int:
    """Return what the volume takes in the bucket, once all is sent and retired objects are deleted."""
    home = Home(path)
    if not _is_known_here(path):
        with contextlib.suppress(Unreachable):
            return sum(heads.fetch(client_of(path))[0].in_use().values())
    return size_of(home)


def size_of(home: Home) -> int:
    head, listed = home.head(), home.manifest()
    sizes = {number: item.size for number, item in head.packs.items() if not listed or number in listed.packs}
    for number in home.unsent():
        with contextlib.suppress(FileNotFoundError):
            sizes[number] = (home.packs / pack_name(number)).stat().st_size
    return sum(sizes.values()) + (head.index.size if head.index else 0)


def _is_known_here(path: Path) -> bool:
    home = Home(path)
    return bool(home.unsent() or (home.head().moment and set(writer_pids(path)) - {os.getpid()}))


def _head(path: Path) -> Head:
    until, head = _heads.get(path, (0.0, Head()))
    if time.monotonic() >= until or not head.moment:
        head = heads.fetch(client_of(path))[0]
        _heads[path] = time.monotonic() + _FRESH_FOR, head
    return head
