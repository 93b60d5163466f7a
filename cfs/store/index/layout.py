"""The index's map of the packs: where each block and note lies, and what is still live."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping

from ..format.records import PACK_HEADER_SIZE, spare_name
from ..model import NOWHERE, BlockRef, Kind, Note, PackState, Placements, Role, Tally
from . import schema
from .facts import FactSheet
from .schema import FEW_DEPENDANTS, MANY_DEPENDANTS, BlockRow, note_position
from .table import Table, Tables

_SUMS = (
    *("referenced_bytes", "lost_blocks", "dependants", "dependant_size", "dependant_length"),
    *("bases", "base_size", "base_length", "orphan_length", "unreviewed"),
)
_USES = BlockRow._fields.index("uses")


class Ledger:
    """Sums over the live blocks. They are kept up to date, so that no question about them scans."""

    def __init__(self) -> None:
        self.live: Counter[int] = Counter()
        """Bytes by pack."""
        self.tallies: dict[tuple[int, int], list[int]] = {}
        self.sums = dict.fromkeys(_SUMS, 0)
        """Fields of `Facts`."""

    def count(self, row: BlockRow, sign: int = 1) -> None:
        if not row.is_live:
            return
        sums = self.sums
        if row.pack == NOWHERE:
            sums["lost_blocks"] += sign
            return
        length = sign * row.length
        self.live[row.pack] += length
        sums["referenced_bytes"] += length * row.uses
        if row.base:
            sums["dependants"] += sign
            sums["dependant_size"] += sign * row.size
            sums["dependant_length"] += length
        if row.dependants:
            sums["bases"] += sign
            sums["base_size"] += sign * row.size * row.dependants
            sums["base_length"] += length * row.dependants
            sums["orphan_length"] += length * (row.uses <= 0)
            sums["unreviewed"] += sign * row.needs_review
        tally = self.tallies.setdefault((row.codec, row.dictionary), [0, 0, 0])
        tally[0] += sign
        tally[1] += sign * row.size
        tally[2] += length


class Layout:
    """The methods that change it need a transaction."""

    def __init__(self, tables: Tables, facts: FactSheet) -> None:
        self._facts = facts
        self._blocks: Table[BlockRow] = tables.add(schema.BLOCKS)
        self._notes: Table[Note] = tables.add(schema.NOTES)
        self._packs: Table[PackState] = tables.add(schema.PACKS)
        self._tallies: Table[Tally] = tables.add(schema.TALLIES)
        self._crowded: Table[tuple[int]] = tables.add(schema.CROWDED)
        self.crowd_changes = 0
        """Grows whenever a base may have come to need another spare, or none."""

    def block(self, key: int) -> BlockRef | None:
        row = self._blocks.get(key)
        return row.ref() if row else None

    def live_block(self, key: int) -> BlockRef | None:
        row = self._blocks.get(key)
        return row.ref() if row and row.is_live else None

    def row_or_blank(self, key: int) -> BlockRow:
        return self._blocks.get(key) or BlockRow(key)

    def all_blocks(self) -> Iterator[BlockRow]:
        return iter(self._blocks)

    def crowded(self) -> list[int]:
        return [key for (key,) in self._crowded.all()]

    def spares(self, key: int | None = None) -> list[Note]:
        if key is None:
            return self.notes(Kind.BLOCK)
        number, part = spare_name(key)
        return [note for note in self.notes(Kind.BLOCK, number) if note.part == part]

    def pack(self, number: int) -> PackState | None:
        return self._packs.get(number)

    def packs(self) -> list[PackState]:
        return self._packs.all()

    def tallies(self) -> list[Tally]:
        return self._tallies.all()

    def notes(self, kind: Kind | None = None, number: int | None = None) -> list[Note]:
        """With no `kind`, return all but the spares."""
        if kind is None:
            return list(self._notes.between(note_position((Kind.BLOCK + 1, 0, 0, 0)), schema.END))
        first, end = ((kind, 0), (kind + 1, 0)) if number is None else ((kind, number), (kind, number + 1))
        return list(self._notes.between(note_position((*first, 0, 0)), note_position((*end, 0, 0))))

    def apply(self, placements: Placements, uses: Mapping[int, int], keep_known: bool = False) -> None:
        """Learn of new records, and of changes in blocks' use. `keep_known` moves no block to an earlier pack."""
        for pack in placements.packs.values():
            old = self._packs.get(pack.number)
            self._packs.put(pack._replace(live=old.live, notes=old.notes) if old else pack)
        if placements.packs:
            self._facts.update(highest_pack=max(self._facts.get().highest_pack, *placements.packs))
        self._change_notes([], placements.notes)
        ledger, placed = Ledger(), placements.blocks
        holds: Counter[int] = Counter()
        # In order, so that each group of rows is read and written once.
        for key in sorted(placed.keys() | {key for key, change in uses.items() if change}):
            row, ref = self.row_or_blank(key), placed.get(key)
            place = ref if ref and not (keep_known and row.pack > ref.pack) else row[:_USES]
            new = BlockRow._make((*place, row.uses + uses.get(key, 0), *row[_USES + 1 :]))
            if row.base or new.base:
                holds.subtract(row.held_bases)
                holds.update(new.held_bases)
                if new.written and not new.base:  # it was written afresh, so all is to be tried again
                    new = new._replace(tried=0)
            self._replace(row, new, ledger)
        for key, change in sorted(holds.items()):
            if change:
                row = self.row_or_blank(key)
                self._replace(row, row._replace(dependants=row.dependants + change), ledger)
        self._post(ledger)

    def set_hints(self, key: int, tried: int, sketch: bytes | None) -> None:
        if row := self._blocks.get(key):
            self._blocks.put(row._replace(tried=tried, sketch=row.sketch if sketch is None else sketch))

    def set_reviewed(self, keys: Iterable[int]) -> None:
        ledger = Ledger()
        for row in filter(None, map(self._blocks.get, sorted(keys))):
            self._replace(row, row._replace(reviewed=row.family), ledger)
        self._post(ledger)

    def drop_pack(self, number: int, keys: Iterable[int] | None = None) -> None:
        """Forget a pack. Blocks in it that files still use become lost. The `keys` in it spare a search."""
        pack, ledger = self._packs.get(number), Ledger()
        known = keys is not None and not (pack and pack.live)
        for row in map(self.row_or_blank, sorted(keys or ())) if known else self.all_blocks():
            if row.pack == number:
                self._replace(row, row._replace(pack=NOWHERE, offset=0), ledger)
        self._post(ledger)
        self._drop_notes_in(number)
        self._packs.remove(number)

    def drop_packs(self, numbers: Collection[int]) -> None:
        """Forget some packs, with one search for their blocks."""
        keys: dict[int, list[int]] = {number: [] for number in numbers}
        for row in self.all_blocks() if keys else ():
            if row.pack in keys:
                keys[row.pack].append(row.key)
        for number, held in keys.items():
            self.drop_pack(number, held)

    def mark_vanished(self, number: int) -> None:
        """Stop counting on a pack's notes, and have it read from its start should it be put back."""
        self._drop_notes_in(number)
        pack = self._packs.get(number)
        role, live = (pack.role, pack.live) if pack else (Role.MIXED, 0)
        self._packs.put(PackState(number, role, PACK_HEADER_SIZE, overhead=PACK_HEADER_SIZE, live=live))
        self._facts.update(highest_pack=max(self._facts.get().highest_pack, number))

    def drop_notes(self, notes: Collection[Note]) -> None:
        self._change_notes(notes, [])

    def wrong_counts(self, uses: Mapping[int, int]) -> list[str]:
        """Name the kinds of derived count that differ from a recount. `uses` has each block's right count."""
        ledger, wrong, seen, holds = Ledger(), False, 0, self._holds(uses)
        for row in self._blocks:
            ledger.count(row)
            wrong |= row.uses != uses.get(row.key, 0) or row.dependants != holds.pop(row.key, 0)
            seen += bool(row.uses)
        facts, packs = self._facts.get(), self.packs()
        checks = {
            "block reference counts": wrong or seen != len(uses) or bool(holds),
            "live bytes of packs": {pack.number: pack.live for pack in packs if pack.live} != ledger.live
            or {pack.number: pack.notes for pack in packs if pack.notes} != self._note_bytes(),
            "totals by codec": {tally[:2]: list(tally[2:]) for tally in self.tallies()} != ledger.tallies
            or {name: getattr(facts, name) for name in _SUMS} != ledger.sums,
        }
        return [name for name, is_wrong in checks.items() if is_wrong]

    def recount(self, uses: Mapping[int, int]) -> None:
        ledger, note_bytes, holds = Ledger(), self._note_bytes(), self._holds(uses)
        for key in self.crowded():
            self._crowded.remove(key)
        for key in sorted({row.key for row in self._blocks if row.uses or row.dependants} | {*uses, *holds}):
            row = self.row_or_blank(key)._replace(uses=uses.get(key, 0), dependants=holds[key])
            self._replace(BlockRow(key), row, ledger)
        for pack in self.packs():
            self._packs.put(pack._replace(live=0, notes=note_bytes[pack.number]))
        for tally in self.tallies():
            self._tallies.remove(tally[:2])
        self._facts.update(**dict.fromkeys(_SUMS, 0))
        self._post(ledger)

    def _holds(self, uses: Mapping[int, int]) -> Counter[int]:
        """Return how many dependants each base should have."""
        return Counter(
            key for row in self._blocks if row.base and uses.get(row.key) for key in row.ref().bases
        )

    def _replace(self, old: BlockRow, new: BlockRow, ledger: Ledger) -> None:
        ledger.count(old, -1)
        ledger.count(new)
        if old.dependants or new.dependants:
            self._follow_crowd(old, new)
        if new.uses or new.dependants or new.pack != NOWHERE:
            self._blocks.put(new)
        else:
            self._blocks.remove(new.key)

    def _follow_crowd(self, old: BlockRow, new: BlockRow) -> None:
        least, most = sorted((old.dependants, new.dependants))
        if least < MANY_DEPENDANTS <= most:
            if new.dependants == most:
                self._crowded.put((new.key,))
            else:
                self._crowded.remove(new.key)
        is_crossing = least < MANY_DEPENDANTS <= most or least <= FEW_DEPENDANTS < most
        self.crowd_changes += is_crossing or (most > FEW_DEPENDANTS and old.ref() != new.ref())

    def _post(self, ledger: Ledger) -> None:
        for number, change in ledger.live.items():
            pack = self._packs.get(number) or PackState(number, Role.MIXED, PACK_HEADER_SIZE)
            self._packs.put(pack._replace(live=pack.live + change))
        for key, changes in ledger.tallies.items():
            old = self._tallies.remove(key) or Tally(*key, 0, 0, 0)
            new = Tally(*key, *(was + change for was, change in zip(old[2:], changes, strict=True)))
            if new.blocks:
                self._tallies.put(new)
        self._facts.add(**ledger.sums)

    def _change_notes(self, dropped: Iterable[Note], added: Collection[Note]) -> None:
        changes: Counter[int] = Counter()
        for old in [*[self._notes.remove(note[:4]) for note in dropped], *map(self._notes.put, added)]:
            if old:
                changes[old.pack] -= old.length
        for note in added:
            changes[note.pack] += note.length
        for number, change in changes.items():
            if pack := self._packs.get(number):
                self._packs.put(pack._replace(notes=pack.notes + change))

    def _drop_notes_in(self, number: int) -> None:
        if (pack := self._packs.get(number)) and pack.notes:
            self.drop_notes([note for note in self._notes if note.pack == number])

    def _note_bytes(self) -> Counter[int]:
        found: Counter[int] = Counter()
        for note in self._notes:
            found[note.pack] += note.length
        return found
