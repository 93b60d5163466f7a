"""Bringing the index's tree up to date from the checkpoints and journal entries that it knows of."""

from __future__ import annotations

from ...errors import Damaged
from ..blocks import notes
from ..blocks.packs import Packs
from ..format import changes as journal
from ..index import Index
from ..model import INCOMPLETE, Changes, Kind, Note
from .relink import relink


class Replay:
    def __init__(self, index: Index, packs: Packs) -> None:
        self._index = index
        self._packs = packs
        self._entries = {copies[0].number: copies for copies in notes.group(index.layout.notes(Kind.JOURNAL))}
        self._checkpoints = notes.checkpoints(index.layout.notes(Kind.CHECKPOINT))
        self._base = next((found for found in self._checkpoints if found.complete), notes.EMPTY)
        self._newest = max([index.seq, *self._entries, *(found.seq for found in self._checkpoints)])
        self._losses: list[str] = []
        self._doubted: set[int] = set()
        self._older_versions: list[Changes] = []

    def length(self) -> int:
        """Return how many bytes of notes `anew` would read."""
        return self._base.length + self._index.layout.journal_after(self._base.seq)[1]

    def is_whole(self) -> bool:
        """Say whether the packs alone can give the tree."""
        try:
            for copies in self._base.parts:
                notes.read(self._packs, copies)
            for seq in range(self._base.seq + 1, self._newest + 1):
                notes.read(self._packs, self._entries.get(seq, []))
        except Damaged:
            return False
        return True

    def run(self, anew: bool = False) -> list[str]:
        """Apply what the tree lacks, inside a transaction. Return what was lost, in words."""
        index = self._index
        base = self._base
        if not base.seq and self._checkpoints and not self._reaches_newest(0):
            base = self._checkpoints[0]  # part of a checkpoint is better than none
        lacks_tree = (
            not self._reaches_newest(index.seq) and base.seq > index.seq and (base.complete or not index.seq)
        )
        if anew or lacks_tree or (base.seq and base.complete and not index.seq):
            self._load(base)
        missing, applied = 0, index.seq
        for seq in sorted(number for number in self._entries if number > applied):
            if changes := self._read(self._entries[seq]):
                missing += seq - applied - 1
                if missing or self._losses:
                    self._check_continuity(changes)
                index.apply(seq, changes)
                applied = seq
        if applied < self._newest:
            missing += self._newest - applied
            index.apply(self._newest, Changes())
        if not self._newest:
            self._losses.append("all metadata is lost")
        if missing:
            self._losses.append(
                f"{missing} commits are lost; files that only they changed are older or absent"
            )
        if self._losses:
            self._mend()
        return self._losses

    def _reaches_newest(self, seq: int) -> bool:
        return all(number in self._entries for number in range(seq + 1, self._newest + 1))

    def _read(self, copies: list[Note]) -> Changes | None:
        try:
            return journal.decode(notes.read_content(self._packs, copies))
        except Damaged:
            return None

    def _load(self, base: notes.Checkpoint) -> None:
        index = self._index
        index.tree.clear()
        index.apply(base.seq, Changes())
        whole = base.complete
        for copies in base.parts:
            changes = self._read(copies)
            index.apply(base.seq, changes or Changes())
            whole &= changes is not None
        if not whole:
            self._losses.append(
                "part of the checkpoint is lost; files may be absent or have lost their names"
            )
            index.audit.doubt_holes(self._packs.identity.block_size)
            self._doubted.update(index.audit.incomplete())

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
                keys = self._index.tree.extents(ino, 0, 1 << 62)
                if old and keys:
                    self._older_versions.append(Changes(inodes={ino: old}, extents={ino: keys}))
                    changes.cuts[ino] = 0

    def _mend(self) -> None:
        index = self._index
        mends = Changes(max(index.fact("next_ino"), index.audit.highest_ino() + 1))
        for ino in self._doubted:
            if inode := index.tree.inode(ino):
                mends.inodes[ino] = inode._replace(mode=inode.mode | INCOMPLETE)
        extents = {}
        for version in self._older_versions:
            for ino, inode in version.inodes.items():
                mends.inodes[mends.next_ino] = inode._replace(ino=mends.next_ino, nlink=1)
                extents[mends.next_ino] = version.extents[ino]
                mends.next_ino += 1
        mends.extents = extents
        index.apply(index.seq, mends)
        self._losses += relink(index, fragments=True)
