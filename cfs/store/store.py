"""An open store, as the rest of cfs sees it. Each method passes on to one of its `parts`.

Other packages import only this module and `model`.
"""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from .. import buckets, mounts
from .. import config as configuration
from ..config import Config
from ..errors import CfsError, Damaged, WouldBlock, refusal
from . import remote
from .backend.bucket import lookup
from .backend.bucket.home import Home
from .backend.folder import Folder, pack_name
from .backend.lock import Lock, wait_until_free, writer_pids
from .backend.ownership import give_to_owner
from .blocks.batches import BatchReader, BlockBatch, PackSlot, client_for
from .blocks.packs import Survey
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
from .journal import homes
from .journal.catalog import Catalog, require_live
from .journal.contents import Content, Contents, require_known
from .journal.following import Difference, Follower, WatchedIndex
from .model import (
    FAST_CODECS,
    THOROUGH,
    BlockRef,
    Effort,
    Facts,
    Inode,
    Moment,
    Patched,
    Room,
    Snapshot,
    Statistics,
    Tally,
)
from .parts import Mode, Parts, Writer
from .remote import BucketStatus
from .upkeep import statistics
from .upkeep.backup import Backup, BackupReport, Bar, PackGone
from .upkeep.inspection import Inspection
from .upkeep.mending import Mending
from .upkeep.moment import Source
from .upkeep.scheduler import COMMIT_AT_WEIGHT

