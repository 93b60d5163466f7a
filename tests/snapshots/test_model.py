"""Random changes, snapshots, restores, deletions, upkeep and reopenings, beside a model of every tree."""

import random
import stat

import pytest

from cfs.check.verify import verify
from cfs.errors import CfsError
from cfs.store.model import PURGE, ROOT
from cfs.volume.snapshots.compare import differences
from tools.faulting.workload import OWNER, Workload, read_tree

from ..store.stores import open_volume, packs


@pytest.mark.parametrize("seed", range(6))
def test_every_snapshot_stays_as_it_was_taken(store, seed):
    rng = random.Random(seed)
    work = Workload(open_volume(store), rng)
    for _ in range(110):
        rng.choice([work.change] * 6 + [work.change_snapshots] * 3 + [work.fsync, work.maintain])()
        if rng.random() < 0.05:
            work.fsync()
            work.volume.store.abandon()
            if rng.random() < 0.5:
                (store / "index.db").unlink()
            work.volume = open_volume(store)
        if rng.random() < 0.3:
            assert read_tree(work.volume) == work.tree()
    assert read_tree(work.volume) == work.tree()
    work.volume.store.commit()
    assert not verify(work.volume.store).problems

    for snapshot in work.volume.store.tree().snapshots():
        work.volume.snapshots.delete(snapshot.name)
    for folder in (b"a", b"b"):
        ino = work.volume.names.lookup(ROOT, folder).ino
        for name, _ in work.volume.names.list(ino).entries:
            work.volume.names.unlink(ino, name)
    work.volume.handles.drop_orphans()
    work.volume.store.compact(PURGE)
    assert not work.volume.store.tallies()
    work.volume.close()
    assert sum(pack.stat().st_size for pack in packs(store)) < 40_000


def picture(volume, ino, path=b""):
    """All that a restore promises: everything but inode numbers, access and change times."""
    inode = volume.attributes.get(ino)
    data = bytes(volume.data.read(ino, 0, inode.size)) if stat.S_ISREG(inode.mode) else inode.target
    found = {path: (inode.mode, inode.uid, inode.nlink, inode.mtime, volume.attributes.xattrs(ino), data)}
    for name, child in volume.names.list(ino).entries if stat.S_ISDIR(inode.mode) else ():
        found |= picture(volume, child, path + b"/" + name)
    return found


def shuffle(volume, rng):
    """Make one change to a small tree in which names collide often, whatever they lead to."""

    def place():
        folder = ROOT
        while rng.random() < 0.6 and (found := volume.names.find(folder, rng.choice([b"x", b"y"]))):
            folder = found.ino
        return folder, rng.choice([b"x", b"y", b"z"])

    def existing():
        return volume.names.lookup(*place()).ino

    rng.choice(
        [
            lambda: volume.names.make(*place(), stat.S_IFDIR | 0o755, OWNER),
            lambda: volume.data.write(
                volume.names.make(*place(), stat.S_IFREG, OWNER).ino, 0, rng.randbytes(9)
            ),
            lambda: volume.names.make(*place(), stat.S_IFLNK | 0o777, OWNER, target=b"%d" % rng.randrange(3)),
            lambda: volume.names.link(existing(), *place()),
            lambda: volume.names.rename(*place(), *place()),
            lambda: volume.names.unlink(*place()),
            lambda: volume.names.rmdir(*place()),
            lambda: volume.data.write(existing(), rng.randrange(5000), b"more"),
            lambda: volume.attributes.set(existing(), mode=rng.randrange(0o1000), uid=rng.randrange(3)),
            lambda: volume.attributes.set_xattr(existing(), b"user.%d" % rng.randrange(2), rng.randbytes(1)),
        ]
    )()


@pytest.mark.parametrize("seed", range(4))
def test_restore_gives_the_snapshots_tree_and_diff_names_what_it_would_change(store, seed):
    rng, pictures = random.Random(seed), {}
    with open_volume(store) as volume:
        for _ in range(25):
            for _ in range(30):
                try:
                    shuffle(volume, rng)
                except OSError:
                    continue
            now = picture(volume, ROOT)
            pictures[volume.snapshots.create()] = now
            snapshot, then = rng.choice(list(pictures.items()))
            assert picture(volume, snapshot.root) == then
            found = {
                (b"/" + path).removesuffix(b"/."): kind.value
                for kind, path in differences(volume.store, snapshot.root, ROOT)
            }
            assert found == expected_differences(then, now)

            path = rng.choice([b"", rng.choice(list(then))])
            try:
                before = volume.snapshots.restore(snapshot.name, [path])
            except CfsError as error:
                assert "no longer a folder" in str(error)
                assert picture(volume, ROOT) == now
                continue
            assert picture(volume, before.root) == now
            restored = picture(volume, ROOT)
            if not path:
                assert restored == then
            assert without_links(restored, path) == without_links(then, path)
            assert now.keys() - below(now, path) <= restored.keys()
        volume.store.commit()
        assert not verify(volume.store).problems


def expected_differences(then, now):
    def essence(mode, uid, _, mtime, xattrs, data):
        return mode, uid, 0 if stat.S_ISDIR(mode) else mtime, xattrs, data

    changed = {path for path in then.keys() & now.keys() if essence(*then[path]) != essence(*now[path])}
    kinds = {"added": now.keys() - then.keys(), "removed": then.keys() - now.keys(), "changed": changed}
    return {path: kind for kind, paths in kinds.items() for path in paths}


def below(tree, top):
    return {path for path in tree if (path + b"/").startswith(top + b"/")}


def without_links(tree, top):
    """A file may have more names outside the part that is restored."""
    return {path: tree[path][:2] + tree[path][3:] for path in below(tree, top)}
