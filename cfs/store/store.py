"""An open store: its parts put together, and what the rest of cfs may ask of them.

Other packages import only this module and `model`.
"""

from __future__ import annotations

import contextlib
import enum
import errno
import logging
import os
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from .. import buckets, mounts
from .. import config as configuration
from ..config import Config
from ..errors import CfsError, Damaged, WouldBlock, refusal
from ..text import printable
from . import remote
from .backend.bucket import lookup
from .backend.bucket.home import Home
from .backend.bucket.packs import Bucket, WritableBucket
from .backend.folder import Folder, pack_name
from .backend.lock import Lock, wait_until_free, writer_pids
from .backend.ownership import give_to_owner
from .blocks.blocks import Blocks
from .blocks.ingest import Ingest
from .blocks.log import Log
from .blocks.packs import Survey
from .blocks.parcels import Berth, OpenParcel, Parcel, client_for
from .creation import (
    BLOCK_SIZES,
    CONFIG_NAME,
    DEFAULT_BLOCK_SIZE,
    is_store,
    is_vacant,
    lay_out,
    require_short,
    require_store,
    stored_size,
)
from .format.records import FORMAT_VERSION, Record, block_key
from .index import NAME as INDEX_NAME
from .index.forest import Forest
from .index.hints import Hints
from .index.paths import Paths
from .index.schema import BlockRow
from .index.tree import Tree
from .journal import homes, opening
from .journal.catalog import Catalog, require_live
from .journal.commit import Committer, Pending
from .journal.contents import Content, Contents, require_known
from .journal.folding import Folding
from .journal.following import Difference, Follower, WatchedIndex
from .journal.stored import StoredBytes
from .model import (
    FAST_CODECS,
    THOROUGH,
    BlockRef,
    Effort,
    Facts,
    Inode,
    Moment,
    Patched,
    Role,
    Room,
    Snapshot,
    Statistics,
    Tally,
)
from .remote import BucketStatus
from .upkeep import statistics
from .upkeep.adoption import Adoption
from .upkeep.backup import Backup, BackupReport, Bar, PackGone
from .upkeep.compaction import Compactor
from .upkeep.inspection import Inspection
from .upkeep.known_damage import KnownDamage
from .upkeep.manifest import ManifestKeeper
from .upkeep.mending import Mending
from .upkeep.metadata import Metadata
from .upkeep.moment import Source
from .upkeep.publishing import Publisher
from .upkeep.scheduler import COMMIT_AT_WEIGHT, Scheduler
from .upkeep.snapshots import SnapshotKeeper
from .upkeep.space import Space, drop_reserve_file, has_no_room
from .upkeep.spares import Spares
from .upkeep.upkeep import Upkeep

__all__ = [
    "BLOCK_SIZES",
    "CONFIG_NAME",
    "DEFAULT_BLOCK_SIZE",
    "INDEX_NAME",
    "Backup",
    "BackupReport",
    "Bar",
    "Berth",
    "BlockRow",
    "BucketStatus",
    "Catalog",
    "Content",
    "Contents",
    "Difference",
    "Folder",
    "Forest",
    "Hints",
    "Inspection",
    "Mending",
    "Mode",
    "OpenParcel",
    "PackGone",
    "Parcel",
    "Paths",
    "Record",
    "Store",
    "StrPath",
    "Survey",
    "Tree",
    "block_key",
    "client_for",
    "create",
    "give_to_owner",
    "is_store",
    "is_vacant",
    "load_policy",
    "pack_name",
    "require_known",
    "require_live",
    "require_store",
    "stored_size",
    "wait_until_free",
    "writer_pids",
]

log = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]

_MOST_UNINDEXED = 6 * COMMIT_AT_WEIGHT  # rows, at which writers wait for the index
_SNAPSHOT_ROOM = 512  # bytes
_BRIEF_WAIT = 0.004  # seconds; encoders make room within this, unless the disk is holding them up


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


