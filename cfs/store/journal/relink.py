"""Making a tree whole again after part of its metadata is lost."""

from __future__ import annotations

import os
import stat
import time

from ...text import printable
from ..index import Index, audit
from ..index.paths import Paths
from ..index.schema import BlockRow
from ..model import INCOMPLETE, ROOT, Changes, Inode, Kind

LOST_AND_FOUND = b"lost+found"


def relink(index: Index, fragments: bool = False) -> list[str]:
    """Give every inode a path and the right link count, and return in words what was lost or moved.

    With `fragments`, blocks that no file uses become files too. This changes the index alone, so it
    marks it as needing a checkpoint.
    """

    def change() -> list[str]:
        mender = _Mender(index)
        mender.invent_missing_inodes()
        mender.drop_bad_names()
        mender.adopt_orphans()
        if fragments:
            mender.adopt_blocks()
        mender.correct_counts()
        index.set_facts(mended_at=index.seq)
        return mender.report

    return index.write(change)


class _Mender:
    def __init__(self, index: Index) -> None:
        self._index = index
        self._tree = index.tree
        self._block_size = index.identity.block_size
        self._next_ino = max(index.facts.next_ino, audit.highest_ino(index.tree) + 1, ROOT + 1)
        self.report: list[str] = []

    def invent_missing_inodes(self) -> None:
        missing = audit.name_faults(self._tree).missing_directories
        made = {ino: self._new(ino, stat.S_IFDIR | 0o700) for ino in missing}
        if not self._tree.inode(ROOT):
            made[ROOT] = self._new(ROOT, stat.S_IFDIR | 0o755)
        for ino, size in audit.extent_faults(self._index).missing_files.items():
            inode = self._new(ino, stat.S_IFREG | 0o600 | INCOMPLETE)
            made[ino] = inode._replace(size=size)
        for parent, _, ino in self._tree.names_of(list(made)):
            made[ino] = made[ino]._replace(parent=parent)
        self._apply(Changes(inodes=made))
        if made:
            self.report.append(
                f"files or folders that have lost their owners, modes and times: {len(made):,}"
            )

    def drop_bad_names(self) -> None:
        changes, paths, faults = Changes(), Paths(self._tree), audit.name_faults(self._tree)
        for parent, name, _ in faults.dangling:
            self.report.append(f"{printable(os.path.join(paths.of(parent), name))} is lost")
            changes.names.setdefault(parent, {})[name] = 0
        for parent, name, _ in faults.misplaced:
            changes.names.setdefault(parent, {})[name] = 0
        self._apply(changes)

    def adopt_orphans(self) -> None:
        """Those that have no name go first; what is still out of reach after them is a loop of folders."""
        while unreachable := audit.name_faults(self._tree).unreachable:
            names = self._tree.names_of(unreachable)
            adopted = sorted(set(unreachable) - {ino for _, _, ino in names})
            changes, home = Changes(), self._lost_and_found()
            if not adopted:
                parent, name, ino = names[0]
                changes.names[parent], adopted = {name: 0}, [ino]
            for ino in adopted:
                changes.names.setdefault(home, {})[self._free_name(home, b"#%d" % ino)] = ino
                changes.inodes[ino] = self._inode(ino)._replace(parent=home)
            self._apply(changes)
            self.report.append(f"files or folders with no name, now in lost+found: {len(adopted):,}")

    def adopt_blocks(self) -> None:
        """They may be all that is left of a file, and compaction would destroy them. A short one ends a run."""
        layout = self._index.layout
        dictionaries = {0, *(note.number for note in layout.notes(Kind.DICTIONARY))}

        def is_whole(row: BlockRow) -> bool:
            bases = map(layout.row_or_blank, row.ref().bases)
            has_bases = all(not base.base and is_whole(base) for base in bases)
            return bool(row.pack) and row.dictionary in dictionaries and has_bases

        unused = [row for row in layout.all_blocks() if not row.uses and is_whole(row)]
        roles = {pack.number: pack.role for pack in layout.packs()}
        runs: list[list[BlockRow]] = []
        for ref in sorted(unused, key=lambda row: (roles.get(row.pack, 0), row.pack, row.offset)):
            if not runs or runs[-1][-1].size < self._block_size:
                runs.append([])
            runs[-1].append(ref)
        if not runs:
            return
        home = self._lost_and_found()
        changes = Changes()
        for run in runs:
            ino, self._next_ino = self._next_ino, self._next_ino + 1
            inode = self._new(ino, stat.S_IFREG | 0o600)
            changes.inodes[ino] = inode._replace(size=sum(ref.size for ref in run), parent=home)
            changes.names.setdefault(home, {})[self._free_name(home, b"fragment-%d" % ino)] = ino
            changes.extents[ino] = {number: ref.key for number, ref in enumerate(run)}
        self._apply(changes)
        self.report.append(f"{len(runs)} fragments of lost or deleted files are now in lost+found")

    def correct_counts(self) -> None:
        changes = Changes()
        for ino in audit.extent_faults(self._index).oversized:
            changes.cuts[ino] = self._inode(ino).size // self._block_size
            changes.inodes[ino] = self._inode(ino)._replace(mode=self._inode(ino).mode | INCOMPLETE)
        self._apply(changes)
        wrong = audit.name_faults(self._tree).wrong_links
        counted = {ino: self._inode(ino)._replace(nlink=links) for ino, links in wrong.items()}
        self._apply(Changes(inodes=counted))

    def _free_name(self, parent: int, name: bytes) -> bytes:
        while self._tree.child(parent, name):
            name += b"'"
        return name

    def _lost_and_found(self) -> int:
        name = LOST_AND_FOUND
        while ino := self._tree.child(ROOT, name):
            if stat.S_ISDIR(self._inode(ino).mode):
                return ino
            name += b"'"
        ino, self._next_ino = self._next_ino, self._next_ino + 1
        self._apply(Changes(inodes={ino: self._new(ino, stat.S_IFDIR | 0o700)}, names={ROOT: {name: ino}}))
        return ino

    def _inode(self, ino: int) -> Inode:
        inode = self._tree.inode(ino)
        assert inode, "the audit names only inodes that exist"
        return inode

    def _new(self, ino: int, mode: int) -> Inode:
        now = time.time_ns()
        return Inode(ino, mode, os.geteuid(), os.getegid(), 1, 0, now, now, now, ROOT)

    def _apply(self, changes: Changes) -> None:
        changes.next_ino = self._next_ino
        self._index.apply(self._index.seq, changes)
