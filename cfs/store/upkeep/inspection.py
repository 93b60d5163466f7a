"""A store's insides as fsck needs to see them. Nothing here changes the store."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import Damaged
from ..blocks.blocks import Blocks
from ..blocks.packs import Survey
from ..format import tables
from ..format.records import Record
from ..index import NAME, Index, audit
from ..index.file import Condition
from ..index.forest import Forest
from ..journal.opening import Opened
from ..journal.replay import Replay
from ..model import ROOT, BlockRef, PackState, Placements

_TRIES = 5  # compaction in a mounted store may move the journal while it is being read
_REF_KINDS = "n" * len(BlockRef._fields)
_REFS_AT_ONCE = 1024


@dataclass(frozen=True)
class TreeFaults:
    """How many there are of each."""

    missing_root: int
    wrong_links: int
    unreachable: int
    dangling_names: int
    misplaced_directories: int
    missing_inodes: int
    oversized: int


class Inspection:
    """It looks at a copy of the index, so a writer may go on meanwhile. The caller closes it."""

    def __init__(self, opened: Opened, blocks: Blocks) -> None:
        self._opened = opened
        self._live = opened.index
        self._packs = opened.packs
        self._blocks = blocks
        self._index = self._live.copy()

    def close(self) -> None:
        self._index.close()

    @property
    def tree(self) -> Forest:
        return self._index.forest

    # The index and the manifest.

    def index_damage(self) -> str | None:
        """Return what was wrong with the index, if it had to be rebuilt after the store was opened."""
        return self._live.tables.damage

    def index_at_opening(self) -> str | None:
        """Return "missing", "corrupt" or "stale" if the index was so."""
        opened = self._opened
        if opened.found in (Condition.MISSING, Condition.CORRUPT):
            return str(opened.found.value)
        return (
            "stale"
            if opened.found is Condition.CLOSED and opened.recovery.behind and not opened.was_outdated
            else None
        )

    def lacks_manifest(self) -> bool:
        """Say whether it is missing or damaged, other than by a crash before the first was written."""
        opened = self._opened
        was_closed = opened.found is Condition.CLOSED and not opened.was_outdated
        return opened.version > 1 and not opened.manifest and was_closed

    def wrong_counts(self) -> list[str]:
        return audit.wrong_counts(self._index)

    def tree_faults(self) -> TreeFaults:
        names, extents = audit.name_faults(self.tree), audit.extent_faults(self._index)
        return TreeFaults(
            not self.tree.inode(ROOT),
            len(names.wrong_links),
            len(names.unreachable),
            len(names.dangling),
            len(names.misplaced),
            len(names.missing_directories) + len(extents.missing_files),
            len(extents.oversized),
        )

    def agrees_with_journal(self) -> bool:
        """Say whether the packs' metadata gives the index's tree. Raise Damaged if they lack some of it."""
        index = self._index
        if index.facts.mended_at >= index.seq:
            return True  # it was just rebuilt from packs that have gaps, and its losses say so
        with contextlib.ExitStack() as copies:
            for _ in range(_TRIES):
                if (replayed := self._replayed_fingerprint(index)) is not None:
                    return replayed == audit.fingerprint(index)
                # Before a writer deletes a pack, it copies the notes in it or drops them.
                notes, index = (
                    index.layout.notes(),
                    copies.enter_context(contextlib.closing(self._live.copy())),
                )
                held = {note[:3] for note in notes}
                if set(notes) == {note for note in index.layout.notes() if note[:3] in held}:
                    raise Damaged("the packs lack part of the metadata, and only the index has it")
        return True

    def incomplete_files(self) -> list[int]:
        return audit.incomplete(self.tree)

    def users_of(self, keys: Collection[int]) -> list[tuple[int, int]]:
        """Return (inode, block number) for each use of some blocks, in order."""
        return audit.users_of(self.tree, keys)

    # Packs and blocks.

    def packs(self) -> list[PackState]:
        return self._index.layout.packs()

    def live_blocks(self) -> Iterator[tuple[int, list[BlockRef]]]:
        """Yield, in order, each pack's number and the blocks that files use in it. Lost ones come first."""
        packed: dict[int, list[bytes]] = {pack.number: [] for pack in self.packs()}
        loose: dict[int, list[BlockRef]] = {}
        for row in self._index.layout.all_blocks():
            if row.is_live:
                refs = loose.setdefault(row.pack, [])
                refs.append(row.ref())
                if len(refs) == _REFS_AT_ONCE:  # packed, they take a tenth of the memory
                    packed.setdefault(row.pack, []).append(tables.pack(_REF_KINDS, loose.pop(row.pack)))
        for number in sorted(packed.keys() | loose.keys()):
            refs = [
                ref
                for data in packed.pop(number, ())
                for ref in tables.unpack(_REF_KINDS, data, 0, BlockRef)[0]
            ]
            yield number, refs + loose.pop(number, [])

    def survey(self, number: int) -> Survey:
        """Read a whole pack from the disk itself, or raise FileNotFoundError."""
        self._packs.disk.evict(number)
        try:
            return self._packs.survey(number)
        finally:
            self._packs.disk.close_readers()

    def was_interrupted(self, number: int) -> bool:
        """Say whether a crash may have left a pack's seal half written. The next mount finishes it."""
        opened = self._opened
        listed = opened.manifest.packs.get(number) if opened.manifest else None
        is_open = opened.found is Condition.UNCLOSED and number in opened.recovery.scanned
        return is_open and not (listed and listed.digest)

    def should_be_sealed(self, number: int) -> bool:
        listed = self._opened.manifest.packs.get(number) if self._opened.manifest else None
        return bool(listed and listed.digest)

    def current_pack(self, number: int) -> PackState | None:
        """Return a pack as the writer, if there is one, knows it by now."""
        return self._live.layout.pack(number)

    def is_sound(self, record: Record, decode: bool) -> bool:
        """Say whether a block's record has its dictionary and, with `decode`, gives the bytes of its hash."""
        try:
            if decode:
                self._blocks.decode(record, verify=True)
            elif record.dictionary:
                self._blocks.dictionaries.content(record.dictionary)
        except Damaged:
            return False
        return True

    def is_lost(self, key: int, decode: bool) -> bool:
        """Say whether a block is still needed, and can't be read from where it lies by now, nor from a spare."""
        tried, ref = None, self._live.layout.live_block(key)
        while ref and ref != tried:
            with contextlib.suppress(Damaged):
                if self.is_sound(self._blocks.record(ref), decode):
                    return False
            tried, ref = ref, self._live.layout.live_block(key)
        spare = self._blocks.spare(key) if ref else None
        return bool(ref) and not (spare and self.is_sound(spare, decode))

    def dependants_of(self, keys: Collection[int]) -> set[int]:
        """Return the blocks in use that have a base among some keys."""
        rows = self._index.layout.all_blocks() if keys else ()
        return {row.key for row in rows if any(base in keys for base in row.held_bases)}

    def _replayed_fingerprint(self, index: Index) -> int | None:
        with tempfile.TemporaryDirectory(prefix="cfs-") as folder:
            scratch = Index.create(Path(folder) / NAME, self._packs.identity)

            def replay() -> bool:
                scratch.layout.apply(Placements(notes=index.layout.notes()), {})
                replay = Replay(scratch, self._packs, until=index.seq)
                return replay.is_whole() and not replay.run(counts_blocks=False)

            with contextlib.closing(scratch):
                return audit.fingerprint(scratch) if scratch.write(replay) else None
