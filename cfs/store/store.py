"""An open store: its parts put together, and their life from `create` to `close`."""

from __future__ import annotations

import contextlib
import enum
import errno
import os
import sqlite3
import stat
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .. import config as configuration
from .. import mounts
from ..config import Config
from ..errors import CfsError, WouldBlock, refusal
from ..text import printable
from .backend.folder import Folder, sync_path
from .backend.lock import Lock, wait_until_free
from .blocks.blocks import Blocks
from .blocks.ingest import Ingest
from .blocks.log import Log
from .format import changes as journal
from .format.records import Framing, Identity
from .index import file
from .index.tree import Tree
from .journal import opening
from .journal.catalog import Catalog
from .journal.commit import Committer
from .journal.opening import is_store, is_vacant, require_store
from .model import ROOT, THOROUGH, Changes, Effort, Inode, Kind, Room, Statistics
from .upkeep import statistics
from .upkeep.compaction import Compactor
from .upkeep.metadata import Metadata
from .upkeep.space import Space, drop_reserve_file, has_no_room, is_full
from .upkeep.upkeep import Upkeep

__all__ = [
    "BLOCK_SIZES",
    "CONFIG_NAME",
    "DEFAULT_BLOCK_SIZE",
    "Catalog",
    "Mode",
    "Store",
    "StrPath",
    "Tree",
    "create",
    "is_full",
    "is_store",
    "is_vacant",
    "load_policy",
    "require_store",
    "wait_until_free",
]

_COMMIT_AT_WEIGHT = 20_000  # rows; bounds the memory of a draft and the length of its commit
BLOCK_SIZES = [1 << bits for bits in range(12, 23)]
DEFAULT_BLOCK_SIZE = 128 << 10
CONFIG_NAME = "config.yaml"
_LONGEST_PATH = 480
_SMALL_INDEX = 8 << 20  # vacuuming one this size takes a tenth of a second

StrPath = str | os.PathLike[str]


class Mode(enum.Enum):
    WRITE = enum.auto()
    READ = enum.auto()
    """Writes nothing, and keeps writers out."""
    FOLLOW = enum.auto()
    """Reads what another process, the writer, has committed."""


def load_policy(store: Path, source: StrPath | None = None) -> tuple[str, Config]:
    """Return the text and meaning of the policy that `source` names, or else of a store's own."""
    if not source and not (store / CONFIG_NAME).exists():
        return "", Config()
    source = source or store / CONFIG_NAME
    text = configuration.read_text(source)
    return text, configuration.parse(text, source)


def _require_short(path: Path) -> None:
    if len(os.fsencode(path)) > _LONGEST_PATH:
        raise CfsError(
            f"{printable(path)} is too long a path for a store: SQLite needs it to be at most "
            f"{_LONGEST_PATH} bytes; choose a shorter one"
        )


def create(path: StrPath, block_size: int = DEFAULT_BLOCK_SIZE, config: StrPath = "default") -> None:
    """Make a store in a missing or empty folder, with a copy of a policy."""
    path = mounts.resolve(path)
    _require_short(path)
    if block_size not in BLOCK_SIZES:
        raise CfsError(f"a block size is a power of two from 4K to 4M, not {block_size} bytes")
    text, policy = load_policy(path, config)
    if opening.is_store(path):
        raise CfsError(f"{printable(path)} is already a store")
    if path.exists() and not (path.is_dir() and opening.is_vacant(path)):
        opening.require_store(path)
    path.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.callback(Lock(path, exclusive=True).release)
        if opening.is_store(path):
            return  # another process was quicker
        path.chmod(0o700)
        (path / "packs").mkdir(mode=0o700, exist_ok=True)
        (path / CONFIG_NAME).write_text(text, encoding="utf-8")
        for made in (path / CONFIG_NAME, path, path.parent):
            with contextlib.suppress(PermissionError):  # the parent need not be readable
                sync_path(made)
        disk = stack.enter_context(contextlib.closing(Folder(path)))
        now = time.time_ns()
        root = Inode(ROOT, stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 2, 0, now, now, now, ROOT)
        entry = journal.make_note(Kind.JOURNAL, 1, journal.encode(Changes(ROOT + 1, inodes={ROOT: root})))
        frames = Framing(Identity(os.urandom(16), block_size), 1)
        # All at once, so that a crash leaves a store or nothing.
        disk.replace(1, [frames.header, frames.frame(entry, len(frames.header)), entry.payload])
    Store(path, config=policy, threads=False, rebuild=True).close()


