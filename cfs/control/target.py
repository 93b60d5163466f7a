"""From what a user names, a store or a path in a mount, to a store that can be read."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from .. import control, mounts
from ..config import Config
from ..store.journal import opening
from ..store.store import Mode, Store, StrPath


class Target(NamedTuple):
    store: Path
    inner: bytes = b""
    """A path from the volume's root."""


def locate(name: StrPath) -> Target:
    path = mounts.resolve(name)
    mount = mounts.holding(path)
    if mount and (path == mount.point or not opening.is_store(path)):
        return Target(mount.store, b"" if path == mount.point else os.fsencode(path.relative_to(mount.point)))
    opening.require_store(path)
    return Target(path)


def open_to_read(store: Path, config: Config | None = None) -> Store:
    """Open a store without writing to it. If another process is writing it, see all that it has done so far."""
    try:
        control.ask(store, "commit")
    except control.WriterGone:
        return Store(store, Mode.READ, config)
    return Store(store, Mode.FOLLOW, config)
