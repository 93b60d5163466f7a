"""Writing packs: one sequence of records, cut into files that are synced and then sealed."""

from __future__ import annotations

import contextlib
import errno
import logging
import threading
from collections.abc import Callable, Iterator, Sequence

from ...codecs import Bytes
from ..format import seal
from ..format.records import PACK_HEADER_SIZE, Record, block_key, parse_note_tag
from ..model import BlockRef, Kind, Note, PackState, Placements, Position
from ..upkeep.space import Space, is_full
from .packs import Packs

log = logging.getLogger(__name__)

_SYNC_AHEAD = 4 << 20  # bytes gathered before they are started on their way to the disk
_RECORDS_AT_ONCE = 256  # a write takes at most 1,024 buffers


def place(placements: Placements, record: Record, pack: int, offset: int, written: int = 0) -> None:
    """Add a record to what the index must learn. Of two records of one block, the later counts."""
    if record.kind == Kind.BLOCK:
        key = block_key(record.tag, record.probe)
        placements.blocks[key] = BlockRef(
            key, pack, offset, record.length, record.size, record.codec, record.dictionary, written
        )
    else:
        number, part, last = parse_note_tag(record.tag)
        placements.notes.append(Note(record.kind, number, part, pack, offset, record.length, last))


class Log:
    def __init__(self, packs: Packs, space: Space, parity: float, next_pack: int) -> None:
        self._packs = packs
        self._disk = packs.disk
        self._space = space
        self._parity = parity
        self._next_pack = next_pack
        self._end = 0
        self._started = 0
        self._unsynced: set[int] = set()
        self._unnamed = False
        self._sync_lock = threading.RLock()
        self._seal_lock = threading.Lock()
        self.lock = threading.RLock()
        self.current: int | None = None
        """The pack that takes records. It is made by the first."""
        self.unsealed: list[PackState] = []
        self.placements = Placements()
        self.committing = Placements()
        """What `cut` handed to a commit, until the index has it."""
        self.failure: OSError | None = None
        """Set for good once the disk has failed a write or a sync: what it holds is then unknown."""
        self.on_roll: Callable[[], None] = lambda: None

    def append(self, record: Record, written: int = 0) -> None:
        self.append_all([record], written)

    def append_all(self, records: Sequence[Record], written: int = 0) -> None:
        """Append records in few writes. If this raises, some of the first may have been appended."""
        with self.lock, self._guard():
            while records:
                records = records[self._append_some(records[:_RECORDS_AT_ONCE], written) :]

    def end(self) -> Position:
        """Return a place that no later record lies before."""
        with self.lock:
            return Position(self.current, self._end) if self.current else Position(self._next_pack, 0)

    def roll(self) -> None:
        """End the current pack, if there is one."""
        with self.lock:
            if self.current:
                self.unsealed.append(PackState(self.current, self._end, sealed=False))
                self.current = None
                self.on_roll()

    def cut(self, entry: Record | None) -> None:
        """Append a commit's journal entry, and move all that is placed so far into `committing`."""
        # Recovery looks for torn writes only in the entry's own pack, so earlier packs are synced first:
        # once while appends go on, and again with them held back if another pack filled meanwhile.
        if self._unsynced - {self.current}:
            self.sync()
        with self._sync_lock, self.lock:
            if self._unsynced - {self.current}:
                self.sync()
            if entry:
                self.append(entry)
            self.committing = self.placements
            self.placements = Placements()

    def sync(self) -> None:
        """Make every record that was appended before this call durable."""
        with self._sync_lock, self._guard(syncing=True):
            with self.lock:
                numbers, unnamed, self._unnamed = set(self._unsynced), self._unnamed, False
                current, end = self.current, self._end
            for number in sorted(numbers):
                self._disk.sync(number)
            if unnamed:
                self._disk.sync_names()
            with self.lock:
                for number in numbers:
                    if number != current or (self.current, self._end) == (current, end):
                        self._unsynced.discard(number)

    def seal_finished(self) -> None:
        """Seal the packs that have ended. On a full disk they stay as they are until there is room."""
        with self._seal_lock:
            while self.unsealed:
                number, size, *_ = self.unsealed[0]
                # Sync first: a seal must never vouch for bytes that a crash could take.
                self._sync_pack(number)
                geometry = seal.plan(size, self._parity)
                trailer = seal.trailer(self._packs.framing(number), geometry, self._packs.reader(number))
                try:
                    with self._guard():
                        self._write(number, size, [trailer])
                except OSError as error:
                    if is_full(error):
                        return
                    raise
                self._sync_pack(number)
                with self.lock:
                    self._disk.finish(number)
                    del self.unsealed[0]
                    self.placements.packs[number] = PackState(number, size, sealed=True)

    def abandon(self, number: int) -> None:
        """Stop caring for a pack that is about to be deleted."""
        with self._seal_lock, self._sync_lock, self.lock:
            self._unsynced.discard(number)
            self.unsealed[:] = [pack for pack in self.unsealed if pack.number != number]
            self.placements.packs.pop(number, None)

    def is_indexed(self) -> bool:
        """Say whether the index has heard of every record."""
        return not (self.placements.packs or self.committing.packs)

    def fail(self, cause: BaseException) -> OSError:
        if not self.failure:
            log.error("writing to the backing disk failed (%s); the volume takes no more changes", cause)
            self.failure = OSError(errno.EIO, f"writing to the backing disk failed: {cause}")
        return OSError(*self.failure.args)

    def check(self) -> None:
        if self.failure:
            raise OSError(*self.failure.args)

    def _sync_pack(self, number: int) -> None:
        # The kernel reports a failed write-back to one sync only, so no two may run side by side.
        with self._sync_lock, self._guard(syncing=True):
            self._disk.sync(number)

    def _append_some(self, records: Sequence[Record], written: int) -> int:
        """Append records in one write, up to the one that fills the pack, and return how many they were."""
        number = self.current or self._space.retry(self._start_pack)
        frames, end = self._packs.framing(number), self._end
        parts: list[Bytes] = []
        offsets = []
        for record in records:
            offsets.append(end)
            parts += (frames.frame(record, end), record.payload)
            end += record.length
            if end >= self._space.pack_size:
                break
        self._write(number, self._end, parts)
        self._end = end
        self._unsynced.add(number)
        for record, offset in zip(records, offsets, strict=False):
            place(self.placements, record, number, offset, written)
        self.placements.end = Position(number, end)
        self.placements.packs[number] = PackState(number, end, sealed=False)
        if end - self._started >= _SYNC_AHEAD:
            whole = end // seal.SECTOR * seal.SECTOR
            self._disk.start_sync(number, self._started, whole - self._started)
            self._started = whole
        if end >= self._space.pack_size:
            self.roll()
        return len(offsets)

    def _start_pack(self) -> int:
        number = self._next_pack
        self._disk.create(number)
        try:
            self._disk.write(number, 0, [self._packs.framing(number).header])
        except OSError:
            self._disk.delete(number)
            raise
        self._next_pack += 1
        self._unnamed = True
        self.current, self._end, self._started = number, PACK_HEADER_SIZE, 0
        return number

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
