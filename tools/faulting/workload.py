"""Random work on a volume, beside a plain model of what it should then hold."""

from __future__ import annotations

import contextlib
import copy
import os
import random
import stat
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cfs import codecs
from cfs.config import Config
from cfs.config.policy import StoreConfig
from cfs.errors import Damaged
from cfs.recompress import link
from cfs.recompress.policy import Orders
from cfs.recompress.worker import Worker
from cfs.store.model import PURGE, ROOT, SNAPSHOTS_NAME, THOROUGH
from cfs.volume import Owner, Volume

BLOCK = 4096
SMALL_PACKS = Config(store=StoreConfig(pack_size=64 << 10))
OWNER = Owner(os.geteuid(), os.getegid())

_WORDS = [bytes(random.Random(seed).choices(b"etaoinshrdlu", k=3 + seed % 7)) for seed in range(300)]
_ORIGINAL = random.Random(99).randbytes(10 * BLOCK)
_MOST_FILES = 12
_MOST_SNAPSHOTS = 3


class Entry(NamedTuple):
    mode: int
    links: int
    xattrs: dict[bytes, bytes]
    blocks: list[bytes | None]
    """None for one that gives EIO."""


Tree = dict[bytes, Entry]


def read_tree(volume: Volume, folder: int = ROOT, prefix: bytes = b"") -> Tree:
    tree: Tree = {}
    for _, name, inode in volume.names.entries(volume.names.list(folder)):
        if stat.S_ISDIR(inode.mode):
            tree |= read_tree(volume, inode.ino, prefix + name + b"/")
            continue
        blocks: list[bytes | None] = []
        for offset in range(0, inode.size, BLOCK):
            blocks.append(None)
            with contextlib.suppress(Damaged):
                blocks[-1] = bytes(volume.data.read(inode.ino, offset, BLOCK))
        tree[prefix + name] = Entry(inode.mode, inode.nlink, volume.attributes.xattrs(inode.ino), blocks)
    if folder == ROOT and (snapshots := volume.names.find(ROOT, SNAPSHOTS_NAME)):
        tree |= read_tree(volume, snapshots.ino, SNAPSHOTS_NAME + b"/")
    return tree


