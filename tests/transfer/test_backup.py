import contextlib
import errno
import os
import shutil
import time

import pytest

from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.control.service import Service
from cfs.errors import CfsError, StoreInUse
from cfs.store.backend.folder import MANIFEST, Folder
from cfs.store.model import PURGE, ROOT
from cfs.store.store import Mode, Store, create
from cfs.transfer.backup import back_up, last_backup
from tools.faulting.workload import SMALL_PACKS, read_tree

from ..store.stores import (
    BLOCK,
    FILES,
    block_ref,
    contents,
    copy_of,
    destroy,
    fill,
    kinds,
    open_volume,
    overwrite,
    pack_path,
    packs,
    tree_at,
    unreadable,
)
from ..support import PROJECT, cfs, cfs_json, noise, put


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "disk" / "backup"


@pytest.fixture
def tree(store):
    return fill(store)


def change(store, seed=99, compact=False):
    with open_volume(store) as volume:
        put(volume, "noise/0", noise(40_000, seed))
        if compact:
            volume.store.compact(PURGE)
    return tree_at(store)


def metadata(store):
    with Store(store, Mode.READ) as opened:
        return opened.tree().inodes_between(0, opened.facts().next_ino)


def assert_healthy(backup, tree):
    assert tree_at(backup) == tree
    assert not kinds(backup)


def assert_refused(store, backup, message):
    before = tree_at(backup)
    with pytest.raises(CfsError, match=message):
        back_up(store, backup)
    assert tree_at(backup) == before


def after_each_pack(action):
    return lambda total: contextlib.nullcontext(lambda done: action())


@contextlib.contextmanager
def served(store):
    volume = open_volume(store)
    with Service(volume.store, "", volume):
        yield volume


def test_backup_is_a_healthy_store_and_its_source_is_only_read(store, tree, backup):
    before = contents(store)
    report = cfs_json("backup", store, backup)
    assert report["copied_packs"] == report["packs"] == len(packs(store))
    assert report["copied_bytes"] == report["stored_bytes"] == sum(p.stat().st_size for p in packs(store))
    assert contents(store) == before
    assert_healthy(backup, tree)
    assert (backup / "config.yaml").read_text() == (store / "config.yaml").read_text()
    assert backup.stat().st_mode & 0o777 == 0o700


def test_only_what_is_new_is_copied_and_what_was_compacted_goes(store, tree, backup):
    first, before = back_up(store, backup), contents(backup)
    assert not back_up(store, backup).copied_bytes
    assert contents(backup) == before
    tree = change(store)
    assert 40_000 < back_up(store, backup).copied_bytes < first.copied_bytes / 3
    assert_healthy(backup, tree)
    tree = change(store, 98, compact=True)
    assert back_up(store, backup).removed_packs
    assert [pack.name for pack in packs(backup)] == [pack.name for pack in packs(store)]
    assert_healthy(backup, tree)


def test_snapshots_are_kept_and_a_deleted_ones_blocks_are_not_missed(store, tree, backup, tmp_path):
    with served(store) as volume:
        volume.snapshots.create(b"old")
        for path in FILES:
            put(volume, path, b"new")
        volume.snapshots.create(b"kept")
        back_up(store, backup)
        assert_healthy(backup, read_tree(volume))
        volume.snapshots.delete(b"old")
        volume.store.maintain()
        assert back_up(store, backup).removed_packs
        assert not back_up(store, tmp_path / "second").problems
        assert_healthy(backup, read_tree(volume))


def test_first_backup_that_was_cut_short_says_so_and_goes_on(store, tree, backup):
    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        back_up(store, backup, after_each_pack(stop))
    for mode in (Mode.READ, Mode.WRITE):
        with pytest.raises(CfsError, match="never finished"):
            Store(backup, mode)
    assert back_up(store, backup).copied_packs == len(packs(store)) - 1
    assert_healthy(backup, tree)


