"""From what a user names, a store or a path in a mount, to a store that can be read."""

from __future__ import annotations

import os
import threading
from pathlib import Path
from typing import NamedTuple

from .. import mounts
from ..config import Config
from ..errors import CfsError
from ..store.store import Mode, Store, StrPath, is_store, require_store
from .client import Client, ask
from .protocol import WriterGone

_REPLY_TIME = 2.0  # seconds


class Target(NamedTuple):
    store: Path
    inner: bytes = b""
    """A path from the volume's root."""


def locate(name: StrPath) -> Target:
    path = mounts.resolve(name)
    mount = mounts.holding(path)
    if mount and (path == mount.point or not is_store(path)):
        return Target(mount.store, b"" if path == mount.point else os.fsencode(path.relative_to(mount.point)))
    require_store(path)
    return Target(path)


def open_store(
    store: Path, mode: Mode = Mode.WRITE, config: Config | None = None, wait: bool = True
) -> Store:
    """Open a store, waiting for a holder that is willing to let go: a daemon, or a mount that is closing."""
    return Store(store, mode, config, wait=wait, is_leaving=lambda: is_leaving(store))


def open_to_read(store: Path, config: Config | None = None) -> Store:
    """Open a store without writing to it. If another process is writing it, see all that it has done so far."""
    try:
        ask(store, "commit")
    except WriterGone:
        return open_store(store, Mode.READ, config)
    return follow(store, config)


def follow(store: Path, config: Config | None = None) -> Store:
    """Open a store that another process is writing."""
    writer = _Writer(store)
    opened = Store(store, Mode.FOLLOW, config, writer=writer)
    opened.before_unlock(writer.close)
    return opened


def is_leaving(store: Path) -> bool:
    """Ask a store's writer to let go, and say whether it will."""
    try:
        return bool(ask(store, "release", timeout=_REPLY_TIME))
    except CfsError:
        return False


class _Writer:
    """It may end, and another take its place, while the store is followed."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._client: Client | None = None
        self._lock = threading.Lock()

    def update_index(self) -> None:
        with self._lock:
            for _ in range(2):  # the connection may be to an earlier writer
                try:
                    self._client = self._client or Client(self._store)
                    self._client.call("update_index")
                    return
                except CfsError:
                    self.close()

    def rebuild_index(self) -> None:
        ask(self._store, "rebuild_index")

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()
