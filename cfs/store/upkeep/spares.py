"""Spares: second records of the bases that many blocks depend on, each in another pack than the first."""

from __future__ import annotations

from collections.abc import Set

from ...errors import Damaged, is_full
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..format.records import spare_encoding, spare_key
from ..index import Index
from ..index.schema import FEW_DEPENDANTS, BlockRow
from ..journal.commit import Committer
from ..model import Note, Role

_SMALL = 2048  # such a spare lies with the metadata, so that a small store needs no pack for it alone


class Spares:
    """Calls must not overlap: `Upkeep` makes them under its lock."""

    def __init__(self, index: Index, log: Log, blocks: Blocks, committer: Committer) -> None:
        self._index = index
        self._layout = index.layout
        self._log = log
        self._blocks = blocks
        self._commit = committer.commit
        self._seen = -1

    def keep(self, leaving: Set[int] = frozenset()) -> None:
        """Give each crowded base a spare outside the packs that are `leaving`, and drop those not needed."""
        changes = self._layout.crowd_changes
        if changes == self._seen and not leaving:
            return
        held: dict[int, list[Note]] = {key: [] for key in self._layout.crowded()}
        for note in self._layout.spares():
            held.setdefault(spare_key(note), []).append(note)
        dropped: list[Note] = []
        is_changed = False
        for key, notes in sorted(held.items()):
            row = self._layout.row_or_blank(key)
            if not row.is_live or (row.dependants <= FEW_DEPENDANTS and self._is_readable(row)):
                dropped += notes
            elif fit := [note for note in notes if note.pack not in leaving and _stands_in(note, row)]:
                dropped += [note for note in notes if note != fit[-1]]
            else:
                try:
                    self._renew(row)
                except Damaged:
                    continue  # it is for fsck to report
                except OSError as error:
                    if leaving or not is_full(error):
                        raise
                    changes = -1  # freeing space comes first, and this is tried again
                    continue
                is_changed = True
                dropped += notes
        if is_changed:
            self._commit()
        if dropped:
            self._index.write(lambda: self._layout.drop_notes(self._still_held(dropped)))
        self._seen = changes

    def _still_held(self, notes: list[Note]) -> list[Note]:
        """A new spare has taken the row of an old one in the same pack."""
        return [note for note in notes if note in self._layout.spares(spare_key(note))]

    def _is_readable(self, row: BlockRow) -> bool:
        try:
            return bool(self._blocks.record(row.ref()))
        except Damaged:
            return False

    def _renew(self, row: BlockRow) -> None:
        """Copy a base's record. If that is lost, write two from its spare."""
        if not self._is_readable(row) or row.base:
            self._blocks.restore(row.key, self._blocks.get(row.key))
        ref = self._blocks.locate(row.key)
        record = self._blocks.record(ref)
        role = Role.METADATA if record.length <= _SMALL else Role.DATA
        with self._log.lock:
            if ref and ref.pack == self._log.current(role):
                self._log.roll(role)
            self._log.append(role, [record._replace(is_spare=True)], is_move=True)


def _stands_in(spare: Note, row: BlockRow) -> bool:
    return row.pack not in (0, spare.pack) and spare_encoding(spare) == (row.codec, row.dictionary)
