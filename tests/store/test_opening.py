import os
import shutil
import stat

import pytest

from cfs.errors import CfsError, StoreInUse
from cfs.store.backend.folder import Folder
from cfs.store.format.records import Identity, pack_header
from cfs.store.store import Mode, Store, create

from ..support import get, put
from .stores import contents, fill, kinds, open_volume, pack_path, packs, tree_at


def test_store_is_private_whatever_the_umask(tmp_path):
    old = os.umask(0)
    try:
        create(tmp_path / "store")
    finally:
        os.umask(old)
    for path in (tmp_path / "store", tmp_path / "store/index.db", *packs(tmp_path / "store")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077


def test_path_that_is_too_long_for_sqlite_is_refused_before_anything_is_made(tmp_path):
    with pytest.raises(CfsError, match="at most 480 bytes"):
        create(tmp_path / ("a" * 250) / ("b" * 250))
    assert not os.listdir(tmp_path)


def test_init_that_was_stopped_can_be_run_again(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "rename", stop)
        create(tmp_path / "store")
    create(tmp_path / "store")
    assert not kinds(tmp_path / "store")


@pytest.mark.parametrize("mode", [Mode.READ, Mode.WRITE])
def test_newer_format_is_refused_by_name_and_left_alone(store, mode):
    pack_path(store, 9).write_bytes(pack_header(Identity(bytes(16), 4096), 9, version=3))
    before = contents(store)
    with pytest.raises(CfsError, match=r"format version 3.*install a newer cfs"):
        Store(store, mode)
    assert contents(store) == before


def test_another_stores_pack_is_refused_by_name(store, tmp_path):
    fill(store)
    create(tmp_path / "other")
    shutil.copy(pack_path(tmp_path / "other", 1), pack_path(store, 1))
    assert kinds(store) == {"pack-damaged"}
    (store / "index.db").unlink()
    with pytest.raises(CfsError, match=r"00000001\.pack belongs to another store"):
        Store(store)


def test_renamed_pack_is_refused_with_its_right_name(store):
    pack_path(store, 1).rename(pack_path(store, 5))
    with pytest.raises(CfsError, match=r"call it 00000001\.pack again"):
        Store(store)


def test_stray_files_among_the_packs_are_ignored(store):
    expected = fill(store)
    for name in ("00000000.pack", "9999999999.pack", "000000001.pack", "00000002.pack.bak"):
        (store / "packs" / name).write_text("stray")
    open_volume(store).close()
    assert tree_at(store) == expected and not kinds(store)


@pytest.mark.parametrize(
    ("first", "second"), [(Mode.WRITE, Mode.WRITE), (Mode.WRITE, Mode.READ), (Mode.READ, Mode.WRITE)]
)
def test_writer_shares_the_store_with_nobody(store, first, second):
    with Store(store, first), pytest.raises(StoreInUse):
        Store(store, second, wait=False)
    Store(store, second, wait=False).close()


def test_readers_share_the_store_and_write_nothing(store):
    expected = fill(store)
    before = contents(store)
    with Store(store, Mode.READ):
        assert tree_at(store) == expected
    assert contents(store) == before


def test_crash_keeps_what_was_fsynced_and_drops_open_unlinked_files(store):
    volume = open_volume(store)
    put(volume, "kept", b"kept")
    ino = put(volume, "unlinked", b"unlinked")
    volume.handles.open(ino)
    volume.names.unlink(1, b"unlinked")
    volume.fsync()
    volume.store.abandon()
    assert not kinds(store)
    with open_volume(store) as volume:
        assert get(volume, "kept") == b"kept"
        volume.store.commit()
        assert not volume.store.tree().inode(ino)
