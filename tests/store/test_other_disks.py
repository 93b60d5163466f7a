"""A store through real mounts, on disks that lack sockets, owners, links or shared mappings, and in a user's folder."""

import os

import pytest

from cfs import control, mounts

from ..fuse.programs import NOBODY, need_root, sh
from ..support import cfs, cfs_json, noise, text, wait_until
from . import disks

FILES = {"text": text(900_000), "noise": noise(300_000), "Tiny": b"upper", "tiny": b"lower"}


@pytest.fixture(params=[disks.exfat, disks.pool])
def mounted(request, mounter, tmp_path):
    """`mounter`, with its store on another disk and FILES in its mount."""
    with request.param(tmp_path / "disk") as disk:
        mounter.store = disk / "store"
        try:
            fill(mounter.mount())
            yield mounter
        finally:
            mounter.clean_up()


def fill(folder):
    for name, data in FILES.items():
        (folder / name).write_bytes(data)


def assert_filled(folder):
    assert {name: (folder / name).read_bytes() for name in FILES} == FILES


def crash(mounter):
    sh("sync ./* .", mounter.point)
    mounter.kill()
    wait_until(lambda: not mounts.is_alive(mounts.at(mounter.point)), "the mount is dead")


def test_commands_work_beside_the_mount_and_after_it(mounted, tmp_path):
    assert cfs_json("stats", mounted.point)["files"] == len(FILES)
    assert cfs_json("recompress", mounted.point, "--codec", "lzh")["blocks_changed"]
    assert "lzh" in cfs_json("du", mounted.point / "text")["total"]["codecs"]
    cfs("fsck", mounted.store)
    assert_filled(mounted.remount("-o", "ro"))
    mounted.unmount()
    cfs("recompress", mounted.store, "--codec", "ppm")
    cfs("fsck", mounted.store)
    cfs("export", mounted.store, tmp_path / "out")
    assert_filled(tmp_path / "out")
    assert "ERROR" not in mounted.log.read_text()


def test_a_crash_loses_nothing_that_was_synced_and_needs_no_hand(mounted):
    crash(mounted)
    assert_filled(mounted.mount("-o", "ro"))
    assert_filled(mounted.remount())
    mounted.unmount()
    cfs("fsck", mounted.store)


def test_one_daemon_runs_beside_the_mount(mounted):
    mounted.remount(daemon=True)
    wait_until(lambda: control.ask(mounted.store, "status")["daemon"]["pid"], "the daemon reports")
    assert "already has a daemon" in cfs("daemon", mounted.store, status=1).stderr
    mounted.unmount()
    assert "ERROR" not in mounted.log.read_text()


def test_a_second_machine_is_refused_until_the_first_has_gone(mounter, tmp_path):
    (tmp_path / "share").mkdir()
    with (
        disks.view(tmp_path / "share", tmp_path / "one") as one,
        disks.view(tmp_path / "share", tmp_path / "two") as two,
    ):
        fill(mounter.mount(store=one / "store"))
        pid = control.ask(one / "store", "status")["mount_pid"]
        assert f"process {pid} on" in cfs("mount", two / "store", tmp_path / "second", status=1).stderr
        crash(mounter)
        assert_filled(mounter.mount(store=two / "store"))
        mounter.unmount()


def test_a_mount_that_lost_its_lock_stores_nothing_more(mounter):
    fill(mounter.mount())
    sh("sync ./* .; rm ../store/lock.*", mounter.point)
    assert "Input/output error" in sh("echo late >late && sync late", mounter.point, check=False)
    cfs("umount", mounter.point, status=1)
    assert_filled(mounter.mount())
    assert not (mounter.point / "late").exists()


def test_root_leaves_nothing_in_a_users_store_that_is_not_theirs(mounter):
    def assert_all_theirs():
        assert sh(f"find . ! -uid {NOBODY}", mounter.store) == ""

    need_root()
    mounter.store.mkdir()
    os.chown(mounter.store, NOBODY, NOBODY)
    fill(mounter.mount())
    crash(mounter)
    assert_all_theirs()
    cfs("recompress", mounter.store, "--codec", "lzh")
    assert_all_theirs()
    (mounter.store / "index.db").write_bytes(noise(9000))
    cfs("fsck", mounter.store, "--repair", status=1)
    assert_all_theirs()