def test_format_1_store_is_backed_up_as_it_is_and_after_its_upgrade(tmp_path, backup):
    store = shutil.copytree(PROJECT / "tests/example_stores/v1/store", tmp_path / "old")
    before = contents(store)
    back_up(store, backup)
    assert contents(store) == before
    assert metadata(backup) == metadata(store) and not kinds(backup)
    with open_volume(store) as volume:
        put(volume, "new", noise(9_000))
    back_up(store, backup)
    assert metadata(backup) == metadata(store) and not kinds(backup)


def test_crashed_store_gives_a_sealed_backup_that_follows_its_recovery(store, backup):
    volume = open_volume(store)
    put(volume, "kept", noise(30_000))
    volume.fsync()
    volume.store.abandon()
    before = contents(store)
    back_up(store, backup)
    assert contents(store) == before
    assert_healthy(backup, tree_at(store))
    assert not back_up(store, backup).copied_bytes
    tree = change(store)
    back_up(store, backup)
    assert_healthy(backup, tree)


def test_open_store_is_copied_with_what_it_had_not_committed_and_is_not_compacted_meanwhile(
    store, tree, backup
):
    with served(store) as volume:
        put(volume, "fresh", b"not synced")
        tree, held = read_tree(volume), packs(store)

        def delete_and_maintain():
            for path in FILES:
                put(volume, path, b"")
            volume.store.commit()
            volume.store.maintain()

        back_up(store, backup, after_each_pack(delete_and_maintain))
        assert all(pack.exists() for pack in held)
        volume.store.maintain()
        assert not all(pack.exists() for pack in held)
    assert_healthy(backup, tree)


def test_packs_that_must_be_compacted_meanwhile_make_it_take_a_later_moment(store, tree, backup):
    with served(store) as volume:

        def purge_once():
            if not volume.names.find(ROOT, b"later"):
                put(volume, "later", b"yes")
                put(volume, "noise/1", b"")
                volume.store.compact(PURGE)

        back_up(store, backup, after_each_pack(purge_once))
        tree = read_tree(volume)
    assert_healthy(backup, tree)


def test_store_whose_disk_has_failed_gives_all_that_was_synced(store, tree, backup):
    volume = open_volume(store)
    with pytest.raises(OSError, match="failed"), Service(volume.store, "", volume):
        put(volume, "synced", noise(9_000))
        volume.fsync()
        tree = read_tree(volume)
        volume.store._parts.log.fail(OSError(errno.EIO, "worn out"))
        report = back_up(store, backup)
    assert "last changes" in report.problems[0]
    assert_healthy(backup, tree)


def test_damage_in_the_source_is_mended_on_the_way(store, tree, backup):
    overwrite(pack_path(store, block_ref(store, "noise/2", 3).pack), BLOCK, bytes(BLOCK))
    assert "parity" in back_up(store, backup).mended[0]
    assert_healthy(backup, tree)


@pytest.mark.parametrize("harm", ["spoiled", "missing", "repaired"])
def test_source_that_has_lost_data_does_not_replace_a_backup(store, tree, backup, tmp_path, harm):
    back_up(store, backup)
    change(store)
    ref = block_ref(store, "noise/0", 1)
    if harm == "missing":
        pack_path(store, ref.pack).unlink()
    else:
        destroy(store, ref)
    if harm == "repaired":
        repair(store, check(store), SMALL_PACKS)
    assert_refused(store, backup, "the source is damaged")
    assert_healthy(backup, tree)
    assert "can't be read" in cfs("backup", store, tmp_path / "rescue", status=1).stderr
    assert unreadable(tree_at(tmp_path / "rescue")) == unreadable(tree_at(store))


