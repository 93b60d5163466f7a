"""From the paths that a user gives to places in a volume."""

from __future__ import annotations

import os

from .. import mounts
from ..control import target
from ..control.target import Target
from ..errors import CfsError
from ..store.store import is_store
from ..text import printable


def locate(path: str) -> Target:
    """As `target.locate`, but a store may be followed by a path in its volume."""
    real = mounts.resolve(path)
    if not mounts.holding(real) and not is_store(real):
        for store in real.parents:
            if os.access(store / "packs", os.R_OK) and is_store(store):
                return Target(store, os.fsencode(real.relative_to(store)))
    return target.locate(real)


def inner(where: Target, path: str) -> bytes:
    """Return the path from the volume's root of one that is given in its mount, or from `where`."""
    folder, name = os.path.split(path.rstrip("/"))
    real = mounts.resolve(path) if name in ("", ".", "..") else mounts.resolve(folder or ".") / name
    mount = mounts.holding(real)
    if mount and mount.store == where.store and os.path.lexists(real):
        return os.fsencode(real.relative_to(mount.point))
    return b"/".join([*names_in(os.fsdecode(where.inner)), *names_in(path)])


def names_in(path: str) -> list[bytes]:
    """Split a path in a volume."""
    names = [name for name in os.fsencode(path).split(b"/") if name not in (b"", b".")]
    if b".." in names:
        raise CfsError(f"{printable(path)} is not in the volume; give a path from its root, with no `..`")
    return names
