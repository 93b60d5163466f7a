"""Opening a store's parts, wiring them together, and closing them in the right order."""

from __future__ import annotations

import contextlib
import enum
import logging
import threading
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from .. import buckets
from ..config import Config
from ..errors import CfsError
from ..text import printable, quoted
from . import remote
from .backend.bucket import lookup
from .backend.bucket.home import Home
from .backend.bucket.packs import Bucket, WritableBucket
from .backend.folder import Folder
from .backend.lock import Lock
from .blocks.blocks import Blocks
from .blocks.ingest import Ingest
from .blocks.log import Log
from .format.records import FORMAT_VERSION
from .journal import homes, opening
from .journal.catalog import Catalog
from .journal.commit import Committer, Pending
from .journal.contents import Contents
from .journal.folding import Folding
from .journal.stored import StoredBytes
from .model import (
    Role,
)
from .upkeep.adoption import Adoption
from .upkeep.compaction import Compactor
from .upkeep.known_damage import KnownDamage
from .upkeep.manifest import ManifestKeeper
from .upkeep.metadata import Metadata
from .upkeep.publishing import Publisher
from .upkeep.scheduler import Scheduler
from .upkeep.snapshots import SnapshotKeeper
from .upkeep.space import Space, drop_reserve_file, has_no_room
from .upkeep.spares import Spares
from .upkeep.upkeep import Upkeep

log = logging.getLogger(__name__)


class Mode(enum.Enum):
    WRITE = enum.auto()
    READ = enum.auto()
    """Writes nothing, and keeps writers out."""
    FOLLOW = enum.auto()
    """Reads what another process, the writer, has committed."""


class Writer(Protocol):
    """The process that a store in Mode.FOLLOW follows."""

    def update_index(self) -> None:
        """Have its index show all that is durable."""

    def rebuild_index(self) -> None:
        """Have it replace its index, in which the follower has found damage."""


