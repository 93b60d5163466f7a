"""Making part of the live tree what it is in a snapshot. No data is read or copied: the blocks are shared.

A file whose content differs is replaced by a new one, as `mv` would, so a program that has the old one
open or running keeps it.
"""

from __future__ import annotations

import errno
import stat
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import CfsError, refusal
from ...store.model import ROOT, Inode, Snapshot
from ...text import printable
from ..handles import Handles
from ..state import State
from .compare import has_same_attributes, has_same_content, is_same_inode

_ROW_ROOM = 128  # bytes that an inode, a name or an extent is taken to need


class Stale(NamedTuple):
    """What a kernel may have cached that is no longer true."""

    names: set[tuple[int, bytes]]
    """Each after its folder's inode number."""
    inos: set[int]


class _Link(NamedTuple):
    """A name in the snapshot."""

    folder: int
    name: bytes
    now: int
    """The live inode that has this path, or 0."""


class Restoration:
    """`plan` changes nothing, and may refuse. It and `apply` need the lock, held from one to the other."""

    def __init__(self, state: State, handles: Handles, snapshot: Snapshot, paths: Sequence[bytes]) -> None:
        self._state = state
        self._catalog = state.catalog
        self._handles = handles
        self._snapshot = snapshot
        self._paths = _outermost(paths)
        for names in self._paths:
            if not state.store.tree().find(b"/".join(names), snapshot.root):
                raise CfsError(
                    f"the snapshot {printable(snapshot.name)} has no {printable(b'/'.join(names))}"
                )
        self._live = {snapshot.root: ROOT}
        """By folder of the snapshot, the live one in its place."""
        self._new_folders: dict[int, _Link] = {}
        self._folders: list[Inode] = []
        self._files: dict[int, list[_Link]] = {}
        self._surplus: list[tuple[int, bytes]] = []
        self._now = 0
        self.stale = Stale(set(), set())

    def plan(self) -> None:
        for names in self._paths:
            waiting = [self._lead_to(names)]
            while waiting:
                waiting += self._plan_entry(*waiting.pop())
        rows = 2 * len(self._new_folders) + len(self._surplus)
        for ino, links in self._files.items():
            rows += 1 + len(links) + sum(1 for _ in self._catalog.extents_from(ino, 0))
        if rows * _ROW_ROOM > self._state.store.room().free:
            raise refusal(errno.ENOSPC)

    def apply(self) -> None:
        self._now = self._state.now()
        for folder, name in self._surplus:
            self._remove(folder, name)
        for ino, link in self._new_folders.items():
            self._live[ino] = self._copy(self._catalog.inode(ino), self._live[link.folder])
            self._link(self._live[ino], link)
        for ino, links in self._files.items():
            self._restore_file(self._catalog.inode(ino), links)
        for old in self._folders:
            live = self._catalog.inode(self._live[old.ino])
            if live.mtime != old.mtime or not has_same_attributes(self._catalog, old, live):
                self._set_attributes(live, old)

    def _lead_to(self, names: list[bytes]) -> tuple[Inode, _Link]:
        """Return what a path is in the snapshot, having planned the folders on the way that are missing."""
        old, link = self._catalog.inode(self._snapshot.root), _Link(0, b"", ROOT)
        for depth, name in enumerate(names):
            if not link.now and old.ino not in self._new_folders:
                self._new_folders[old.ino] = link
                self._folders.append(old)
            elif link.now and not stat.S_ISDIR(self._catalog.inode(link.now).mode):
                place = printable(b"/".join(names[:depth]))
                raise CfsError(f"{place} is no longer a folder; move it away, or restore {place} itself")
            elif link.now:
                self._live[old.ino] = link.now
            link = _Link(old.ino, name, link.now and self._catalog.child(link.now, name))
            old = self._catalog.inode(self._catalog.child(old.ino, name))
        return old, link

    def _plan_entry(self, old: Inode, link: _Link) -> list[tuple[Inode, _Link]]:
        """Plan for one path, and return what lies in it."""
        catalog = self._catalog
        live = catalog.inode(link.now) if link.now else None
        if not stat.S_ISDIR(old.mode):
            is_plain = live and old.nlink == live.nlink == 1
            if not (
                live
                and is_plain
                and has_same_content(catalog, old, live)
                and has_same_attributes(catalog, old, live)
            ):
                self._files.setdefault(old.ino, []).append(link)
            return []
        self._folders.append(old)
        old_names, live_names = catalog.children(old.ino), {}
        if live and stat.S_ISDIR(live.mode):
            self._live[old.ino], live_names = live.ino, catalog.children(live.ino)
            self._surplus += [(live.ino, name) for name in live_names.keys() - old_names.keys()]
        else:
            self._new_folders[old.ino] = link
        return [
            (catalog.inode(ino), _Link(old.ino, name, live_names.get(name, 0)))
            for name, ino in sorted(old_names.items())
        ]

    def _restore_file(self, old: Inode, links: list[_Link]) -> None:
        """Keep a live file that has the content, unless that would join it to names that were another's."""
        holders = [link.now for link in links if link.now]
        for live in map(self._catalog.inode, dict.fromkeys(holders)):
            is_own = is_same_inode(old, live) or live.nlink == holders.count(live.ino)
            if is_own and has_same_content(self._catalog, old, live):
                ino = live.ino
                if not has_same_attributes(self._catalog, old, live):
                    self._set_attributes(live, old)
                break
        else:
            ino = self._copy(old, self._live[links[0].folder])
        for link in links:
            if link.now != ino:
                self._link(ino, link)

    def _copy(self, old: Inode, parent: int) -> int:
        catalog = self._catalog
        ino = catalog.new_ino()
        catalog.put(
            old._replace(ino=ino, nlink=int(stat.S_ISDIR(old.mode)), ctime=self._now, parent=parent, edits=0)
        )
        for name, value in catalog.xattrs(old.ino).items():
            catalog.set_xattr(ino, name, value)
        for number, extent in catalog.extents_from(old.ino, 0):
            catalog.set_extent(ino, number, extent)
        return ino

    def _set_attributes(self, live: Inode, old: Inode) -> None:
        catalog = self._catalog
        catalog.put(
            live._replace(
                mode=old.mode, uid=old.uid, gid=old.gid, atime=old.atime, mtime=old.mtime, ctime=self._now
            )
        )
        wanted, held = catalog.xattrs(old.ino), catalog.xattrs(live.ino)
        for name in wanted.keys() | held.keys():
            if wanted.get(name) != held.get(name):
                catalog.set_xattr(live.ino, name, wanted.get(name))
        self.stale.inos.add(live.ino)

    def _link(self, ino: int, link: _Link) -> None:
        folder = self._live[link.folder]
        if link.now:
            self._remove(folder, link.name)
        inode = self._catalog.inode(ino)
        self._catalog.put(inode._replace(nlink=inode.nlink + 1, ctime=self._now))
        self._set_name(folder, link.name, ino, stat.S_ISDIR(inode.mode))
        self.stale.inos.add(ino)

    def _remove(self, folder: int, name: bytes) -> None:
        """Remove a name, and all that is below it."""
        catalog, doomed = self._catalog, [(folder, name)]
        for parent, child in doomed:
            ino = catalog.child(parent, child)
            if stat.S_ISDIR(catalog.inode(ino).mode):
                doomed += [(ino, inner) for inner in catalog.children(ino)]
        for parent, child in reversed(doomed):
            inode = catalog.inode(catalog.child(parent, child))
            is_folder = stat.S_ISDIR(inode.mode)
            self._set_name(parent, child, 0, -is_folder)
            catalog.put(inode._replace(nlink=0 if is_folder else inode.nlink - 1, ctime=self._now))
            self.stale.inos.add(inode.ino)
            if is_folder or inode.nlink == 1:
                self._handles.unlinked(inode.ino)

    def _set_name(self, folder: int, name: bytes, ino: int, more_folders: int) -> None:
        parent = self._catalog.inode(folder)
        self._catalog.put(
            parent._replace(nlink=parent.nlink + more_folders, mtime=self._now, ctime=self._now)
        )
        self._catalog.set_child(folder, name, ino)
        self.stale.names.add((folder, name))
        self.stale.inos.add(folder)


def _outermost(paths: Sequence[bytes]) -> list[list[bytes]]:
    """Return the names of each path that lies in no other. No path at all stands for the root."""
    kept: list[list[bytes]] = []
    for names in sorted(
        [name for name in path.split(b"/") if name not in (b"", b".")] for path in paths or [b""]
    ):
        if not kept or names[: len(kept[-1])] != kept[-1]:
            kept.append(names)
    return kept
