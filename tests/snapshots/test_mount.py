"""Snapshots as programs see them, on both drivers."""

import errno
import os
import subprocess

import pytest

from cfs.store.store import create

from ..faults.conftest import small_disk  # noqa: F401
from ..faults.test_full_disk import fill_with_files, take_the_rest
from ..store.stores import kinds
from ..support import cfs, cfs_json, noise, wait_until


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **options)


def test_snapshot_is_a_hidden_read_only_copy_with_all_attributes(each_driver):
    point = each_driver.mount()
    assert not (point / ".snapshots").exists()
    file = point / "file"
    file.write_bytes(b"then")
    os.link(file, point / "link")
    os.chown(file, 12, 34)
    os.setxattr(file, "user.a", b"1")
    run("setfacl", "-m", "u:56:r", file, check=True)
    os.utime(file, ns=(1, 2))
    before, acl = file.stat(), os.getxattr(file, "system.posix_acl_access")
    cfs("snapshot", "create", point, "s")
    file.write_bytes(b"since")
    file.chmod(0)

    old = point / ".snapshots/s/file"
    assert old.read_bytes() == b"then"
    status = old.stat()
    fields = ("st_mode", "st_uid", "st_gid", "st_nlink", "st_atime_ns", "st_mtime_ns", "st_ctime_ns")
    assert [getattr(status, field) for field in fields] == [getattr(before, field) for field in fields]
    assert before.st_ino != status.st_ino == old.with_name("link").stat().st_ino
    assert (os.getxattr(old, "user.a"), os.getxattr(old, "system.posix_acl_access")) == (b"1", acl)
    assert sorted(run("find", point).stdout.split()) == [str(point), str(file), str(point / "link")]
    assert "differ" in run("diff", "-rq", old.parent, point).stdout
    for change in (lambda: old.open("a"), old.unlink, lambda: old.chmod(0o777), old.with_name("new").mkdir):
        with pytest.raises(OSError) as caught:
            change()
        assert caught.value.errno == errno.EROFS

    cfs("snapshot", "create", point, "t")
    assert sorted(os.listdir(point / ".snapshots")) == ["s", "t"]
    cfs("snapshot", "delete", point, "s")
    assert os.listdir(point / ".snapshots") == ["t"] and not old.exists()


def test_other_users_read_what_they_could_and_manage_nothing(mounter):
    point = mounter.mount("-o", "allow_other")
    for name, mode in (("open", 0o644), ("secret", 0o600)):
        (point / name).write_text(name)
        (point / name).chmod(mode)
    cfs("snapshot", "create", point, "s")
    as_nobody = {"user": 65534, "group": 65534, "cwd": point / ".snapshots"}
    assert run("cat", "s/open", **as_nobody).stdout == "open"
    assert "Permission denied" in run("cat", "s/secret", **as_nobody).stderr
    assert run("rmdir", "s", **as_nobody).returncode


def test_real_entry_of_that_name_wins(each_driver):
    point = each_driver.mount()
    (point / ".snapshots").mkdir()
    (point / ".snapshots/mine").touch()
    cfs("snapshot", "create", point, "s")
    assert os.listdir(point) == [".snapshots"] and os.listdir(point / ".snapshots") == ["mine"]
    (point / ".snapshots").rename(point / "moved")
    assert os.listdir(point / ".snapshots") == ["s"]


def test_restore_shows_at_once_through_the_kernels_caches(each_driver):
    point = each_driver.mount()
    (point / "d").mkdir()
    for name in ("d/changed", "d/removed", "d/closed", "other"):
        (point / name).write_text("then")

    def look():
        return {path: (path.stat().st_mode, path.read_text()) for path in (point / "d").iterdir()}

    then = look()
    cfs("snapshot", "create", point, "s")
    for name in ("d/changed", "d/added", "other"):
        (point / name).write_text("now!")
    (point / "d/removed").unlink()
    (point / "d/closed").chmod(0o600)
    now = look()
    assert not (point / "d/removed").exists()
    with (point / "d/changed").open() as held:
        previous = cfs_json("snapshot", "restore", ".", "s", cwd=point / "d")["previous"]["name"]
        assert look() == then and not (point / "d/added").exists()
        assert held.read() == "now!" or each_driver.driver == "fusepy"  # which has one cache for a path
    assert (point / "other").read_text() == "now!"
    assert previous in cfs("snapshot", "list", point).stdout
    cfs("snapshot", "restore", point, previous)
    assert look() == now
    cfs("snapshot", "restore", point, "s", "removed", cwd=point / "d")
    assert sorted(os.listdir(point / "d")) == ["added", "changed", "closed", "removed"]
    each_driver.unmount()
    assert not kinds(each_driver.store)


def test_copy_out_of_a_snapshot_shares_its_blocks(each_driver):
    point, data = each_driver.mount(), noise(3_000_000)
    (point / "file").write_bytes(data)
    cfs("snapshot", "create", point, "s")
    (point / "file").write_bytes(b"spoilt")
    run("cp", point / ".snapshots/s/file", point / "file", check=True)
    assert (point / "file").read_bytes() == data
    assert cfs_json("stats", point)["space"]["data"] == len(data)


def test_snapshot_can_be_deleted_on_a_full_disk(mounter, small_disk):  # noqa: F811
    point = mounter.mount()
    (point / "large").write_bytes(noise(6 << 20, 99))
    cfs("snapshot", "create", point, "s")
    (point / "large").unlink()
    fill_with_files(point)
    take_the_rest(small_disk)
    cfs("snapshot", "delete", point, "s")
    wait_until(lambda: os.statvfs(point).f_bavail * 4096 > 1 << 20, "the space comes back")


def test_mount_takes_snapshots_by_policy_with_no_daemon(mounter):
    create(mounter.store)
    (mounter.store / "config.yaml").write_text("snapshots: {hourly: 24, daily: 7, weekly: 4}")
    (mounter.mount() / "file").write_text("kept")
    (first, *_) = wait_until(lambda: cfs_json("snapshot", "list", mounter.point), "one is taken")
    assert (
        first["automatic"] and (mounter.point / ".snapshots" / first["name"] / "file").read_text() == "kept"
    )
    mounter.unmount()
