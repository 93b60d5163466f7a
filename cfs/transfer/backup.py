"""Backing up a store, mounted or not, and remembering when that was last done."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import mounts
from ..config import Config
from ..control import WriterGone, ask
from ..control.target import follow, locate, open_store
from ..errors import CfsError
from ..machine import state_folder
from ..store.model import Moment
from ..store.store import CONFIG_NAME, Backup, BackupReport, Bar, Folder, Mode, PackGone, Store, StrPath
from ..text import printable

_TRIES = 50  # each has less to copy than the one before


def back_up(
    target: StrPath,
    destination: StrPath,
    bar: Bar = lambda total: contextlib.nullcontext(lambda done: None),
    check: bool = False,
    make_backend: Callable[[Path], Folder] = Folder,
) -> BackupReport:
    """Make or update a copy of one moment. `check` also reads the packs that the copy has already."""
    source, place = locate(target), mounts.resolve(destination)
    if source.inner:
        raise CfsError(
            f"a backup is of a whole volume, not of {printable(os.fspath(target))}; name its mount point"
        )
    _require_outside(source.store, place)
    with contextlib.ExitStack() as stack:
        backup = None
        for _ in range(_TRIES):
            began = time.time()
            with _moment_of(source.store) as (store, moment), contextlib.suppress(PackGone):
                parity = store.config.store.parity
                backup = backup or stack.enter_context(
                    contextlib.closing(Backup(place, parity, make_backend))
                )
                backup.update(store.source(moment), bar, check)
                if (store.path / CONFIG_NAME).exists():
                    backup.keep_policy((store.path / CONFIG_NAME).read_bytes())
                if moment.lacks_changes:
                    backup.report.problems.append(
                        "the source's disk is full or has failed, so its last changes are not saved"
                    )
                if not backup.report.problems:
                    _remember(store, began)
                return backup.report
    raise CfsError(
        f"{printable(source.store)} is compacted faster than it can be copied, so {printable(place)} was left "
        "as it is; run this again when the volume is less busy"
    )


def last_backup(store: Store) -> float | None:
    """Return the time of the moment that was last backed up whole, as far as the store and this user know."""
    noted = 0.0
    with contextlib.suppress(OSError, ValueError):
        noted = float(_note_of(store).read_text(encoding="ascii"))
    return max(noted, store.facts().backed_up_at) or None


def _require_outside(store: Path, place: Path) -> None:
    inner: Path | None = place
    while inner:
        if store.exists() and any(one.exists() and one.samefile(store) for one in (inner, *inner.parents)):
            raise CfsError(
                f"{printable(place)} lies in the store that it would copy; name a folder outside it"
            )
        mount = mounts.holding(inner)
        inner = mount.store if mount and not mount.store.is_relative_to(mount.point) else None


@contextlib.contextmanager
def _moment_of(path: Path) -> Iterator[tuple[Store, Moment]]:
    """The default policy serves, so that a faulty one is no obstacle."""
    try:
        seq, packs, lacks_changes = ask(path, "hold_moment", pid=os.getpid())
    except WriterGone:
        seq = None
    if seq is None:
        with open_store(path, Mode.READ, Config()) as store:
            yield store, store.moment()
        return
    try:
        with follow(path, Config()) as store:
            yield store, Moment(seq, dict(packs), lacks_changes)
    finally:
        with contextlib.suppress(CfsError):
            ask(path, "release_moment", pid=os.getpid())


def _remember(store: Store, when: float) -> None:
    """A store with no writer is not written to, so the time is also noted among the user's own files."""
    if store.mode is Mode.FOLLOW:
        with contextlib.suppress(CfsError):
            ask(store.path, "remember", backed_up_at=when)
    with contextlib.suppress(OSError):
        note = _note_of(store)
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        note.write_text(f"{when}\n", encoding="ascii")


def _note_of(store: Store) -> Path:
    return state_folder() / f"{store.volume_id.hex()}.backup"