def test_record_that_was_damaged_before_it_was_sealed_is_noticed(store, tree, backup):
    back_up(store, backup)
    with open_volume(store) as volume:
        put(volume, "new", noise(2 * BLOCK, 77))
        volume.store.commit()
        overwrite(pack_path(store, volume.store._parts.log.data_end().pack), BLOCK // 2, b"rot")
    for _ in range(2):
        assert_refused(store, backup, "can't be read")


def test_damage_in_the_backup_is_copied_over(store, tree, backup):
    back_up(store, backup)
    gone, rotten, *_ = sorted(packs(backup), key=os.path.getsize, reverse=True)
    gone.unlink()
    overwrite(rotten, BLOCK, bytes(5 * BLOCK))
    (backup / "index.db").write_bytes(b"rubbish")
    assert len(back_up(store, backup).mended) == 1
    assert len(back_up(store, backup, check=True).mended) == 1
    assert_healthy(backup, tree)


def test_copy_that_reads_back_wrong_is_not_taken(store, tree, backup):
    class Garbling(Folder):
        def replace(self, number, parts):
            super().replace(number, parts if number == MANIFEST else [b"?" + b"".join(parts)[1:]])

    back_up(store, backup)
    new = change(store)
    with pytest.raises(CfsError, match="reads back wrong"):
        back_up(store, backup, make_backend=Garbling)
    assert_healthy(backup, tree)
    back_up(store, backup)
    assert_healthy(backup, new)


def test_full_disk_leaves_the_old_backup(store, tree, backup):
    class Full(Folder):
        def write(self, number, offset, parts):
            raise OSError(errno.ENOSPC, "full")

    back_up(store, backup)
    change(store, compact=True)
    with pytest.raises(CfsError, match="is full"):
        back_up(store, backup, make_backend=Full)
    assert_healthy(backup, tree)


def test_another_volumes_backup_is_refused(store, tree, backup, tmp_path):
    back_up(store, backup)
    create(tmp_path / "other", BLOCK)
    assert_refused(tmp_path / "other", backup, "another volume")


def test_backup_that_was_written_to_is_refused_and_one_that_was_only_opened_is_not(store, tree, backup):
    back_up(store, backup)
    open_volume(backup).close()
    change(store, compact=True)
    back_up(store, backup)
    change(backup, 5)
    change(store, 6)
    assert_refused(store, backup, "written to")
    assert_refused(backup, store, "written to")


@pytest.mark.parametrize("changes", [0, 1, 4])
def test_source_with_another_history_is_refused(store, tree, backup, changes):
    restored = copy_of(store)
    change(store)
    back_up(store, backup)
    for seed in range(changes):
        change(restored, 50 + seed)
    assert_refused(restored, backup, "changes that the source lacks")


def test_store_that_was_restored_from_a_backup_goes_on_with_it(store, tree, backup, tmp_path):
    back_up(store, backup)
    back_up(backup, tmp_path / "restored")
    tree = change(tmp_path / "restored", compact=True)
    back_up(tmp_path / "restored", backup)
    assert_healthy(backup, tree)


def test_plain_copy_becomes_a_backup(store, tree, backup):
    shutil.copytree(store / "packs", backup / "packs")
    assert not back_up(store, backup).copied_bytes
    assert_healthy(backup, tree)


def test_second_backup_to_one_place_is_turned_away(store, backup, monkeypatch):
    monkeypatch.setattr("cfs.store.backend.lock._PATIENCE", 0)

    def second():
        with pytest.raises(StoreInUse):
            back_up(store, backup)

    assert back_up(store, backup, after_each_pack(second)).copied_packs
    assert_healthy(backup, {})


@pytest.mark.parametrize(
    ("place", "message"),
    [("store", "lies in"), ("store/packs/b", "lies in"), (".", "not a backup"), ("file", "not a folder")],
)
def test_wrong_destination_gets_a_plain_error(store, tmp_path, place, message):
    (tmp_path / "file").touch()
    before = contents(tmp_path)
    with pytest.raises(CfsError, match=message):
        back_up(store, tmp_path / place)
    assert contents(tmp_path) == before


def test_time_of_the_last_backup_is_remembered(store, backup, tmp_path, monkeypatch):
    def remembered():
        with Store(store, Mode.READ) as opened:
            return last_backup(opened)

    assert remembered() is None
    began = time.time()
    back_up(store, backup)
    assert began <= (first := remembered()) <= time.time()
    with served(store):
        back_up(store, backup)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another user's"))
    assert remembered() > first
