"""Small stores of several packs, and ways to harm them."""

import shutil
import stat

from cfs.check.verify import check
from cfs.store.format.records import OPENING_SIZE
from cfs.store.model import ROOT, Kind
from cfs.store.store import Mode, Store
from tools.faulting.power import open_volume, overwrite, tree_at
from tools.faulting.workload import BLOCK

from ..support import ME, noise, put, text

__all__ = ["BLOCK", "open_volume", "overwrite", "tree_at"]

FILES = {
    **{f"noise/{n}": noise(40_000, n) for n in range(6)},
    **{f"text/{n}": text(3_000 + 4_000 * n, n) for n in range(6)},
}


def fill(store):
    """Write FILES and one of each oddity, with a commit after each. Return the tree."""
    with open_volume(store) as volume:
        for path, data in FILES.items():
            ino = put(volume, path, data)
            volume.fsync()
        volume.names.link(ino, ROOT, b"link")
        volume.attributes.set_xattr(ino, b"user.colour", b"\0red")
        volume.attributes.set(volume.names.make(ROOT, b"holey", stat.S_IFREG | 0o600, ME).ino, size=3 * BLOCK)
    return tree_at(store)


def packs(store):
    return sorted((store / "packs").glob("*.pack"))


def pack_path(store, number):
    return store / "packs" / f"{number:08d}.pack"


def copy_of(store):
    target = store.with_name("copy")
    shutil.rmtree(target, ignore_errors=True)
    return shutil.copytree(store, target)


def contents(store):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in store.rglob("*") if path.is_file()}


def kinds(store):
    return {problem.kind.value for problem in check(store).problems}


def ref_of(opened, path, number):
    """Return where a block of a file lies."""
    ino = ROOT
    for name in path.encode().split(b"/"):
        ino = opened.tree().child(ino, name)
    return opened._parts.index.layout.block(opened.tree().extents(ino, number, number)[number])


def block_ref(store, path, number):
    with Store(store, Mode.READ) as opened:
        return ref_of(opened, path, number)


def destroy(store, place):
    """Spoil one record for good: its pack's table and seal go too, and the parity with them."""
    with Store(store, Mode.READ) as opened:
        state = opened._parts.opened.packs.survey(place.pack).state()
    size = state.size - state.overhead + OPENING_SIZE
    path = pack_path(store, place.pack)
    path.write_bytes(path.read_bytes()[:size])
    overwrite(path, place.offset + place.length - 8, b"spoilage")


def destroy_notes(store, kind, number=None, part=None):
    with Store(store, Mode.READ) as opened:
        notes = [
            note for note in opened._parts.index.layout.notes(Kind(kind), number) if part in (None, note.part)
        ]
    assert len(notes) >= 2
    for note in notes:
        destroy(store, note)


def unreadable(tree):
    return {
        (path.decode(), number)
        for path, entry in tree.items()
        for number, block in enumerate(entry.blocks)
        if block is None
    }


def assert_right_or_unreadable(tree, expected):
    assert tree.keys() == expected.keys()
    for path, entry in tree.items():
        pairs = zip(entry.blocks, expected[path].blocks, strict=True)
        assert all(block in (None, right) for block, right in pairs), path
