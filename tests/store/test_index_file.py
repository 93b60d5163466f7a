"""The index beside crashes, checkpoints, long readers and a full disk."""

import contextlib
import errno
import sqlite3

import pytest

from cfs.control.service import Service
from cfs.control.target import follow
from cfs.store.index.layout import Layout
from cfs.store.model import PURGE
from cfs.transfer.backup import back_up

from ..support import get, noise, put
from .stores import FILES, fill, kinds, open_volume, tree_at


def groups(store):
    with contextlib.closing(sqlite3.connect(store / "index.db")) as connection:
        return dict(connection.execute("SELECT low, data FROM groups"))


def set_group(store, low, data):
    with contextlib.closing(sqlite3.connect(store / "index.db")) as connection, connection:
        connection.execute("UPDATE groups SET data = ? WHERE low = ?", (data, low))


INODES = b"\2"


def test_old_page_among_new_ones_is_noticed_after_a_crash(store):
    fill(store)
    old = groups(store)[INODES]
    volume = open_volume(store)
    put(volume, "text/0", b"shorter")
    volume.store.commit()
    volume.store.abandon()
    set_group(store, INODES, old)
    with open_volume(store) as volume:
        assert get(volume, "text/0") == b"shorter"


def test_checkpoint_that_meets_damage_rebuilds_the_index_and_goes_on(store):
    tree = fill(store)
    with open_volume(store) as volume:
        volume.store.remember(scrubbed_at=1234.0, highest_dictionary=7)
        set_group(store, INODES, b"rubbish")
        volume.store.mend().checkpoint()
        assert (volume.store.facts().scrubbed_at, volume.store.facts().highest_dictionary) == (1234, 7)
    assert tree_at(store) == tree
    assert not kinds(store)


def test_long_look_by_another_process_does_not_make_the_log_grow(store):
    fill(store)
    volume = open_volume(store)
    with (
        Service(volume.store, "", volume),
        follow(store) as other,
        contextlib.closing(other.inspect()) as look,
    ):
        blocks = look.live_blocks()
        next(blocks)
        put(volume, "meanwhile", b"new")
        volume.store.commit()
        volume.store._parts.index.trim_log()
        assert not (store / "index.db-wal").stat().st_size


@pytest.mark.parametrize("has_room_again", [False, True])
def test_pack_that_was_compacted_on_a_full_disk_is_not_missed(store, tmp_path, monkeypatch, has_room_again):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    fill(store)
    volume = open_volume(store)
    with Service(volume.store, "", volume):
        for seed, path in enumerate(FILES):
            put(volume, path, noise(100, seed))
        monkeypatch.setattr(Layout, "drop_pack", full)
        volume.store.compact(PURGE)
        assert not back_up(store, tmp_path / "backup").problems
        if has_room_again:
            monkeypatch.undo()
            volume.store.maintain()
            assert volume.store.statistics().packs == len(list(store.glob("packs/*.pack")))
    monkeypatch.undo()
    assert not kinds(store)