class Store:
    """With `threads` off nothing happens unasked: the caller commits, and calls `upkeep.maintain`."""

    def __init__(
        self,
        path: StrPath,
        mode: Mode = Mode.WRITE,
        config: Config | None = None,
        *,
        threads: bool = True,
        rebuild: bool = False,
        wait: bool = True,
        is_leaving: Callable[[], bool] = lambda: False,
        make_backend: Callable[[Path], Folder] = Folder,
    ) -> None:
        self.path = mounts.resolve(path)
        self.mode = mode
        self.writable = mode is Mode.WRITE
        self.threads = threads
        opening.require_store(self.path)
        _require_short(self.path)
        self.config = config or load_policy(self.path)[1]
        with contextlib.ExitStack() as stack:
            if mode is not Mode.FOLLOW:
                stack.callback(
                    Lock(self.path, exclusive=self.writable, wait=wait, is_leaving=is_leaving).release
                )
            self._last = stack.enter_context(contextlib.ExitStack())
            if self.writable:
                drop_reserve_file(self.path)
            self.disk = stack.enter_context(contextlib.closing(make_backend(self.path)))
            try:
                if mode is Mode.FOLLOW:
                    self.opened = opening.follow(self.path, self.disk)
                else:
                    self.opened = opening.open_index(
                        self.path, self.disk, None if self.writable else stack, rebuild
                    )
            except sqlite3.Error as error:
                name = printable(self.path)
                if self.writable and has_no_room(self.path):
                    raise CfsError(
                        f"the disk that holds {name} has no room left for the index; free a few "
                        "megabytes on it, or read the store with: cfs mount -o ro"
                    ) from None
                raise CfsError(f"the index of {name} can't be opened: {error}") from None
            self.packs, self.index = self.opened.packs, self.opened.index
            self._sound = False
            stack.callback(self._close_index)
            self._assemble(stack)
            self._resources = stack.pop_all()

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def commit(self) -> None:
        """Return once every change so far is on the disk."""
        if self.writable and self.committer.commit():
            self.upkeep.changed()

    def sync(self) -> None:
        """Return once every change so far would survive a power cut."""
        self.commit()

    def request_commit(self) -> None:
        """Ask for a commit without waiting for it."""
        self.upkeep.request_commit()

    @property
    def is_failed(self) -> bool:
        """Whether the disk has failed, so that no more changes are taken."""
        return bool(self.log.failure)

    @property
    def is_tight(self) -> bool:
        """Whether the last writer was turned away for lack of room."""
        return self.space.tight

    def begin_change(self) -> None:
        """Raise unless the volume can be changed. A change that frees space needs only this."""
        if not self.writable:
            raise refusal(errno.EROFS)
        self.log.check()
        if self.space.tight or self.catalog.draft.weight > _COMMIT_AT_WEIGHT:
            self.request_commit()

    def admit(self, size: int, wait: bool, buffered: int = 0) -> None:
        """Raise unless `size` more bytes may be stored. Call it without the lock."""
        self.begin_change()
        swamped = self.catalog.draft.weight > 4 * _COMMIT_AT_WEIGHT
        if not swamped and self.space.admit(size, self.ingest.unwritten + buffered):
            return
        if not wait:
            raise WouldBlock
        if swamped:
            self.commit()
        if not self.space.admit(size, self.ingest.unwritten + buffered):
            self.upkeep.make_room()
            if not self.space.admit(size, self.ingest.unwritten):
                raise refusal(errno.ENOSPC)

    def room(self) -> Room:
        used = sum(pack.size for pack in self.index.layout.packs()) + self.index.audit.table_bytes()[0]
        if self.writable:
            free = self.space.available()
        else:
            disk = os.statvfs(self.path)
            free = disk.f_bavail * disk.f_frsize
        return Room(used, free, self.index.fact("inodes"))

    def tree(self) -> Tree:
        """Return the files and folders as of the last commit, to read."""
        return self.index.tree

    def statistics(self) -> Statistics:
        return statistics.gather(self.path, self.packs.identity, self.index)

    def maintain(self) -> None:
        """Do one round of the upkeep that is due."""
        self.upkeep.maintain()

    def compact(self, effort: Effort = THOROUGH, enough: Callable[[], bool] = lambda: False) -> None:
        """Make the store small, stopping between packs once `enough` says so."""
        self.upkeep.compact(effort, enough)

    def close(self) -> None:
        """Commit, seal and let go. If the commit fails, this raises, having let go all the same."""
        was_writable, self.writable = self.writable, False
        with self._resources:
            if was_writable:
                self.upkeep.stop()
                self.upkeep.close()
                self._sound = self.log.is_indexed()  # a full disk may have stopped upkeep halfway
                self.before_unlock(self.space.leave_reserve_file)

    def before_unlock(self, action: Callable[[], None]) -> None:
        """Have `action` run once all else is closed, while no other process can have the store yet."""
        self._last.callback(action)

    def abandon(self) -> None:
        """Let go with no commit, as a crash would."""
        self.upkeep.stop()
        self.writable = False
        self._resources.close()

    def _assemble(self, stack: contextlib.ExitStack) -> None:
        packs, index, policy = self.packs, self.index, self.config.store
        self.block_size = packs.identity.block_size
        self.space = Space(self.path, policy)
        stack.callback(self.space.release_reserve)
        if self.writable and self.config.cache.dirty > self.space.backlog:
            self.config = replace(self.config, cache=replace(self.config.cache, dirty=self.space.backlog))
        self.log = Log(packs, self.space, policy.parity, 1 + max([index.end.pack, *self.disk.numbers()]))
        self.blocks = Blocks(packs, index, self.log)
        self.ingest = stack.enter_context(
            contextlib.closing(Ingest(self.blocks, self.threads and self.writable))
        )
        self.catalog = Catalog(index)
        self.committer = Committer(self.catalog, self.ingest, self.log, index, self.space, self.config)
        self.lock = self.committer.lock
        self.space.unwritten_rows = self.committer.unwritten_rows
        metadata = Metadata(packs, index, self.log, self.blocks, self.committer)
        compactor = Compactor(packs, index, self.log, self.blocks, self.committer, metadata)
        self.upkeep = Upkeep(index, self.log, self.space, self.committer, metadata, compactor)
        if not self.writable:
            return
        self.log.unsealed += self.opened.recovery.unsealed
        self.log.seal_finished()
        if index.fact("mended_at", -1) >= index.seq:
            self.upkeep.checkpoint()
        for ino in index.tree.orphans():  # unlinked while open, and never closed
            self.catalog.remove(ino)
        self.space.keep_reserve()
        if self.threads:
            self.upkeep.start(policy.commit_interval)

    def _close_index(self) -> None:
        database = self.index.db
        if self._sound:
            size, free = self.index.audit.table_bytes()
            grown = size > self.index.fact("vacuumed") * 1.1
            if free > size // 4 or (size < _SMALL_INDEX and (grown or free > size // 32)):
                with contextlib.suppress(sqlite3.OperationalError):  # no room for the copy
                    database.vacuum()
                    self.index.set_facts(vacuumed=self.index.audit.table_bytes()[0])
        if database.close() and self._sound:
            file.stamp(database.path)
