"""Telling what a folder is, and making a store in one."""

from __future__ import annotations

import contextlib
import os
import stat
import time
from pathlib import Path

from .. import buckets
from ..errors import CfsError
from ..machine import disk_usage
from ..text import printable, quoted
from . import index as index_package
from .backend.bucket import lookup
from .backend.folder import DRAFT, MANIFEST, Folder, make_folder, pack_name, sync_path
from .backend.lock import Lock, is_lock_file
from .backend.ownership import give_to_owner, make_private
from .format import changes
from .format.records import Framing, Identity
from .journal import homes
from .model import ROOT, Changes, Inode, Kind, Role

BLOCK_SIZES = [1 << bits for bits in range(12, 23)]
DEFAULT_BLOCK_SIZE = 128 << 10
CONFIG_NAME = "config.yaml"
_LONGEST_PATH = 480


def is_store(path: Path) -> bool:
    if buckets.address_of(path):
        return lookup.holds_store(path)
    try:
        disk = Folder(path)
        return bool(disk.numbers()) or disk.exists(MANIFEST) or (path / index_package.NAME).exists()
    except (FileNotFoundError, NotADirectoryError):
        return False


def is_vacant(path: Path) -> bool:
    """Say whether a store may be made here: nothing is there but what mkfs or a stopped `init` leaves."""
    if buckets.address_of(path):
        return lookup.is_vacant(path)
    if not path.exists():
        return True
    names = {name for name in os.listdir(path) if name != "lost+found" and not is_lock_file(name)}
    return names <= {"packs", "config.yaml"} and (
        not names or ("packs" in names and set(os.listdir(path / "packs")) <= {pack_name(DRAFT)})
    )


def require_store(path: Path) -> None:
    name = printable(path)
    if is_store(path):
        return
    if path.exists() and not path.is_dir():
        raise CfsError(f"{name} is not a store: it is not a folder")
    if is_vacant(path):
        raise CfsError(f"there is no store at {name}; to make one: cfs init {quoted(path)}")
    if buckets.address_of(path):
        raise CfsError(f"{name} holds objects but no store's manifest; name a store, or an empty prefix")
    raise CfsError(
        f"{name} holds files but is not a store; to copy them into one: cfs import {quoted(path)} STORE"
    )


def stored_size(path: Path) -> int:
    """Return what a store takes on its disk, or in its bucket."""
    return lookup.stored_bytes(path) if buckets.address_of(path) else disk_usage(path)


def require_short(path: Path) -> None:
    if len(os.fsencode(path)) > _LONGEST_PATH:
        raise CfsError(
            f"{printable(path)} is too long a path for a store: SQLite needs it to be at most "
            f"{_LONGEST_PATH} bytes; choose a shorter one"
        )


def lay_out(path: Path, block_size: int, policy: str) -> bool:
    """Write a new store's policy and first pack. Say whether it was this process that did."""
    if block_size not in BLOCK_SIZES:
        raise CfsError(f"a block size is a power of two from 4K to 4M, not {block_size} bytes")
    if is_store(path):
        raise CfsError(f"{printable(path)} is already a store")
    if (path.exists() and not path.is_dir()) or not is_vacant(path):
        require_store(path)
    path.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.callback(Lock(path, exclusive=True).release)
        if is_store(path):
            return False
        if buckets.address_of(path):
            homes.clear(path)
        make_private(path)
        make_folder(path / "packs", path)
        with (path / CONFIG_NAME).open("w", encoding="utf-8") as file:
            file.write(policy)
            give_to_owner(path, file.fileno())
        for made in (path / CONFIG_NAME, path, path.parent):
            with contextlib.suppress(PermissionError):  # the parent need not be readable
                sync_path(made)
        now = time.time_ns()
        root = Inode(
            ROOT, stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 2, 0, now, now, now, ROOT, btime=now
        )
        entry = changes.to_note(Kind.JOURNAL, 1, Changes(ROOT + 1, inodes={ROOT: root}))
        frames = Framing(Identity(os.urandom(16), block_size), 1)
        opening = frames.opening(Role.METADATA)
        # All at once, so that a crash leaves a store or nothing.
        with contextlib.closing(Folder(path)) as disk:
            disk.replace(1, [opening, frames.frame(entry, len(opening)), entry.payload])
    return True
