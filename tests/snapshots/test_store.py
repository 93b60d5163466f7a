"""Snapshots with no mount: what they cost, and what the rest of the store does with them."""

import datetime
import errno
import stat

import pytest

import cfs as api
from cfs import codecs
from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.config import Config, SnapshotConfig
from cfs.errors import CfsError
from cfs.store.index import history
from cfs.store.model import PURGE, ROOT, Kind, Snapshot
from cfs.volume.snapshots.schedule import Schedule, surplus

from ..store.stores import BLOCK, block_ref, destroy, destroy_notes, kinds, open_volume, tree_at
from ..support import ME, cfs, cfs_json, get, noise, put, text
from ..support import open_volume as open_with


def stored(store):
    return cfs_json("stats", store)


@pytest.mark.parametrize("name", [b"", b".", b"..", b"a/b", b"a\0", b"x" * 256, b"taken"])
def test_name_that_is_taken_or_unfit_is_refused(store, name):
    with open_volume(store) as volume:
        volume.snapshots.create(b"taken")
        with pytest.raises(CfsError, match=r"already a snapshot|can't be a snapshot's name"):
            volume.snapshots.create(name)
        assert len(volume.store.tree().snapshots()) == 1


def test_snapshot_is_durable_at_once_and_holds_what_was_only_in_a_buffer(store):
    volume = open_volume(store)
    ino = put(volume, "f", b"then")
    volume.snapshots.create(b"s")
    volume.data.write(ino, 0, b"later")
    volume.store.abandon()
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        assert get(volume, ".snapshots/s/f") == b"then"


def test_nothing_in_a_snapshot_can_be_changed(store):
    with open_volume(store) as volume:
        live = put(volume, "d/f", b"data")
        top = volume.snapshots.create(b"s").root
        names, folder = volume.names, volume.names.lookup(top, b"d").ino
        ino, holder = names.lookup(folder, b"f").ino, names.lookup(ROOT, b".snapshots").ino
        for change in (
            lambda: volume.data.write(ino, 0, b"x"),
            lambda: volume.data.write(ino, 0, b"x" * BLOCK),
            lambda: volume.data.zero(ino, 0, 9, keep_size=True, allocate=False),
            lambda: volume.data.copy(live, 0, ino, 0, 4),
            lambda: volume.attributes.set(ino, size=1),
            lambda: volume.attributes.set(ino, mode=0),
            lambda: volume.attributes.set_xattr(ino, b"user.a", b""),
            lambda: volume.handles.open(ino, writing=True),
            lambda: names.make(folder, b"new", stat.S_IFREG, ME),
            lambda: names.make(holder, b"new", stat.S_IFDIR, ME),
            lambda: names.make_unnamed(folder, stat.S_IFREG, ME),
            lambda: names.link(ino, ROOT, b"new"),
            lambda: names.link(live, folder, b"new"),
            lambda: names.unlink(folder, b"f"),
            lambda: names.rmdir(ROOT, b".snapshots"),
            lambda: names.rename(folder, b"f", ROOT, b"new"),
            lambda: names.rename(ROOT, b"d", top, b"new"),
        ):
            with pytest.raises(OSError) as caught:
                change()
            assert caught.value.errno == errno.EROFS
        assert get(volume, ".snapshots/s/d/f") == b"data"
        volume.store.contents.submit_all()
        assert not volume.store.catalog.draft.weight


def test_each_snapshot_is_charged_with_what_it_alone_holds_and_deleting_frees_that(store):
    with open_volume(store) as volume:
        for name, seed in (("shared", 1), ("first", 2), ("kept", 3)):
            put(volume, name, noise(100 * BLOCK, seed))
        volume.snapshots.create(b"one")
        put(volume, "first", noise(50 * BLOCK, 4))
        volume.snapshots.create(b"two")
        for name in (b"shared", b"first"):
            volume.names.unlink(ROOT, name)
    record = BLOCK + 32
    listed = cfs_json("snapshot", "list", store)
    assert [(one["name"], one["exclusive_bytes"]) for one in listed] == [
        ("one", 100 * record),
        ("two", 50 * record),
    ]
    assert datetime.datetime.fromisoformat(listed[0]["created"]).tzinfo
    before = stored(store)
    assert (before["snapshots"], before["snapshot_bytes"]) == (2, 250 * record)
    cfs("snapshot", "delete", store, "one")
    assert stored(store)["snapshot_bytes"] == 150 * record
    cfs("snapshot", "delete", store, "two")
    assert stored(store)["stored_bytes"] < before["stored_bytes"] - 230 * record
    assert "cfs snapshot list" in cfs("snapshot", "delete", store, "two", status=1).stderr


def test_sweep_in_many_steps_keeps_what_other_snapshots_see(store, monkeypatch):
    monkeypatch.setattr(history, "_SWEPT_AT_ONCE", 5)
    with open_volume(store) as volume:
        for n in range(4):
            put(volume, "f", noise(90 * BLOCK, n))
            volume.snapshots.create(b"%d" % n)
        put(volume, "f", b"")
        for name in (b"1", b"3"):
            volume.snapshots.delete(name)
        volume.store.maintain()
        assert [get(volume, f".snapshots/{n}/f") for n in (0, 2)] == [noise(90 * BLOCK, n) for n in (0, 2)]
        assert sum(tally.blocks for tally in volume.store.tallies()) == 180
    assert not kinds(store)


def test_file_of_a_deleted_snapshot_gives_an_error_and_never_later_bytes(store):
    with open_volume(store) as volume:
        put(volume, "f", b"old")
        ino = volume.names.lookup(volume.snapshots.create(b"s").root, b"f").ino
        put(volume, "f", b"new")
        volume.snapshots.delete(b"s")
        volume.store.maintain()
        volume.snapshots.create(b"s")
        with pytest.raises(FileNotFoundError):
            volume.data.read(ino, 0, 3)