def content(rng: random.Random, size: int) -> bytes:
    """Return text, noise, zeros, a near copy, or one of a few contents that come again and so are shared."""
    kind = rng.choice(["text", "text", "noise", "noise", "again", "zeros", "near", "near", "near"])
    if kind == "near":
        edited = bytearray(_ORIGINAL[rng.choice([0, 0, 1500]) :][:size])
        for _ in range(1 + size // 2000):
            edited[rng.randrange(len(edited))] = rng.randrange(256)
        return bytes(edited).ljust(size, b".")
    if kind == "text":
        return b" ".join(rng.choices(_WORDS, k=size // 4 + 1))[:size]
    if kind == "zeros":
        return bytes(size)
    return (rng if kind == "noise" else random.Random(rng.randrange(3))).randbytes(size)


@dataclass(eq=False)
class _File:
    ino: int
    mode: int = stat.S_IFREG | 0o644
    data: bytearray = field(default_factory=bytearray)
    xattrs: dict[bytes, bytes] = field(default_factory=dict)


class Workload:
    """`promise` is called whenever the volume has said that all so far is durable."""

    def __init__(
        self, volume: Volume, rng: random.Random, promise: Callable[[], None] = lambda: None, top: int = ROOT
    ) -> None:
        self.volume = volume
        self._rng = rng
        self._promise = promise
        self._folders = {
            name: volume.names.make(top, name, stat.S_IFDIR | 0o755, OWNER).ino for name in (b"a", b"b")
        }
        self._files: dict[tuple[bytes, bytes], _File] = {}
        self._snapshots: dict[bytes, dict[tuple[bytes, bytes], _File]] = {}
        self._made = 0

    def tree(self) -> Tree:
        tops = {(): self._files} | {(SNAPSHOTS_NAME, name): files for name, files in self._snapshots.items()}
        return {
            b"/".join((*top, *place)): Entry(
                held.mode,
                list(files.values()).count(held),
                dict(held.xattrs),
                [bytes(held.data[start : start + BLOCK]) for start in range(0, len(held.data), BLOCK)],
            )
            for top, files in tops.items()
            for place, held in files.items()
        }

    def change(self) -> None:
        """Make one change, with no commit inside it."""
        if len(self._files) < 3:
            self.add_file()
        elif len(self._files) >= _MOST_FILES:
            self._unlink()
        else:
            common = [self.add_file, self._overwrite, self._write_then_rename]
            rare = [self._resize, self._unlink, self._link, self._attributes, self._punch, self._copy]
            self._rng.choice([*common, *common, self._patch, self._patch, *rare])()

    def change_snapshots(self) -> list[Tree]:
        """Make, delete or restore a snapshot. Return the trees that this went through, the last of them durable."""
        snapshots, trees = self.volume.snapshots, []
        name = self._rng.choice(list(self._snapshots)) if self._snapshots else None
        if name and (len(self._snapshots) >= _MOST_SNAPSHOTS or self._rng.random() < 0.2):
            snapshots.delete(name)
            del self._snapshots[name]
        elif name and self._rng.random() < 0.4:
            self._snapshots[snapshots.restore(name).name] = self._files
            trees.append(self.tree())
            self._files = copy.deepcopy(self._snapshots[name])
            for (folder, file), held in self._files.items():
                held.ino = self.volume.names.lookup(self._folders[folder], file).ino
        else:
            self._snapshots[snapshots.create().name] = copy.deepcopy(self._files)
        return [*trees, self.tree()]

    def fsync(self) -> None:
        self.volume.fsync()
        self._promise()

    def maintain(self) -> None:
        """Do one of the things that a mount and its daemon do unasked."""
        store = self.volume.store
        jobs: list[Callable[[], object]] = [
            store.maintain,
            store.maintain,
            store.commit,
            store.mend().checkpoint,
            lambda: store.compact(self._rng.choice([THOROUGH, PURGE])),
            lambda: self.recompress(self._rng.choice(["lzh", "lzss-max", "ppm"]), self._rng.random() < 0.5),
            store._parts.log.seal_ended,
        ]
        self._rng.choice(jobs)()

    def recompress(self, codec: str, with_new_dictionary: bool) -> None:
        store = self.volume.store
        hold = link.in_process(store)
        if with_new_dictionary and codecs.spec_of(codec).takes_dictionary:
            hold.call("add_dictionary", b" ".join(self._rng.choices(_WORDS, k=1000)))
        worker = Worker(hold, Orders(now=True, codec=codec))
        inodes = store.tree().files_between(0, store.facts().next_ino)
        worker.fold(inodes)
        worker.run(list(worker.plan(inodes)))
        worker.review()

    def add_file(self) -> tuple[bytes, bytes]:
        folder, name = place = self._new_place()
        held = _File(self.volume.names.make(self._folders[folder], name, _File.mode, OWNER).ino)
        self._files[place] = held
        self._write(held, 0)
        return place

    def _overwrite(self) -> None:
        held = self._files[self._any()]
        self._write(held, self._rng.randrange(min(len(held.data), 5 * BLOCK) + BLOCK))

    def _patch(self) -> None:
        held = self._files[self._any()]
        for _ in range(self._rng.randint(1, 6)):
            self._write(held, self._rng.choice([len(held.data), self._rng.randrange(BLOCK)]), most=900)

    def _punch(self) -> None:
        held = self._files[self._any()]
        start, length = self._rng.randrange(len(held.data) + 1), self._rng.randint(1, 3 * BLOCK)
        self.volume.data.zero(held.ino, start, length, keep_size=True, allocate=False)
        held.data[start : start + length] = bytes(len(held.data[start : start + length]))

    def _copy(self) -> None:
        source, target = self._files[self._any()], self._files[self._any()]
        if source is not target and source.data:
            count = self.volume.data.copy(source.ino, 0, target.ino, 0, len(source.data))
            target.data[:count] = source.data[:count]

    def _write(self, held: _File, offset: int, most: int = 0) -> None:
        data = content(self._rng, self._rng.randint(1, most or self._rng.choice([300, 3 * BLOCK, 9 * BLOCK])))
        self.volume.data.write(held.ino, offset, data)
        held.data.extend(bytes(max(0, offset - len(held.data))))
        held.data[offset : offset + len(data)] = data

    def _write_then_rename(self) -> None:
        old, new = self._any(), self.add_file()
        self.volume.names.rename(self._folders[new[0]], new[1], self._folders[old[0]], old[1])
        self._files[old] = self._files.pop(new)

    def _resize(self) -> None:
        held = self._files[self._any()]
        size = self._rng.randrange(len(held.data) + BLOCK)
        self.volume.attributes.set(held.ino, size=size)
        held.data = held.data[:size].ljust(size, b"\0")

    def _unlink(self) -> None:
        folder, name = place = self._any()
        held = self._files.pop(place)
        if self._rng.random() < 0.2:
            self.volume.handles.open(held.ino)  # and never closed
        self.volume.names.unlink(self._folders[folder], name)

    def _link(self) -> None:
        held = self._files[self._any()]
        folder, name = place = self._new_place()
        self.volume.names.link(held.ino, self._folders[folder], name)
        self._files[place] = held

    def _attributes(self) -> None:
        held = self._files[self._any()]
        mode, note = stat.S_IFREG | self._rng.randrange(0o1000), self._rng.randbytes(20)
        self.volume.attributes.set(held.ino, mode=mode)
        held.mode = mode
        self.volume.attributes.set_xattr(held.ino, b"user.note", note)
        held.xattrs[b"user.note"] = note

    def _any(self) -> tuple[bytes, bytes]:
        return self._rng.choice(list(self._files))

    def _new_place(self) -> tuple[bytes, bytes]:
        self._made += 1
        return self._rng.choice(list(self._folders)), b"file%d" % self._made
