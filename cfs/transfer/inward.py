"""`cfs import` from start to end: the store is made or checked, filled, and recompressed."""

from __future__ import annotations

from pathlib import Path

from .. import buckets, mounts
from ..control.service import Service
from ..control.target import open_store
from ..errors import CfsError, is_full
from ..machine import cores
from ..store.store import (
    DEFAULT_BLOCK_SIZE,
    StrPath,
    create,
    is_store,
    is_vacant,
    load_policy,
)
from ..text import printable
from ..volume import Volume
from . import interrupts
from .importer import Importer
from .report import Bars, Report
from .tiering import Tiering


def prepare(top: Path, name: StrPath, block_size: int | None, config: StrPath | None) -> Path:
    """Return the path of a store that can take `top`, making it if there is none."""
    path, shown = mounts.resolve(name), printable(name)
    if path.is_relative_to(top) or (top.is_relative_to(path) and is_store(path)):
        raise CfsError(f"{shown} and {printable(top)} lie one in the other; put the store somewhere else")
    if mount := mounts.at(path) or mounts.of(path):
        point = printable(mount.point)
        raise CfsError(
            f"{printable(mount.store)} is mounted; copy into {point}, or first: cfs umount {point}"
        )
    if is_store(path):
        # The same command must be able to go on after a stop, so only a flag that disagrees is a mistake.
        if config and load_policy(path, config)[1] != load_policy(path)[1]:
            raise CfsError(f"{shown} has another policy; leave out --config, or edit its config.yaml")
    elif path.is_dir() and not (buckets.address_of(path) or is_vacant(path)):
        raise CfsError(f"{shown} holds files but is not a store; give a new or empty folder as STORE")
    else:
        create(path, block_size or DEFAULT_BLOCK_SIZE, config or "default")
    return path


def import_tree(
    top: Path,
    path: Path,
    bars: Bars,
    total: int | None = None,
    *,
    codec: str | None = None,
    block_size: int | None = None,
    overwrite: bool = False,
) -> Report:
    """Copy what `top` holds into the root of the store at `path`. After Ctrl-C, what was done is kept."""
    report = Report()
    policy, config = load_policy(path)
    volume = Volume(store := open_store(path, config=config), atime=False)
    with interrupts.deferred() as check, Service(store, policy, volume):
        if block_size not in (None, store.block_size):
            raise CfsError(
                f"{printable(path)} has blocks of {store.block_size >> 10}K, for good; leave out --block-size"
            )

        def pace() -> int:
            check()
            return cores()

        tiering = Tiering(store, top, codec, pace) if codec else None
        try:
            with bars("importing", total) as bar:

                def progress(size: int) -> None:
                    bar(size)
                    check()

                wrote = tiering.wrote if tiering else lambda ino, size: None
                Importer(volume, report, overwrite, progress, wrote).copy(top)
            if tiering:
                tiering.finish(lambda size: bars("recompressing", size))
        except KeyboardInterrupt:
            report.interrupted = True
        except OSError as error:
            if not is_full(error):
                raise
            raise CfsError(
                f"the disk that holds {printable(path)} is full; free some space, and run this again to go on"
            ) from None
    return report