def test_recompression_shrinks_what_snapshots_hold_and_keeps_it_shared(store):
    with open_volume(store) as volume:
        put(volume, "shared", text(10 * BLOCK, 1))
        put(volume, "gone", text(10 * BLOCK, 2))
        volume.snapshots.create(b"s")
        volume.names.unlink(ROOT, b"gone")
    cfs("recompress", store, "--codec", "ppm")
    with open_volume(store) as volume:
        assert {tally.codec for tally in volume.store.tallies()} == {codecs.spec_of("ppm").id}
        assert sum(tally.blocks for tally in volume.store.tallies()) == 20
        assert get(volume, ".snapshots/s/gone") == text(10 * BLOCK, 2)
    assert cfs_json("recompress", store, "--codec", "ppm")["blocks_changed"] == 0


def test_fsck_names_a_damaged_file_in_each_snapshot_that_has_it(store):
    with open_volume(store) as volume:
        volume.snapshots.create(b"before")
        put(volume, "d/f", noise(3 * BLOCK))
        volume.snapshots.create(b"one")
        volume.names.rename(ROOT, b"d", ROOT, b"e")
        volume.snapshots.create(b"two")
    destroy(store, block_ref(store, "e/f", 1))
    paths = ["e/f", ".snapshots/one/d/f", ".snapshots/two/e/f"]
    report = cfs_json("fsck", store, status=4)
    assert [(file["path"], file["ranges"]) for file in report["damaged_files"]] == [
        (path, [[BLOCK, 2 * BLOCK]]) for path in paths
    ]
    report = cfs_json("fsck", store, "--repair", "--zero-lost", status=4)
    assert [file["path"] for file in report["zeroed_files"] + report["damaged_files"]] == paths
    for name in ("one", "two"):
        cfs("snapshot", "delete", store, name)
    assert not kinds(store)


def test_lost_commit_spares_earlier_snapshots_and_leaves_no_later_one_that_is_wrong(store):
    with open_volume(store) as volume:
        put(volume, "f", b"first")
        volume.snapshots.create(b"sound")
        put(volume, "f", b"second")
        volume.store.commit()
        lost = volume.store.facts().seq
        volume.snapshots.create(b"doubtful")
    destroy_notes(store, Kind.JOURNAL, lost)
    (store / "index.db").unlink()
    assert "the snapshot doubtful is lost" in repair(store, check(store)).notices
    with open_volume(store) as volume:
        assert [snapshot.name for snapshot in volume.store.tree().snapshots()] == [b"sound"]
        assert get(volume, ".snapshots/sound/f") == b"first"


def test_number_of_a_deleted_snapshot_is_not_used_again_after_a_checkpoint(store):
    with open_volume(store) as volume:
        first = volume.snapshots.create(b"s")
        volume.snapshots.delete(b"s")
        volume.store.compact(PURGE)
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        assert volume.snapshots.create(b"s").number > first.number


def test_export_backup_and_the_api_read_a_snapshot(store, tmp_path):
    with api.open(store, write=True) as files, files.open("f", "w") as file:
        file.write("then")
    name = cfs_json("snapshot", "create", store)["name"]
    assert name.startswith(str(datetime.date.today().year))
    with api.open(store, write=True) as files:
        files.rename("f", "moved")
    assert cfs_json("snapshot", "diff", store, name) == {"added": ["moved"], "removed": ["f"], "changed": []}
    cfs("backup", store, tmp_path / "copy")
    cfs("export", tmp_path / "copy", tmp_path / "out", "--snapshot", name)
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {"f": "then"}
    with api.open(store, snapshot=name) as files:
        assert files.listdir("/") == files.listdir("..") == ["f"]
        assert files.open("f").read() == "then"
    with pytest.raises(CfsError, match="no snapshot called other"):
        api.open(store, snapshot="other")
    with pytest.raises(ValueError, match="read-only"):
        api.open(store, write=True, snapshot=name)
    assert "has no nothing" in cfs("snapshot", "restore", store, name, "f", "nothing", status=1).stderr
    cfs("snapshot", "restore", store, name, "/f")
    assert {path for path in tree_at(store) if not path.startswith(b".")} == {b"f", b"moved"}


def test_policy_keeps_the_first_of_each_recent_period_and_all_made_by_hand():
    start = datetime.datetime(2026, 1, 5, 0, 30)  # a Monday
    times = [start + datetime.timedelta(hours=n) for n in range(24 * 21)]
    taken = [Snapshot(n, int(when.timestamp()) * 10**9, 0, int(n != 7), b"") for n, when in enumerate(times)]
    dropped = surplus(taken, SnapshotConfig(hourly=3, daily=2, weekly=2))
    assert [one.number for one in taken if one not in dropped] == [7, 168, 336, 456, 480, 501, 502, 503]
    assert not surplus(taken, SnapshotConfig())


def test_policy_takes_one_a_period_and_none_when_nothing_has_changed(store):
    with open_with(store, config=Config(snapshots=SnapshotConfig(hourly=5))) as volume:
        schedule, tree = Schedule(volume.store, volume.snapshots), volume.store.tree()
        schedule.attend(0)
        assert not tree.snapshots()
        put(volume, "f", b"one")
        schedule.attend(0)
        (first,) = tree.snapshots()
        get(volume, "f")  # its access time changes
        schedule.attend(first.created / 1e9 + 3600)
        put(volume, "f", b"two")
        schedule.attend(first.created / 1e9)
        assert tree.snapshots() == [first]
        schedule.attend(first.created / 1e9 + 3600)
        assert volume.store.facts().highest_snapshot == 2