class Parts:
    """The arguments are as `Store` takes them."""

    def __init__(
        self,
        path: Path,
        mode: Mode,
        config: Config,
        *,
        threads: bool,
        rebuild: bool,
        wait: bool,
        is_leaving: Callable[[], bool],
        writer: Writer | None,
        make_backend: Callable[[Path], Folder],
    ) -> None:
        self.path = path
        self.mode = mode
        self.writable = mode is Mode.WRITE
        self.config = config
        self._writer = writer
        self.subscribers: list[Callable[[Collection[int]], None]] = []
        with contextlib.ExitStack() as stack:
            lock = None
            self.address = buckets.address_of(self.path)
            self.is_remote = bool(self.address)
            if self.is_remote:
                Home(self.path).make()
            if self.writable or (mode is Mode.READ and not self.is_remote):
                lock = Lock(
                    self.path,
                    exclusive=self.writable,
                    wait=wait,
                    is_leaving=is_leaving,
                    make_room=lambda: drop_reserve_file(self.path),
                )
                stack.callback(lock.release)
            self._last = stack.enter_context(contextlib.ExitStack())
            self.bucket = self._open_bucket(stack, is_leaving) if self.is_remote else None
            self.disk = stack.enter_context(contextlib.closing(self.bucket or make_backend(self.path)))
            self.opened = self._open_index(stack, rebuild)
            self.index = self.opened.index
            self._is_sound = False
            stack.callback(lambda: self.index.close(for_good=self._is_sound))
            self._assemble(stack, lock, threads)
            if self.writable:
                self._start_writing(threads)
            self.resources = stack.pop_all()

    def close(self) -> None:
        was_writable, self.writable = self.writable, False
        with self.resources:
            if was_writable:
                self.stop_upkeep()
                self.upkeep.close()
                self._is_sound = self.log.is_indexed()  # a full disk may have stopped upkeep halfway
                self.before_unlock(self.space.leave_reserve_file)
                if isinstance(self.bucket, WritableBucket):
                    remote.finish(self.bucket, self.send_all, self.before_unlock)

    def abandon(self) -> None:
        self.stop_upkeep()
        self.writable = False
        self.resources.close()

    def before_unlock(self, action: Callable[[], None]) -> None:
        self._last.callback(action)

    def stop_upkeep(self) -> None:
        if self.publisher:
            self.publisher.interrupt()
        self.scheduler.stop()
        if self.publisher:
            self.publisher.stop()
        with self.committer.progress:
            self.committer.progress.notify_all()

    def announce(self, inos: Collection[int]) -> None:
        for listener in self.subscribers:
            listener(inos)

    def _open_bucket(self, stack: contextlib.ExitStack, is_leaving: Callable[[], bool]) -> Bucket:
        if self.config == Config():  # as for commands that a faulty policy must not stop
            own = lookup.policy_of(self.path)
            self.config = replace(self.config, cache=own.cache, remote=own.remote)
        if self.mode is Mode.FOLLOW:
            return remote.beside_writer(self.path, self.config)
        if self.mode is Mode.READ:
            return homes.to_read(self.path, self.config, stack, is_leaving)
        bucket = homes.to_write(self.path, self.config)
        self.config = remote.fitted(self.config, bucket)
        return bucket

    def send_all(self) -> None:
        if self.publisher:
            self.publisher.send_all(self.upkeep)

    def _open_index(self, stack: contextlib.ExitStack, rebuild: bool) -> opening.Opened:
        name = printable(self.path)
        try:
            if self.mode is Mode.FOLLOW:
                return opening.follow(
                    self.path, self.disk, self._writer.rebuild_index if self._writer else None
                )
            if self.bucket and self.bucket.home.path != self.path:
                return opening.Opening(self.bucket.home.path, self.disk, None, is_view=True).open()
            start = opening.Opening(self.path, self.disk, None if self.writable else stack)
            if self.writable:
                drop_reserve_file(self.path)
            return start.open(rebuild)
        except OSError as error:
            if self.writable and has_no_room(self.path):
                raise CfsError(
                    f"the disk that holds {name} has no room left for the index; free a few "
                    f"megabytes on it, or read the store with: cfs mount -o ro {quoted(self.path)} DIR"
                ) from None
            if error.filename or isinstance(error, CfsError):
                raise
            raise CfsError(f"{name} can't be opened: {error.strerror}") from None

    def _assemble(self, stack: contextlib.ExitStack, lock: Lock | None, threads: bool) -> None:
        opened, config = self.opened, self.config
        packs, index = opened.packs, opened.index
        self.block_size = packs.identity.block_size
        self.volume_id = packs.identity.volume
        self.damage = KnownDamage(self.path, self.volume_id, self.writable)
        packs.subscribe(lambda problem: self.damage.note([problem]))
        self.space = space = Space(self.path, config, lock)
        stack.callback(space.release_reserve)
        published = self.bucket.home.head().highest_pack if self.bucket else 0
        next_pack = 1 + max([index.facts.highest_pack, published, *self.disk.numbers()])
        self.log = log = Log(packs, space, config.store.parity, next_pack, list(opened.recovery.unsealed))
        self.blocks = blocks = Blocks(packs, index, log)
        self.ingest = stack.enter_context(contextlib.closing(Ingest(blocks, threads and self.writable)))
        self.lock = threading.RLock()
        self.catalog = catalog = Catalog(index)
        # Half of the backlog is for blocks that are partly written, and half for those that wait for an encoder.
        self.contents = Contents(catalog, self.ingest, self.block_size, space.backlog // 2)
        stored = StoredBytes(catalog, blocks, self.block_size)
        self.pending = pending = Pending(self.lock, catalog, self.contents, self.ingest, stored)
        self.committer = committer = Committer(pending, log, index, space, config, self.announce)
        self.folding = folding = Folding(catalog, self.contents, blocks, self.lock)
        self.snapshots = SnapshotKeeper(pending, index, committer)
        metadata = Metadata(packs, index, log, blocks, committer)
        self.manifest = manifest = ManifestKeeper(self.disk, index, log, space, opened.manifest)
        spares = Spares(index, log, blocks, committer)
        compactor = Compactor(packs, index, log, blocks, committer, metadata, manifest, spares)
        self.publisher = None
        if isinstance(self.bucket, WritableBucket):
            self.publisher = Publisher(self.bucket, index, 2 * config.remote.timeout)
        self.upkeep = Upkeep(
            pending,
            index,
            log,
            space,
            committer,
            folding,
            metadata,
            manifest,
            compactor,
            blocks,
            spares,
            self.publisher,
        )
        self.adoption = None
        if isinstance(self.bucket, WritableBucket):
            self.adoption = Adoption(self.bucket, packs.identity, config, log, blocks, self.upkeep)
        self.scheduler = Scheduler(
            pending, committer, folding, log, self.upkeep, config.store.commit_interval
        )

    def _start_writing(self, threads: bool) -> None:
        self.manifest.take_over()
        self.log.seal_ended()
        is_mended = self.index.facts.mended_at >= self.index.seq
        # A crash in the upgrade can leave a new pack that is empty, which compaction would delete.
        has_new_notes = any(pack.notes and pack.role != Role.MIXED for pack in self.index.layout.packs())
        if self.opened.version < FORMAT_VERSION or not (has_new_notes or self.opened.manifest):
            # One pack of the new format is the whole upgrade: earlier releases refuse the store from then on.
            self.committer.commit(always=True)
            self.manifest.update()
            log.warning(
                "%s now has format %d, which earlier releases of cfs can't open",
                printable(self.path),
                FORMAT_VERSION,
            )
        if is_mended:
            self.upkeep.checkpoint()
        for ino in self.index.tree.orphans():  # unlinked while open, and never closed
            self.catalog.remove(ino)
        self.space.keep_reserve()
        if threads:
            self.scheduler.start()
            if self.publisher:
                self.publisher.start(self.upkeep)
            if self.opened.recovery.scanned or self.index.facts.unswept:
                self.scheduler.request_maintenance()
