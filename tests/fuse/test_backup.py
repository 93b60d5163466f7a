"""The commands of docs/backup.md."""

import shutil
import threading

from ..support import cfs, cfs_json, noise
from .programs import sh

BIG = noise(4_000_000)


def test_little_moves_after_a_small_change_and_the_backup_restores_the_volume(mounter, tmp_path):
    point, backup = mounter.mount(), tmp_path / "backup"
    (point / "big").write_bytes(BIG)
    assert cfs_json("backup", point, backup)["copied_bytes"] > len(BIG)
    sh("printf X | dd of=big conv=notrunc; mkdir d; echo new >d/small", point)
    assert cfs_json("backup", mounter.store, backup)["copied_bytes"] < len(BIG) / 20
    assert "lies in" in cfs("backup", point, point / "d" / "backup", status=1).stderr
    assert "whole volume" in cfs("backup", point / "d", backup, status=1).stderr
    mounter.unmount()
    cfs("fsck", backup)
    shutil.rmtree(mounter.store)
    cfs("backup", backup, mounter.store)
    mounter.mount()
    assert (point / "big").read_bytes() == b"X" + BIG[1:]
    assert (point / "d" / "small").read_text() == "new\n"


def test_backup_of_a_busy_mount_is_one_moment(mounter, tmp_path):
    point, backup, done = mounter.mount(), tmp_path / "backup", threading.Event()

    def count():
        turn = 0
        while not done.is_set():
            turn += 1
            for name in ("first", "second"):
                (point / "draft").write_bytes(b"%9d" % turn + noise(20_000, turn))
                (point / "draft").rename(point / name)

    writer = threading.Thread(target=count)
    writer.start()
    try:
        for _ in range(3):
            cfs("backup", point, backup)
    finally:
        done.set()
        writer.join()
    cfs("fsck", backup)
    cfs("export", backup, tmp_path / "out")
    first, second = ((tmp_path / "out" / name).read_bytes() for name in ("first", "second"))
    assert int(first[:9]) - int(second[:9]) in (0, 1)
    assert all(data[9:] == noise(20_000, int(data[:9])) for data in (first, second))


def test_plain_copy_of_the_packs_of_an_unmounted_store_restores(mounter, tmp_path):
    (mounter.mount() / "file").write_text("kept")
    mounter.unmount()
    shutil.copytree(mounter.store / "packs", tmp_path / "copy" / "packs")
    assert (mounter.mount(store=tmp_path / "copy") / "file").read_text() == "kept"