def load_policy(store: Path, source: StrPath | None = None) -> tuple[str, Config]:
    """Return the text and meaning of the policy that `source` names, or else of a store's own."""
    if not source and buckets.address_of(store):
        lookup.fetch_policy(store)
    if not source and not (store / CONFIG_NAME).exists():
        return "", Config()
    source = source or store / CONFIG_NAME
    text = configuration.read_text(source)
    return text, configuration.parse(text, source)


def create(path: StrPath, block_size: int = DEFAULT_BLOCK_SIZE, config: StrPath = "default") -> None:
    """Make a store in a missing or empty folder, with a copy of a policy."""
    path = mounts.resolve(path)
    require_short(path)
    text, policy = load_policy(path, config)
    if not lay_out(path, block_size, text):
        return
    try:
        store = Store(path, config=policy, threads=False, rebuild=True)
    except CfsError:
        if buckets.address_of(path) and not Home(path).head().moment:
            with contextlib.suppress(CfsError), contextlib.ExitStack() as stack:
                stack.callback(Lock(path, exclusive=True, wait=False).release)
                homes.clear(path)
        raise
    store.close()


class Store:
    """With `threads` off nothing happens unasked: the caller commits, and calls `maintain`.

    `is_leaving` asks whoever has the store to let go, and says whether they will.
    """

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
        writer: Writer | None = None,
        make_backend: Callable[[Path], Folder] = Folder,
    ) -> None:
        self.path = mounts.resolve(path)
        self.mode = mode
        self.writable = mode is Mode.WRITE
        require_store(self.path)
        require_short(self.path)
        self.config = config or load_policy(self.path)[1]
        self._writer = writer
        self.syncs_remotely = False
        """Whether `sync` also waits until the bucket, if there is one, has the changes."""
        self._subscribers: list[Callable[[Collection[int]], None]] = []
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
            self._bucket = self._open_bucket(stack, is_leaving) if self.is_remote else None
            self._disk = stack.enter_context(contextlib.closing(self._bucket or make_backend(self.path)))
            self._opened = self._open_index(stack, rebuild)
            self._index = self._opened.index
            self._is_sound = False
            stack.callback(lambda: self._index.close(for_good=self._is_sound))
            self._assemble(stack, lock, threads)
            if self.writable:
                self._start_writing(threads)
            self._resources = stack.pop_all()

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Commit, seal and let go. If the commit fails, this raises, having let go all the same."""
        was_writable, self.writable = self.writable, False
        with self._resources:
            if was_writable:
                self.stop_upkeep()
                self._upkeep.close()
                self._is_sound = self._log.is_indexed()  # a full disk may have stopped upkeep halfway
                self.before_unlock(self._space.leave_reserve_file)
                if isinstance(self._bucket, WritableBucket):
                    remote.finish(self._bucket, self._send_all, self.before_unlock)

    def abandon(self) -> None:
        """Let go with no commit, as a crash would."""
        self.stop_upkeep()
        self.writable = False
        self._resources.close()

    def before_unlock(self, action: Callable[[], None]) -> None:
        """Have `action` run once all else is closed, while no other process can have the store yet."""
        self._last.callback(action)

    # Changing the volume: ask first, and then change `catalog` and `contents` under `lock`.

    @property
    def is_failed(self) -> bool:
        """Whether the disk has failed, so that no more changes are taken."""
        return bool(self._log.failure)

    @property
    def is_tight(self) -> bool:
        """Whether the last writer was turned away for lack of room."""
        return self._space.tight

    def begin_change(self) -> None:
        """Raise unless the volume can be changed. A change that frees space needs only this."""
        if not self.writable:
            raise refusal(errno.EROFS)
        if self._log.failure:
            self._log.check()
        if self._publisher:
            self._publisher.check()
        if self._space.tight or self.catalog.draft.weight > COMMIT_AT_WEIGHT:
            self._scheduler.request_commit()

    def admit(self, size: int, wait: bool) -> None:
        """Raise unless `size` more bytes may be stored. Call it without the lock."""
        self.begin_change()
        if self.catalog.draft.weight + self.catalog.older_weight > _MOST_UNINDEXED:
            if not wait:
                raise WouldBlock
            self.commit()
        if not self._ingest.wait_until_below(self._space.backlog // 2, None if wait else _BRIEF_WAIT):
            raise WouldBlock
        if size and self._publisher:
            self._publisher.wait_for_room(self._upkeep, wait)
        if size and not self._space.take_credit(size):
            self._committer.check()
            self._find_room(lambda: self._space.admit(size, self._upkeep.unwritten()), wait)

    def hold_room(self, size: int, wait: bool) -> None:
        """Set room aside for bytes that may come later, or raise ENOSPC. Those need no `admit`."""
        self.admit(0, wait)
        self._find_room(lambda: self._space.hold(size, self._upkeep.unwritten()), wait)

    def release_room(self, size: int) -> None:
        self._space.release(size)
        self._scheduler.request_maintenance()

    def sync(self) -> None:
        """Return once every change so far would survive a power cut."""
        if self.writable:
            self._committer.sync(urgent=True)
            if self.syncs_remotely:
                self._send_all()

    def commit(self) -> None:
        """As `sync`, and have `tree` and other processes see the changes too."""
        if self.writable and self._committer.commit():
            self._scheduler.request_maintenance()

    def update_index(self) -> None:
        """Have `tree` and other processes see what is durable already."""
        if self.writable and not self.is_failed and self._committer.update_index():
            self._scheduler.request_maintenance()

    def request_commit(self) -> None:
        """Ask for a commit without waiting for it."""
        self._scheduler.request_commit()

    @property
    def commits(self) -> int:
        """A count that grows whenever `tree` or the policy changes."""
        return self._committer.count

    def await_commit(self, seen: int, seconds: float) -> None:
        """Wait until `commits` is no longer `seen`, or upkeep has been stopped."""
        with self._committer.progress:
            self._committer.progress.wait_for(
                lambda: self.commits != seen or self._scheduler.is_stopped, seconds
            )

    def set_policy(self, config: Config) -> None:
        """Replace `config`, whose `store` and `cache` must stay as they are. It wakes those who await a commit."""
        self.config = config
        self._committer.set_policy(config)

    def subscribe(self, listener: Callable[[Collection[int]], None]) -> None:
        """Have `listener` told, without the lock, of files whose `stored_bytes` may have changed."""
        self._subscribers.append(listener)

    # Reading.

    def tree(self) -> Forest:
        """Return the files and folders as of the last commit, with the snapshots' among them."""
        return self._index.forest

    def facts(self) -> Facts:
        return self._index.facts

    def refresh(self) -> int:
        """Where another process is the writer, see what it has made durable. Return its last commit's number."""
        if self.mode is not Mode.FOLLOW:
            return 0
        if self._writer:
            self._writer.update_index()
        with self.lock:
            seq = self._index.seq
            self.catalog.reload()
            self._pending.stored.forget_all()
            return seq

    def follow_bucket(self, listener: Callable[[Difference], None]) -> None:
        """If this only reads a bucket, keep up with its writer from now on. `listener` is told without the lock."""

        def announce(difference: Difference) -> None:
            with self.lock:
                self.catalog.reload()
                self._pending.stored.forget_all()
            listener(difference)

        if self._bucket and isinstance(self._index, WatchedIndex):
            interval = self.config.remote.poll_interval
            follower = Follower(self._bucket, self._opened.packs, self._index, interval, announce)
            self._resources.callback(follower.close)

    def bucket_status(self) -> BucketStatus | None:
        return remote.status(self._bucket) if self._bucket else None

    def stored_bytes(self, inode: Inode) -> int:
        """Return what a file's journalled blocks take in the packs, under the lock."""
        return self._pending.stored.of(inode)

    def locate_blocks(self, keys: Sequence[int]) -> dict[int, BlockRef]:
        """Return, by key, those of some blocks that are known."""
        return self._blocks.locate_all(keys)

    def read_block(self, key: int, ref: BlockRef | None = None) -> bytes:
        """Return a block's plain bytes, or raise Damaged. `ref` saves a look-up, and may be out of date."""
        try:
            return self._blocks.get(key, ref)
        except Damaged:
            self.damage.note(lost_keys=[key])
            raise

    def read_blocks(self, refs: Sequence[BlockRef]) -> bytes:
        """Return some blocks' plain bytes end to end. Raise Damaged, also if a ref is out of date."""
        return self._blocks.get_joined(refs)

    def read_bases(self, keys: Sequence[int]) -> bytes:
        """Return end to end, through a cache, the plain bytes of blocks that another is coded against."""
        return self._blocks.get_bases(keys)

    def is_fast(self, ref: BlockRef) -> bool:
        """Say whether a block, with its bases, decodes in about the time of a thread hop."""
        refs = (ref, *map(self._blocks.locate, ref.bases)) if ref.base else (ref,)
        return all(one and one.codec in FAST_CODECS for one in refs)

    def read_patched(self, patched: Patched[Content], size: int) -> bytes:
        try:
            return bytes(self._blocks.get_patched(patched, size))
        except Damaged:
            self.damage.note(lost_keys=[key for key in patched.sources() if isinstance(key, int) and key])
            raise

    def close_packs(self) -> None:
        """Close the packs that were read, or those that the writer deletes would keep their space."""
        self._disk.close_readers()

    def keyed_hash(self, data: bytes) -> bytes:
        """Return a hash that only those who can read this store can compute."""
        return self._blocks.digest(data)

    def room(self) -> Room:
        used = sum(pack.size for pack in self._index.layout.packs()) + self._index.sizes()[0]
        if self.writable:
            free = max(0, self._space.available() - self._ingest.unwritten - self.contents.buffered)
        else:
            disk = os.statvfs(self.path)
            free = disk.f_bavail * disk.f_frsize
        if self._bucket and not self._space.tight:
            free = remote.ROOM
        return Room(used + self._space.held, free, self._index.facts.inodes)

    def statistics(self) -> Statistics:
        found = statistics.gather(
            self.path, FORMAT_VERSION if self.writable else self._opened.version, self._index
        )
        return remote.in_bucket(found, self._bucket) if self._bucket else found

    # Snapshots. `tree` lists them.

    def create_snapshot(
        self, name: bytes, automatic: bool = False, then: Callable[[], None] | None = None
    ) -> Snapshot:
        """Keep the volume as it is, durably. `then` runs under the lock, before anything else can change."""
        self.admit(len(name) + _SNAPSHOT_ROOM, wait=True)
        return self._snapshots.create(name, automatic, then)

    def delete_snapshot(self, snapshot: Snapshot) -> None:
        """What only it holds is let go by later upkeep. This works on a full disk."""
        self.begin_change()
        self._snapshots.delete(snapshot)
        self._scheduler.request_maintenance()

    # Recompressing.

    def hints(self) -> Hints:
        """Return what the recompressor remembers. Only the writer can change it."""
        return self._index.hints

    def remember(self, **facts: object) -> None:
        """Set some of the `facts` that are the recompressor's."""
        self._index.set_facts(**facts)

    def tallies(self) -> list[Tally]:
        return self._index.layout.tallies()

    def dictionaries(self) -> dict[int, bytes]:
        return self._blocks.dictionaries.readable()

    def add_dictionary(self, content: bytes) -> int:
        return self._upkeep.add_dictionary(content)

    def live_block(self, key: int) -> BlockRef | None:
        """Return a block's place if files use it or depend on it, as of the last commit."""
        return self._index.layout.live_block(key)

    def read_record(self, key: int) -> tuple[Record, bytes]:
        """Return a block's record, and its plain bytes checked against their hash."""
        record = self._blocks.record(self._blocks.locate(key))
        return record, self._blocks.decode(record, verify=True)

    def dictionary_of(self, key: int) -> int:
        return self._index.hints.row(key).dictionary

    def parcel(self, keys: Iterable[int], by_name: bool) -> Parcel:
        """Return some blocks for another machine. `by_name` leaves it to fetch those that are in the bucket."""
        parcel = Parcel(self._opened.packs.identity, self.address, self.config.remote.timeout)
        parcel.add(keys, self._blocks, self._bucket if by_name else None)
        return parcel

    def reserve_berth(self) -> Berth:
        """Set a place in the bucket aside for a pack of new records. What is not adopted from there is deleted."""
        self.begin_change()
        assert self._adoption
        return self._adoption.reserve()

    def release_berth(self, number: int) -> None:
        assert self._adoption
        self._adoption.release(number)

    def adopt_pack(self, number: int, olds: Sequence[BlockRef]) -> dict[int, int]:
        """As `replace_block`, for the records in a berth. Return the length of each by key, or 0 if it was refused."""
        assert self._adoption
        self.admit(sum(old.length for old in olds), wait=True)
        by_key = {old.key: old for old in olds}
        records, is_adopted = self._adoption.adopt(number, by_key)
        self._committer.index_behind.set()
        return {
            key: record.length if is_adopted or self.replace_block(by_key[key], record) else 0
            for key, record in records.items()
        }

    def replace_block(self, old: BlockRef, record: Record) -> bool:
        """Store another record of a block, if files still use it and it is still encoded as `old` says."""
        self.admit(record.length, wait=True)
        if record.bases not in ((), old.bases) and not self._blocks.may_depend(old.key, record.bases):
            self._upkeep.seal_bases(record.bases)
        is_replaced = self._blocks.replace(old, record, written=0)
        self._committer.index_behind.set()
        return is_replaced

    def fold(self, ino: int, number: int) -> None:
        """Make one block of a file's block and its patches. It may decode, so call it without the lock."""
        self._upkeep.fold(ino, number)

    def records_changed(self, inos: Collection[int]) -> None:
        """Take note that some files' blocks have been recompressed."""
        with self.lock:
            self._pending.stored.forget(inos)
        self._announce(inos)

    # Upkeep.

    def maintain(self) -> None:
        """Do one round of the upkeep that is due."""
        while wanted := self._folding.next_wanted():
            self._upkeep.fold(*wanted)
        self._upkeep.maintain()

    def compact(self, effort: Effort = THOROUGH, enough: Callable[[], bool] = lambda: False) -> None:
        """Make the store small, stopping between packs once `enough` says so."""
        self._upkeep.compact(effort, enough)

    def stop_upkeep(self) -> None:
        """End all that happens unasked, ahead of closing."""
        if self._publisher:
            self._publisher.interrupt()
        self._scheduler.stop()
        if self._publisher:
            self._publisher.stop()
        with self._committer.progress:
            self._committer.progress.notify_all()

    def rebuild_index(self) -> None:
        self._index.tables.rebuild("another process could not read it")

    def moment(self) -> Moment:
        """Return all of a store that is open in Mode.READ."""
        return Moment(self._index.seq, {pack.number: pack.digest for pack in self._index.layout.packs()})

    def hold_moment(self, pid: int) -> Moment:
        """Commit and seal, and keep the packs so far for a process that copies them, unless room is short."""
        return self._upkeep.hold_moment(pid, self._disk)

    def release_moment(self, pid: int) -> None:
        self._upkeep.release_moment(pid)
        self._scheduler.request_maintenance()

    def source(self, moment: Moment) -> Source:
        """Return what a `Backup` copies."""
        return Source(self._opened.packs, moment, is_at_rest=self.mode is Mode.READ)

    def inspect(self) -> Inspection:
        return Inspection(self._opened, self._blocks)

    def mend(self) -> Mending:
        return Mending(self._opened, self._pending, self._log, self._blocks, self._committer, self._upkeep)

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

    def _send_all(self) -> None:
        if self._publisher:
            self._publisher.send_all(self._upkeep)

    def _open_index(self, stack: contextlib.ExitStack, rebuild: bool) -> opening.Opened:
        name = printable(self.path)
        try:
            if self.mode is Mode.FOLLOW:
                return opening.follow(
                    self.path, self._disk, self._writer.rebuild_index if self._writer else None
                )
            if self._bucket and self._bucket.home.path != self.path:
                return opening.Opening(self._bucket.home.path, self._disk, None, is_view=True).open()
            start = opening.Opening(self.path, self._disk, None if self.writable else stack)
            if self.writable:
                drop_reserve_file(self.path)
            return start.open(rebuild)
        except OSError as error:
            if self.writable and has_no_room(self.path):
                raise CfsError(
                    f"the disk that holds {name} has no room left for the index; free a few "
                    "megabytes on it, or read the store with: cfs mount -o ro"
                ) from None
            if error.filename or isinstance(error, CfsError):
                raise
            raise CfsError(f"{name} can't be opened: {error.strerror}") from None

    def _assemble(self, stack: contextlib.ExitStack, lock: Lock | None, threads: bool) -> None:
        opened, config = self._opened, self.config
        packs, index = opened.packs, opened.index
        self.block_size = packs.identity.block_size
        self.volume_id = packs.identity.volume
        self.damage = KnownDamage(self.path, self.volume_id, self.writable)
        packs.subscribe(lambda problem: self.damage.note([problem]))
        self._space = space = Space(self.path, config, lock)
        stack.callback(space.release_reserve)
        published = self._bucket.home.head().highest_pack if self._bucket else 0
        next_pack = 1 + max([index.facts.highest_pack, published, *self._disk.numbers()])
        self._log = log = Log(packs, space, config.store.parity, next_pack, list(opened.recovery.unsealed))
        self._blocks = blocks = Blocks(packs, index, log)
        self._ingest = stack.enter_context(contextlib.closing(Ingest(blocks, threads and self.writable)))
        self.lock = threading.RLock()
        self.catalog = catalog = Catalog(index)
        # Half of the backlog is for blocks that are partly written, and half for those that wait for an encoder.
        self.contents = Contents(catalog, self._ingest, self.block_size, space.backlog // 2)
        stored = StoredBytes(catalog, blocks, self.block_size)
        self._pending = pending = Pending(self.lock, catalog, self.contents, self._ingest, stored)
        self._committer = committer = Committer(pending, log, index, space, config, self._announce)
        self._folding = folding = Folding(catalog, self.contents, blocks, self.lock)
        self._snapshots = SnapshotKeeper(pending, index, committer)
        metadata = Metadata(packs, index, log, blocks, committer)
        self._manifest = manifest = ManifestKeeper(self._disk, index, log, space, opened.manifest)
        spares = Spares(index, log, blocks, committer)
        compactor = Compactor(packs, index, log, blocks, committer, metadata, manifest, spares)
        self._publisher = None
        if isinstance(self._bucket, WritableBucket):
            self._publisher = Publisher(self._bucket, index, 2 * config.remote.timeout)
        self._upkeep = Upkeep(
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
            self._publisher,
        )
        self._adoption = None
        if isinstance(self._bucket, WritableBucket):
            self._adoption = Adoption(self._bucket, packs.identity, config, log, blocks, self._upkeep)
        self._scheduler = Scheduler(
            pending, committer, folding, log, self._upkeep, config.store.commit_interval
        )

    def _start_writing(self, threads: bool) -> None:
        self._manifest.take_over()
        self._log.seal_ended()
        is_mended = self._index.facts.mended_at >= self._index.seq
        # A crash in the upgrade can leave a new pack that is empty, which compaction would delete.
        has_new_notes = any(pack.notes and pack.role != Role.MIXED for pack in self._index.layout.packs())
        if self._opened.version < FORMAT_VERSION or not (has_new_notes or self._opened.manifest):
            # One pack of the new format is the whole upgrade: earlier releases refuse the store from then on.
            self._committer.commit(always=True)
            self._manifest.update()
            log.warning(
                "%s now has format %d, which earlier releases of cfs can't open",
                printable(self.path),
                FORMAT_VERSION,
            )
        if is_mended:
            self._upkeep.checkpoint()
        for ino in self._index.tree.orphans():  # unlinked while open, and never closed
            self.catalog.remove(ino)
        self._space.keep_reserve()
        if threads:
            self._scheduler.start()
            if self._publisher:
                self._publisher.start(self._upkeep)
            if self._opened.recovery.scanned or self._index.facts.unswept:
                self._scheduler.request_maintenance()

    def _find_room(self, fits: Callable[[], bool], wait: bool) -> None:
        if fits():
            return
        if not wait:
            raise WouldBlock
        self._upkeep.make_room()
        if not fits():
            raise refusal(errno.ENOSPC)

    def _announce(self, inos: Collection[int]) -> None:
        for listener in self._subscribers:
            listener(inos)
