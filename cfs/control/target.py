"""From what a user names, a store or a path in a mount, to a store that can be read."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from .. import mounts
from ..config import Config
from ..errors import CfsError
from ..store.store import Mode, Store, StrPath, is_store, require_store
from .client import ask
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
    return Store(store, Mode.FOLLOW, config)


def is_leaving(store: Path) -> bool:
    """Ask a store's writer to let go, and say whether it will."""
    try:
        return bool(ask(store, "release", timeout=_REPLY_TIME))
    except CfsError:
        return False
