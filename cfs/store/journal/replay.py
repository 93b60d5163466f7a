"""Bringing the index's tree up to date from the checkpoints and journal entries that it knows of."""

from __future__ import annotations

import functools
from collections import Counter

from ...errors import Damaged
from ...text import printable
from ..blocks import notes
from ..blocks.packs import Packs
from ..format import changes as changes_format
from ..index import Index, audit
from ..model import INCOMPLETE, Changes, Kind, Note, Placements, Snapshot
from .relink import relink

_COUNTS_AT_ONCE = 200_000  # keys are random, so each batch of counts goes through much of the index


class Replay:
    def __init__(self, index: Index, packs: Packs, promised: int = 0, until: int = 0) -> None:
        """The manifest has `promised` entries up to that number. Those after `until`, if it is given, are left."""
        self._index = index
        self._packs = packs
        held = [note for note in index.layout.notes() if not until or note.number <= until]
        journal = notes.group(note for note in held if note.kind == Kind.JOURNAL)
        self._entries = {copies[0].number: copies for copies in journal}
        self._checkpoints = notes.checkpoints(note for note in held if note.kind == Kind.CHECKPOINT)
        self._newest = until or max(
            promised, index.seq, *self._entries, *(one.seq for one in self._checkpoints)
        )
        self._uses: Counter[int] = Counter()
        self._counts_blocks = True
        self._losses: list[str] = []
        self._doubted: set[int] = set()
        self._doubted_snapshots: list[Snapshot] = []
        self._older_versions: list[Changes] = []

    def is_whole(self) -> bool:
        """Say whether the packs alone can give the tree."""
        return self._reaches_newest(self._base.seq)

    def run(self, counts_blocks: bool = True) -> list[str]:
        """Apply what the tree lacks, in a transaction. Return what was lost, in words.

        Without `counts_blocks` only the tree is made, which is quicker.
        """
        index, self._counts_blocks = self._index, counts_blocks
        if not index.seq or not self._reaches_newest(index.seq):
            base = self._base
            if not base.seq and not index.seq and self._checkpoints and not self._reaches_newest(0):
                base = self._checkpoints[0]  # part of a checkpoint is better than none
            if base.seq > index.seq:
                self._load(base)
        missing, applied = 0, index.seq
        for seq in sorted(number for number in self._entries if number > applied):
            if changes := self._read(self._entries[seq]):
                missing += seq - applied - 1
                if missing or self._losses:
                    self._check_continuity(changes)
                    self._doubted_snapshots += changes.snapshots
                self._apply(seq, changes)
                applied = seq
        if applied < self._newest:
            missing += self._newest - applied
            self._apply(self._newest, Changes())
        self._count_blocks()
        if not self._newest:
            self._losses.append("all metadata is lost")
        if missing:
            self._losses.append(
                f"{missing} commits are lost; files that only they changed are older or absent"
            )
        if self._losses:
            self._mend()
        return self._losses

    @functools.cached_property
    def _base(self) -> notes.Checkpoint:
        """The newest checkpoint that can be read whole."""
        whole = (one for one in self._checkpoints if one.complete and all(map(self._is_readable, one.parts)))
        return next(whole, notes.EMPTY)

    def _reaches_newest(self, seq: int) -> bool:
        return all(self._is_readable(self._entries.get(n, [])) for n in range(seq + 1, self._newest + 1))

    def _is_readable(self, copies: list[Note]) -> bool:
        try:
            return bool(notes.read(self._packs, copies))
        except Damaged:
            return False

    def _read(self, copies: list[Note]) -> Changes | None:
        try:
            return changes_format.from_note(notes.read(self._packs, copies))
        except Damaged:
            return None

    def _apply(self, seq: int, changes: Changes) -> None:
        self._index.apply_to_tree(seq, changes, self._uses)
        if len(self._uses) > _COUNTS_AT_ONCE:
            self._count_blocks()

    def _count_blocks(self) -> None:
        if self._counts_blocks:
            self._index.layout.apply(Placements(), self._uses)
        self._uses.clear()

    def _load(self, base: notes.Checkpoint) -> None:
        index = self._index
        index.clear_tree(self._uses)
        whole = base.complete
        for copies in base.parts:
            changes = self._read(copies)
            self._apply(base.seq, changes or Changes())
            whole &= changes is not None
        if not whole:
            self._losses.append(
                "part of the checkpoint is lost; files may be absent or have lost their names"
            )
            self._doubted_snapshots += index.history.snapshots()
            self._doubted.update(audit.with_holes(index.tree, self._packs.identity.block_size))

    def _check_continuity(self, changes: Changes) -> None:
        """Find files whose blocks a lost commit changed: what we hold of them is another version's."""
        for ino, inode in changes.inodes.items():
            old = self._index.tree.inode(ino)
            edited = ino in changes.extents or ino in changes.cuts
            if changes.cuts.get(ino) == 0:
                self._doubted.discard(ino)
            elif inode.edits != (old.edits if old else 0) + edited:
                if old and ino in self._doubted:
                    old = old._replace(mode=old.mode | INCOMPLETE)
                self._doubted.add(ino)
                # It goes to lost+found under a new number, once the highest is known.
                keys = dict(self._index.tree.extents_from(ino))
                if old and keys:
                    self._older_versions.append(Changes(inodes={ino: old}, extents={ino: keys}))
                    changes.cuts[ino] = 0

    def _mend(self) -> None:
        index = self._index
        mends = Changes(max(index.facts.next_ino, audit.highest_ino(index.tree) + 1))
        for ino in self._doubted:
            if inode := index.tree.inode(ino):
                mends.inodes[ino] = inode._replace(mode=inode.mode | INCOMPLETE)
        for version in self._older_versions:
            for ino, inode in version.inodes.items():
                mends.inodes[mends.next_ino] = inode._replace(ino=mends.next_ino, nlink=1)
                mends.extents[mends.next_ino] = version.extents[ino]
                mends.next_ino += 1
        # They would show a mixture of moments. What only they hold becomes fragments.
        for snapshot in self._doubted_snapshots:
            if index.history.snapshot(snapshot.number):
                mends.dropped_snapshots.add(snapshot.number)
                self._losses.append(f"the snapshot {printable(snapshot.name)} is lost")
        index.apply(index.seq, mends)
        index.sweep_all()
        self._losses += relink(index, fragments=True)
