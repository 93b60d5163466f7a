"""Writing packs. Records are appended to two at a time, one for data and one for metadata."""

from __future__ import annotations

import contextlib
import errno
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from ...codecs import Bytes
from ...errors import is_full
from ..format import record_table, seal
from ..format.records import OPENING_SIZE, Framing, Record, place_of
from ..model import BlockRef, Note, PackState, Placements, Position, Role
from .packs import Packs

log = logging.getLogger(__name__)

T = TypeVar("T")

_SYNC_AHEAD = 4 << 20  # bytes gathered before they are started on their way to the disk
_RECORDS_AT_ONCE = 256  # a write takes at most 1,024 buffers
_MOST_RECORDS = 1 << 16  # of a pack, since its table is kept in memory until it is sealed
_METADATA_PACK_SIZE = 4 << 20  # at most: a note gets parity and a second copy only once its pack has ended


class DiskSpace(Protocol):
    pack_size: int

    def retry(self, action: Callable[[], T]) -> T:
        """Run `action`, and run it again for as long as it finds the disk full and room can be made."""


@dataclass
class OpenPack:
    """A pack that has no seal yet."""

    framing: Framing
    state: PackState
    places: list[BlockRef | Note] = field(default_factory=list)
    has_moved: bool = False
    """Whether it holds something that takes the place of a record in another pack."""
    has_table: bool = False
    started: int = 0
    """How much of it is already on its way to the disk."""


