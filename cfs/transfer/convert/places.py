"""Which folder and store a conversion is between, whether it is safe to start, and deleting an emptied store."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from ... import buckets, mounts
from ...config import Config
from ...control.target import open_store
from ...errors import CfsError
from ...fuse.unmount import clear_if_dead
from ...store.model import ROOT
from ...store.store import CONFIG_NAME, INDEX_NAME, Mode, is_store, is_vacant
from ...text import printable, quoted
from ..descent import FOLDER, closing
from ..destination import sync_filesystem
from ..source import require_folder
from . import record

_EMPTIED = "packs.cfs-emptied"
"""What `packs` is called while a store is deleted. From that rename on, there is no store."""


class Places(NamedTuple):
    folder: Path
    store: Path

    @property
    def is_mounted(self) -> bool:
        mount = mounts.at(self.folder)
        return bool(mount and mount.store == self.store)

    @property
    def is_remote(self) -> bool:
        """Whether the store is in a bucket. Its path is then that of its home on this machine."""
        return bool(buckets.address_of(self.store))

    @property
    def signpost(self) -> Path:
        """A symlink that leads the next run to a store that only the mount table named, once that no longer does."""
        return _signpost(self.folder)

    def command(self, back: bool) -> str:
        store = [] if self.store == _default_store(self.folder) else ["--store", quoted(self.store)]
        return " ".join(["cfs", "convert", *(["--back"] if back else []), quoted(self.folder), *store])


def find(folder_name: str, store_name: str | None) -> Places:
    buckets.require_local(folder_name, "what is to be converted")
    if store_name and "://" in store_name and not buckets.is_url(store_name):
        raise CfsError("--store is a folder, or s3://BUCKET/PREFIX")
    folder = mounts.resolve_point(folder_name)
    mount = mounts.at(folder)
    if folder == folder.parent:
        raise CfsError("the root folder can't be converted; give a folder in it")
    store = mounts.resolve(store_name or _default_store(folder))
    if not store_name and mount:
        store = mount.store
    elif not store_name:
        with contextlib.suppress(OSError):
            if _signpost(folder).lstat().st_uid == os.geteuid():
                store = Path(os.readlink(_signpost(folder)))
    places, shown = Places(folder, store), printable(folder)
    if mount and mount.store != store:
        raise CfsError(f"{shown} is the mount of another store, {printable(mount.store)}; leave out --store")
    if places.is_remote and store.is_relative_to(folder):
        raise CfsError(
            f"the cache of {printable(store)} would lie in {shown}; set XDG_CACHE_HOME to another folder"
        )
    if store.is_relative_to(folder) or folder.is_relative_to(store):
        raise CfsError(f"{printable(store)} and {shown} lie one in the other; give another --store")
    if other := next((m for m in mounts.mounts() if m.store == store and m.point != folder), None):
        point = printable(other.point)
        raise CfsError(f"{printable(store)} is mounted on {point}; first: cfs umount {quoted(other.point)}")
    if around := mounts.holding(folder.parent):
        raise CfsError(f"{shown} is in a cfs volume already, which is mounted on {printable(around.point)}")
    _require_independent(folder)
    if mount and not mounts.is_alive(mount):
        leave_signpost(places)
        clear_if_dead(folder)
    require_folder(folder_name)
    return places


def require_fit_to_fill(places: Places) -> None:
    folder, store = places
    packs = folder if folder.name == "packs" else folder / "packs"
    if packs.is_dir() and is_store(packs.parent):
        raise CfsError(f"{printable(folder)} is a store, or part of one; give the folder that is to shrink")
    if not os.access(folder, os.W_OK) or os.statvfs(folder).f_flag & os.ST_RDONLY:
        raise CfsError(f"{printable(folder)} can't be changed; to copy it into a store, use cfs import")
    for mount in mounts.mounts():
        if mount.store.is_relative_to(folder):
            raise CfsError(
                f"{printable(mount.store)} is a store in use; first: cfs umount {quoted(mount.point)}"
            )
    finish_deleting(places)
    if store.exists() and store.stat().st_uid not in (os.geteuid(), folder.stat().st_uid):
        raise CfsError(f"{printable(store)} belongs to another user; give another --store")
    if not is_store(store):
        if store.exists() and not (store.is_dir() and is_vacant(store)):
            raise CfsError(f"{printable(store)} exists, and is not a store; give another --store")
    elif not require_own_record(places):
        with open_store(store, Mode.READ, Config()) as opened:
            if opened.tree().children(ROOT):
                raise CfsError(
                    f"{printable(store)} is a store with files of its own; give another --store, or mount it: "
                    f"cfs mount {quoted(store)} DIR"
                )


def require_own_record(places: Places) -> record.Record | None:
    """Return the store's record, unless it is half way through the conversion of another folder."""
    found = record.load(places.store)
    if not found or Path(found.folder) == places.folder:
        return found
    if found.is_finished:
        return None
    if os.path.exists(found.folder):
        raise CfsError(
            f"{printable(places.store)} is half way through the conversion of {printable(found.folder)}; "
            f"to go on with that: {Places(Path(found.folder), places.store).command(back=False)}"
        )
    return found  # the folder was renamed, or its disk is mounted elsewhere now


def leave_signpost(places: Places) -> None:
    if places.store != _default_store(places.folder):
        remove_signpost(places)
        with contextlib.suppress(OSError):
            places.signpost.symlink_to(places.store)


def remove_signpost(places: Places) -> None:
    with contextlib.suppress(OSError):
        if places.signpost.is_symlink():
            places.signpost.unlink()


def retire(store: Path) -> None:
    """Make a store that is closed, but still locked, cease to be one."""
    for name in (f"{INDEX_NAME}-wal", f"{INDEX_NAME}-shm", INDEX_NAME):
        (store / name).unlink(missing_ok=True)
    (store / "packs").rename(store / _EMPTIED)


def finish_deleting(places: Places) -> bool:
    """Delete what cfs made in a retired store, and say whether it is one. Any other file stays."""
    store = places.store
    if not (store / _EMPTIED).is_dir() or (store / "packs").exists():
        return False
    for path in store.iterdir():
        if path.name in (CONFIG_NAME, record.NAME, record.DRAFT, "reserve") or path.name.startswith(
            (INDEX_NAME, "lock.", "control.sock", "damage.json")
        ):
            path.unlink()
    with closing(os.open(store, FOLDER)) as disk:
        shutil.rmtree(store / _EMPTIED)
        with contextlib.suppress(OSError):
            store.rmdir()
        remove_signpost(places)
        sync_filesystem(disk)
    return True


def _require_independent(folder: Path) -> None:
    """If the program moved itself away, it could neither finish nor be run again."""
    for own in (__file__, sys.executable, sys.prefix, os.__file__):
        if Path(own).is_relative_to(folder) or mounts.resolve(own).is_relative_to(folder):
            raise CfsError(f"cfs itself runs from {printable(folder)}; install it elsewhere to convert that")


def _default_store(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.cfs")


def _signpost(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.cfs-store")