__all__ = [
    "BLOCK_SIZES",
    "CONFIG_NAME",
    "DEFAULT_BLOCK_SIZE",
    "INDEX_NAME",
    "Backup",
    "BackupReport",
    "Bar",
    "BatchReader",
    "BlockBatch",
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
    "PackGone",
    "PackSlot",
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


StrPath = str | os.PathLike[str]

_MOST_UNINDEXED = 6 * COMMIT_AT_WEIGHT  # rows, at which writers wait for the index
_SNAPSHOT_ROOM = 512  # bytes
_BRIEF_WAIT = 0.004  # seconds; encoders make room within this, unless the disk is holding them up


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
        self._parts = parts = Parts(
            self.path,
            mode,
            self.config,
            threads=threads,
            rebuild=rebuild,
            wait=wait,
            is_leaving=is_leaving,
            writer=writer,
            make_backend=make_backend,
        )
        self.config, self.address, self.is_remote = parts.config, parts.address, parts.is_remote
        self.block_size, self.volume_id, self.damage = parts.block_size, parts.volume_id, parts.damage
        self.lock, self.catalog, self.contents = parts.lock, parts.catalog, parts.contents

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Commit, seal and let go. If the commit fails, this raises, having let go all the same."""
        self.writable = False
        self._parts.close()

    def abandon(self) -> None:
        """Let go with no commit, as a crash would."""
        self.writable = False
        self._parts.abandon()

    def before_unlock(self, action: Callable[[], None]) -> None:
        """Have `action` run once all else is closed, while no other process can have the store yet."""
        self._parts.before_unlock(action)

    # Changing the volume: ask first, and then change `catalog` and `contents` under `lock`.

    @property
    def is_failed(self) -> bool:
        """Whether the disk has failed, so that no more changes are taken."""
        return bool(self._parts.log.failure)

    @property
    def is_tight(self) -> bool:
        """Whether the last writer was turned away for lack of room."""
        return self._parts.space.tight

    def begin_change(self) -> None:
        """Raise unless the volume can be changed. A change that frees space needs only this."""
        if not self.writable:
            raise refusal(errno.EROFS)
        if self._parts.log.failure:
            self._parts.log.check()
        if self._parts.publisher:
            self._parts.publisher.check()
        if self._parts.space.tight or self.catalog.draft.weight > COMMIT_AT_WEIGHT:
            self._parts.scheduler.request_commit()

    def admit(self, size: int, wait: bool) -> None:
        """Raise unless `size` more bytes may be stored. Call it without the lock."""
        self.begin_change()
        if self.catalog.draft.weight + self.catalog.older_weight > _MOST_UNINDEXED:
            if not wait:
                raise WouldBlock
            self.commit()
        if not self._parts.ingest.wait_until_below(
            self._parts.space.backlog // 2, None if wait else _BRIEF_WAIT
        ):
            raise WouldBlock
        if size and self._parts.publisher:
            self._parts.publisher.wait_for_room(self._parts.upkeep, wait)
        if size and not self._parts.space.take_credit(size):
            self._parts.committer.check()
            self._find_room(lambda: self._parts.space.admit(size, self._parts.upkeep.unwritten()), wait)

    def hold_room(self, size: int, wait: bool) -> None:
        """Set room aside for bytes that may come later, or raise ENOSPC. Those need no `admit`."""
        self.admit(0, wait)
        self._find_room(lambda: self._parts.space.hold(size, self._parts.upkeep.unwritten()), wait)

    def release_room(self, size: int) -> None:
        self._parts.space.release(size)
        self._parts.scheduler.request_maintenance()

    def sync(self) -> None:
        """Return once every change so far would survive a power cut."""
        if self.writable:
            self._parts.committer.sync(urgent=True)
            if self.syncs_remotely:
                self._parts.send_all()

    def commit(self) -> None:
        """As `sync`, and have `tree` and other processes see the changes too."""
        if self.writable and self._parts.committer.commit():
            self._parts.scheduler.request_maintenance()

    def update_index(self) -> None:
        """Have `tree` and other processes see what is durable already."""
        if self.writable and not self.is_failed and self._parts.committer.update_index():
            self._parts.scheduler.request_maintenance()

    def request_commit(self) -> None:
        """Ask for a commit without waiting for it."""
        self._parts.scheduler.request_commit()

    @property
    def commits(self) -> int:
        """A count that grows whenever `tree` or the policy changes."""
        return self._parts.committer.count

    def await_commit(self, seen: int, seconds: float) -> None:
        """Wait until `commits` is no longer `seen`, or upkeep has been stopped."""
        with self._parts.committer.progress:
            self._parts.committer.progress.wait_for(
                lambda: self.commits != seen or self._parts.scheduler.is_stopped, seconds
            )

    def set_policy(self, config: Config) -> None:
        """Replace `config`, whose `store`, `cache` and `remote` must not change. It wakes those who await a commit."""
        self.config = config
        self._parts.committer.set_policy(config)

    def subscribe(self, listener: Callable[[Collection[int]], None]) -> None:
        """Have `listener` told, without the lock, of files whose `stored_bytes` may have changed."""
        self._parts.subscribers.append(listener)

    # Reading.

    def tree(self) -> Forest:
        """Return the files and folders as of the last commit, with the snapshots' among them."""
        return self._parts.index.forest

    def facts(self) -> Facts:
        return self._parts.index.facts

    def refresh(self) -> int:
        """Where another process is the writer, see what it has made durable. Return its last commit's number."""
        if self.mode is not Mode.FOLLOW:
            return 0
        if self._writer:
            self._writer.update_index()
        with self.lock:
            seq = self._parts.index.seq
            self.catalog.reload()
            self._parts.pending.stored.forget_all()
            return seq

    def follow_bucket(self, listener: Callable[[Difference], None]) -> None:
        """If this only reads a bucket, keep up with its writer from now on. `listener` is told without the lock."""

        def announce(difference: Difference) -> None:
            with self.lock:
                self.catalog.reload()
                self._parts.pending.stored.forget_all()
            listener(difference)

        if self._parts.bucket and isinstance(self._parts.index, WatchedIndex):
            interval = self.config.remote.poll_interval
            follower = Follower(
                self._parts.bucket, self._parts.opened.packs, self._parts.index, interval, announce
            )
            self._parts.resources.callback(follower.close)

    def bucket_status(self) -> BucketStatus | None:
        return remote.status(self._parts.bucket) if self._parts.bucket else None

    def stored_bytes(self, inode: Inode) -> int:
        """Return what a file's journalled blocks take in the packs, under the lock."""
        return self._parts.pending.stored.of(inode)

    def locate_blocks(self, keys: Sequence[int]) -> dict[int, BlockRef]:
        """Return, by key, those of some blocks that are known."""
        return self._parts.blocks.locate_all(keys)

    def read_block(self, key: int, ref: BlockRef | None = None) -> bytes:
        """Return a block's plain bytes, or raise Damaged. `ref` saves a look-up, and may be out of date."""
        try:
            return self._parts.blocks.get(key, ref)
        except Damaged:
            self.damage.note(lost_keys=[key])
            raise

    def read_blocks(self, refs: Sequence[BlockRef]) -> bytes:
        """Return some blocks' plain bytes end to end. Raise Damaged, also if a ref is out of date."""
        return self._parts.blocks.get_joined(refs)

    def read_bases(self, keys: Sequence[int]) -> bytes:
        """Return end to end, through a cache, the plain bytes of blocks that another is coded against."""
        return self._parts.blocks.get_bases(keys)

    def is_fast(self, ref: BlockRef) -> bool:
        """Say whether a block, with its bases, decodes in about the time of a thread hop."""
        refs = (ref, *map(self._parts.blocks.locate, ref.bases)) if ref.base else (ref,)
        return all(one and one.codec in FAST_CODECS for one in refs)

    def read_patched(self, patched: Patched[Content], size: int) -> bytes:
        try:
            return bytes(self._parts.blocks.get_patched(patched, size))
        except Damaged:
            self.damage.note(lost_keys=[key for key in patched.sources() if isinstance(key, int) and key])
            raise

    def has_pack(self, number: int) -> bool:
        """Say whether a pack that the index names is really there."""
        return self._parts.disk.exists(number)

    def evict_pack(self, number: int) -> None:
        """Drop a pack from any cache, so that the next read shows what the disk or the bucket really holds."""
        with contextlib.suppress(FileNotFoundError):  # compaction has deleted it
            self._parts.disk.evict(number)

    def close_packs(self) -> None:
        """Close the packs that were read, or those that the writer deletes would keep their space."""
        self._parts.disk.close_readers()

    def keyed_hash(self, data: bytes) -> bytes:
        """Return a hash that only those who can read this store can compute."""
        return self._parts.blocks.digest(data)

    def room(self) -> Room:
        used = sum(pack.size for pack in self._parts.index.layout.packs()) + self._parts.index.sizes()[0]
        if self.writable:
            free = max(
                0, self._parts.space.available() - self._parts.ingest.unwritten - self.contents.buffered
            )
        else:
            disk = os.statvfs(self.path)
            free = disk.f_bavail * disk.f_frsize
        if self._parts.bucket and not self._parts.space.tight:
            free = remote.ROOM
        return Room(used + self._parts.space.held, free, self._parts.index.facts.inodes)

    def statistics(self) -> Statistics:
        found = statistics.gather(
            self.path, FORMAT_VERSION if self.writable else self._parts.opened.version, self._parts.index
        )
        return remote.in_bucket(found, self._parts.bucket) if self._parts.bucket else found

    # Snapshots. `tree` lists them.

    def create_snapshot(
        self, name: bytes, automatic: bool = False, then: Callable[[], None] | None = None
    ) -> Snapshot:
        """Keep the volume as it is, durably. `then` runs under the lock, before anything else can change."""
        self.admit(len(name) + _SNAPSHOT_ROOM, wait=True)
        return self._parts.snapshots.create(name, automatic, then)

    def delete_snapshot(self, snapshot: Snapshot) -> None:
        """What only it holds is let go by later upkeep. This works on a full disk."""
        self.begin_change()
        self._parts.snapshots.delete(snapshot)
        self._parts.scheduler.request_maintenance()

    # Recompressing.

    def hints(self) -> Hints:
        """Return what the recompressor remembers. Only the writer can change it."""
        return self._parts.index.hints

    def remember(self, **facts: object) -> None:
        """Set some of the `facts` that are the recompressor's."""
        self._parts.index.set_facts(**facts)

    def tallies(self) -> list[Tally]:
        return self._parts.index.layout.tallies()

    def dictionaries(self) -> dict[int, bytes]:
        return self._parts.blocks.dictionaries.readable()

    def add_dictionary(self, content: bytes) -> int:
        return self._parts.upkeep.add_dictionary(content)

    def live_block(self, key: int) -> BlockRef | None:
        """Return a block's place if files use it or depend on it, as of the last commit."""
        return self._parts.index.layout.live_block(key)

    def read_record(self, key: int) -> tuple[Record, bytes]:
        """Return a block's record, and its plain bytes checked against their hash."""
        record = self._parts.blocks.record(self._parts.blocks.locate(key))
        return record, self._parts.blocks.decode(record, verify=True)

    def dictionary_of(self, key: int) -> int:
        return self._parts.index.hints.row(key).dictionary

    def block_batch(self, keys: Iterable[int], by_name: bool) -> BlockBatch:
        """Return some blocks for another machine. `by_name` leaves it to fetch those that are in the bucket."""
        batch = BlockBatch(self._parts.opened.packs.identity, self.address, self.config.remote.timeout)
        batch.add(keys, self._parts.blocks, self._parts.bucket if by_name else None)
        return batch

    def reserve_slot(self) -> PackSlot:
        """Set a place in the bucket aside for a pack of new records. What is not adopted from there is deleted."""
        self.begin_change()
        assert self._parts.adoption
        return self._parts.adoption.reserve()

    def release_slot(self, number: int) -> None:
        assert self._parts.adoption
        self._parts.adoption.release(number)

    def adopt_pack(self, number: int, olds: Sequence[BlockRef]) -> dict[int, int]:
        """As `replace_block`, for the records in a slot. Return the length of each by key, or 0 if it was refused."""
        assert self._parts.adoption
        self.admit(sum(old.length for old in olds), wait=True)
        by_key = {old.key: old for old in olds}
        records, is_adopted = self._parts.adoption.adopt(number, by_key)
        self._parts.committer.index_behind.set()
        return {
            key: record.length if is_adopted or self.replace_block(by_key[key], record) else 0
            for key, record in records.items()
        }

    def replace_block(self, old: BlockRef, record: Record) -> bool:
        """Store another record of a block, if files still use it and it is still encoded as `old` says."""
        self.admit(record.length, wait=True)
        if record.bases not in ((), old.bases) and not self._parts.blocks.may_depend(old.key, record.bases):
            self._parts.upkeep.seal_bases(record.bases)
        is_replaced = self._parts.blocks.replace(old, record, written=0)
        self._parts.committer.index_behind.set()
        return is_replaced

    def fold(self, ino: int, number: int) -> None:
        """Make one block of a file's block and its patches. It may decode, so call it without the lock."""
        self._parts.upkeep.fold(ino, number)

    def records_changed(self, inos: Collection[int]) -> None:
        """Take note that some files' blocks have been recompressed."""
        with self.lock:
            self._parts.pending.stored.forget(inos)
        self._parts.announce(inos)

    # Upkeep.

    def maintain(self) -> None:
        """Do one round of the upkeep that is due."""
        while wanted := self._parts.folding.next_wanted():
            self._parts.upkeep.fold(*wanted)
        self._parts.upkeep.maintain()

    def compact(self, effort: Effort = THOROUGH, enough: Callable[[], bool] = lambda: False) -> None:
        """Make the store small, stopping between packs once `enough` says so."""
        self._parts.upkeep.compact(effort, enough)

    def stop_upkeep(self) -> None:
        """End all that happens unasked, ahead of closing."""
        self._parts.stop_upkeep()

    def rebuild_index(self) -> None:
        self._parts.index.tables.rebuild("another process could not read it")

    def moment(self) -> Moment:
        """Return all of a store that is open in Mode.READ."""
        return Moment(
            self._parts.index.seq, {pack.number: pack.digest for pack in self._parts.index.layout.packs()}
        )

    def hold_moment(self, pid: int) -> Moment:
        """Commit and seal, and keep the packs so far for a process that copies them, unless room is short."""
        return self._parts.upkeep.hold_moment(pid, self._parts.disk)

    def release_moment(self, pid: int) -> None:
        self._parts.upkeep.release_moment(pid)
        self._parts.scheduler.request_maintenance()

    def source(self, moment: Moment) -> Source:
        """Return what a `Backup` copies."""
        return Source(self._parts.opened.packs, moment, is_at_rest=self.mode is Mode.READ)

    def inspect(self) -> Inspection:
        return Inspection(self._parts.opened, self._parts.blocks)

    def mend(self) -> Mending:
        return Mending(
            self._parts.opened,
            self._parts.pending,
            self._parts.log,
            self._parts.blocks,
            self._parts.committer,
            self._parts.upkeep,
        )

    def _find_room(self, fits: Callable[[], bool], wait: bool) -> None:
        if fits():
            return
        if not wait:
            raise WouldBlock
        self._parts.upkeep.make_room()
        if not fits():
            raise refusal(errno.ENOSPC)
