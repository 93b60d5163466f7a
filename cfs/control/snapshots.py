"""Making, deleting and restoring snapshots for a command: by the store's writer, or in this process if it has none."""

from __future__ import annotations

import contextlib
import datetime
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..config import Config, ConfigError
from ..store.model import Snapshot
from ..store.store import load_policy
from ..text import printable
from ..volume import Volume
from .client import ask
from .protocol import WriterGone
from .target import open_store


def describe(snapshot: Snapshot) -> dict[str, Any]:
    """The keys are those of `cfs snapshot --json`."""
    created = datetime.datetime.fromtimestamp(snapshot.created // 10**9).astimezone()
    return {
        "name": printable(snapshot.name),
        "created": created.isoformat(),
        "automatic": bool(snapshot.automatic),
    }


def perform(
    volume: Volume, action: str, name: str | None, paths: Sequence[str] = ()
) -> dict[str, Any] | None:
    """Do an action of `cfs snapshot`, and describe the snapshot that it made, if any."""
    if action == "create":
        return describe(volume.snapshots.create(None if name is None else os.fsencode(name)))
    if action == "restore":
        return describe(
            volume.snapshots.restore(os.fsencode(name or ""), [os.fsencode(path) for path in paths])
        )
    volume.snapshots.delete(os.fsencode(name or ""))
    return None


def request(store: Path, action: str, **arguments: Any) -> dict[str, Any] | None:
    has_volume = False
    with contextlib.suppress(WriterGone):
        has_volume = ask(store, "status")["quiet_for"] is not None
    if has_volume:
        made: dict[str, Any] | None = ask(store, "snapshot", action=action, **arguments)
        return made
    try:
        config = load_policy(store)[1]
    except ConfigError:
        config = Config()  # a broken config.yaml must not stand between a user and their snapshots
    with Volume(open_store(store, config=config)) as volume:
        made = perform(volume, action, **arguments)
        if action == "delete":
            volume.store.maintain()  # there is no background to leave it to
        return made