class Log:
    def __init__(
        self, packs: Packs, space: DiskSpace, parity: float, next_pack: int, unsealed: list[OpenPack]
    ) -> None:
        self._packs = packs
        self._disk = packs.disk
        self._space = space
        self._parity = parity
        self._next_pack = next_pack
        self._current: dict[int, OpenPack] = {}
        """By role. Each is made by its first record."""
        self._ended = unsealed
        self._unsynced: set[int] = set()
        self._unnamed = False
        self._sync_lock = threading.RLock()
        self._seal_lock = threading.RLock()
        self._placements = Placements()
        self._indexing = Placements()
        self.lock = threading.RLock()
        self.failure: OSError | None = None
        """Set for good once the disk has failed a write or a sync: what it holds is then unknown."""
        self.packs_changed = threading.Event()
        """Set whenever a pack starts or ends."""
        self.metadata_packs_ended = 0

    def append(self, role: Role, records: Sequence[Record], written: int = 0, is_move: bool = False) -> None:
        """Append records in few writes. If this raises, some of the first may have been appended."""
        with self.lock, self._guard():
            while records:
                pack = self._current.get(role) or self._space.retry(lambda: self._start_pack(role))
                pack.has_moved |= is_move
                records = records[self._append_some(pack, records[:_RECORDS_AT_ONCE], written) :]

    def supersede(self, old: BlockRef | None, record: Record, written: int, is_move: bool) -> None:
        """Append another record of a block. Readers take the one in the later pack, so it goes in no earlier one."""
        with self.lock:
            if old and 0 < self.current(Role.DATA) < old.pack:
                self.roll(Role.DATA)
            self.append(Role.DATA, [record], written, is_move)

    def append_entry(self, entry: Record) -> None:
        """Append a journal entry, once every other pack is synced: recovery looks for torn writes only in its own."""
        # Once while appends go on. Blocks that come meanwhile are for a later entry.
        self._sync(but=self.current(Role.METADATA))
        with self._sync_lock, self.lock:
            for pack in self._ended:
                if pack.state.role == Role.METADATA and pack.state.number in self._unsynced:
                    self._sync(but=self.current(Role.METADATA))
            self.append(Role.METADATA, [entry])

    def reserve(self) -> int:
        """Return a number for a pack that another process will make."""
        with self.lock:
            self._next_pack += 1
            return self._next_pack - 1

    def adopt(self, data: bytes, state: PackState, places: Sequence[BlockRef | Note]) -> None:
        """Store a sealed pack that has a reserved number, durably."""
        with self._guard():
            self._space.retry(lambda: self._disk.replace(state.number, [data]))
        with self.lock:
            self._placements.packs[state.number] = state
            for place in places:
                self._placements.add(place)

    def sync_entry(self) -> None:
        """Make the last journal entry durable, without waiting for data that came after it."""
        self._sync(but=self.current(Role.DATA))

    def sync(self) -> None:
        """Make every record that was appended before this call durable."""
        self._sync()

    def current(self, role: Role) -> int:
        """Return the number of the pack that takes records of a role, or 0."""
        pack = self._current.get(role)
        return pack.state.number if pack else 0

    def data_end(self) -> Position:
        """Return a place that no later record of the data packs lies before."""
        with self.lock:
            pack = self._current.get(Role.DATA)
            return Position(pack.state.number, pack.state.size) if pack else Position(self._next_pack, 0)

    def roll(self, *roles: Role) -> None:
        """End the current packs of some roles, or of both."""
        with self.lock:
            for role in roles or (Role.DATA, Role.METADATA):
                if pack := self._current.pop(role, None):
                    self._ended.append(pack)
                    self.metadata_packs_ended += role == Role.METADATA
                    self.packs_changed.set()

    def seal_ended(self) -> None:
        """Seal the packs that have ended. On a full disk they stay as they are until there is room."""
        with self._seal_lock:
            while self._ended:
                try:
                    state = self._seal(self._ended[0])
                except OSError as error:
                    if is_full(error):
                        return
                    raise
                with self.lock:
                    self._disk.finish(state.number)
                    del self._ended[0]
                    self._placements.packs[state.number] = state

    def seal_moved(self) -> bool:
        """Give parity to all that has been moved, so that its old place may go. Say whether that could be done."""
        with self._seal_lock:
            with self.lock:
                # Both, whatever they hold: later records must lie after any pack that is now deleted.
                self.roll()
                moved = [pack for pack in self._ended if pack.has_moved]
            self.seal_ended()
            return not any(pack is other for pack in moved for other in self._ended)

    def abandon(self, number: int) -> None:
        """Stop caring for a pack that is about to be deleted."""
        with self._seal_lock, self._sync_lock, self.lock:
            self._unsynced.discard(number)
            self._ended[:] = [pack for pack in self._ended if pack.state.number != number]
            self._placements.packs.pop(number, None)

    def unindexed(self, key: int) -> BlockRef | None:
        # In the order in which a placement travels, so that it can't slip past.
        return self._placements.blocks.get(key) or self._indexing.blocks.get(key)

    def is_indexed(self) -> bool:
        """Say whether the index has heard of every record."""
        return not (self._placements.packs or self._indexing.packs)

    def begin_indexing(self) -> Placements:
        """Return all that the index doesn't know, having made it durable: the index is never ahead of the packs."""
        with self.lock:
            new, held = self._placements, self._indexing  # something is held if the last attempt failed
            self._indexing = Placements(
                held.blocks | new.blocks, held.notes + new.notes, held.packs | new.packs
            )
            self._placements = Placements()
        self.sync()
        return self._indexing

    def end_indexing(self) -> None:
        self._indexing = Placements()

    def fail(self, cause: BaseException) -> OSError:
        if not self.failure:
            reason = cause.strerror if isinstance(cause, OSError) and cause.strerror else cause
            log.error("writing to the backing disk failed (%s); the volume takes no more changes", reason)
            self.failure = OSError(errno.EIO, f"writing to the backing disk failed: {reason}")
        return OSError(*self.failure.args)

    def check(self) -> None:
        if self.failure:
            raise OSError(*self.failure.args)

    def _sync(self, but: int = 0) -> None:
        # The kernel reports a failed write-back to one sync only, so no two may run side by side.
        with self._sync_lock, self._guard(syncing=True):
            with self.lock:
                numbers, unnamed = sorted(self._unsynced - {but}), self._unnamed
                if not numbers:
                    return
                self._unsynced.difference_update(numbers)
                self._unnamed = False
            for number in numbers:
                self._disk.sync(number)
            if unnamed:
                self._disk.sync_names()

    def _seal(self, pack: OpenPack) -> PackState:
        number = pack.state.number
        if pack.framing.version > 1 and not pack.has_table:
            table, state = record_table.encode(pack.places), pack.state
            with self._guard():
                self._write(number, state.size, [pack.framing.frame(table, state.size), table.payload])
            pack.state = state._replace(
                size=state.size + table.length, overhead=state.overhead + table.length
            )
            pack.has_table, pack.places = True, []
        # Sync first: a seal must never vouch for bytes that a crash could take.
        self._sync_pack(number)
        made, trailer = seal.make(
            pack.framing, seal.plan(pack.state.size, self._parity), self._packs.reader(number)
        )
        with self._guard():
            self._write(number, pack.state.size, [trailer])
        self._sync_pack(number)
        return pack.state._replace(digest=made.digest)

    def _sync_pack(self, number: int) -> None:
        with self._sync_lock, self._guard(syncing=True):
            self._disk.sync(number)

    def _append_some(self, pack: OpenPack, records: Sequence[Record], written: int) -> int:
        """Append records in one write, up to the one that fills the pack, and return how many they were."""
        number, role, start, *_ = pack.state
        limit = (
            self._space.pack_size if role == Role.DATA else min(self._space.pack_size, _METADATA_PACK_SIZE)
        )
        parts: list[Bytes] = []
        places, end = [], start
        for record in records:
            places.append(place_of(record, number, end, written))
            parts += (pack.framing.frame(record, end), record.payload)
            end += record.length
            if end >= limit:
                break
        self._write(number, start, parts)
        self._unsynced.add(number)
        self._placements.packs[number] = pack.state = PackState(number, role, end, 0, OPENING_SIZE)
        pack.places += places
        for place in places:
            self._placements.add(place)
        if end - pack.started >= _SYNC_AHEAD:
            whole = end // seal.SECTOR * seal.SECTOR
            self._disk.start_sync(number, pack.started, whole - pack.started)
            pack.started = whole
        if end >= limit or len(pack.places) >= _MOST_RECORDS:
            self.roll(Role(role))
        return len(places)

    def _start_pack(self, role: Role) -> OpenPack:
        number = self._next_pack
        frames = Framing(self._packs.identity, number)
        self._disk.create(number)
        try:
            self._disk.write(number, 0, [frames.opening(role)])
        except OSError:
            self._disk.delete(number)
            raise
        self._next_pack += 1
        self._unnamed = True
        self._unsynced.add(number)
        pack = self._current[role] = OpenPack(frames, PackState(number, role, OPENING_SIZE, 0, OPENING_SIZE))
        self._placements.packs[number] = pack.state
        self.packs_changed.set()
        return pack

    def _write(self, number: int, offset: int, parts: list[Bytes]) -> None:
        try:
            self._space.retry(lambda: self._disk.write(number, offset, parts))
        except OSError as error:
            if is_full(error):
                self._disk.truncate(number, offset)
            raise

    @contextlib.contextmanager
    def _guard(self, syncing: bool = False) -> Iterator[None]:
        """A write that finds the disk full can be tried again. After any other failure, nothing can."""
        self.check()
        try:
            yield
        except OSError as error:
            if is_full(error) and not syncing:
                raise
            raise self.fail(error) from error
