"""Mount options, changing them on a running mount, and mounting as a plain user."""

import errno
import os
import shlex
import sys

import pytest

from cfs import control
from cfs.fuse import options
from cfs.store.store import Mode

from ..support import CFS, PROJECT, cfs, wait_until
from ..volume.sides import refused
from .programs import NOBODY, as_nobody, in_namespace, in_store, need, need_root, sh
from .syscalls import opened


def remount(mounter, words, status=0):
    need_root()
    return cfs("mount", mounter.store, mounter.point, "-o", f"remount,{words}", status=status).stderr


def listed(point):
    return set(sh("findmnt -no VFS-OPTIONS -T .", point).strip().split(","))


def test_later_of_two_alternatives_counts_and_the_default_is_safe():
    assert options.parse("").flags == {"nosuid", "nodev"}
    assert options.parse("nosuid,allow_suid,allow_dev,nodev,noatime,strictatime").flags == {
        "suid",
        "nodev",
        "strictatime",
    }


def test_remount_read_only_commits_and_keeps_the_other_options(each_driver):
    point = each_driver.mount("-o", "noexec")
    with opened(point / "f", os.O_CREAT | os.O_WRONLY) as file:
        os.write(file, b"1")
        assert "open for writing" in remount(each_driver, "ro", status=1)
    remount(each_driver, "ro")
    assert in_store(each_driver.store, "f", Mode.FOLLOW) == b"1"
    assert listed(point) == {"ro", "nosuid", "nodev", "noexec", "relatime"}
    with refused(errno.EROFS):
        (point / "g").touch()
    before = (point / "f").stat().st_atime_ns
    assert (point / "f").read_text() == "1"
    assert (point / "f").stat().st_atime_ns == before
    remount(each_driver, "rw")
    (point / "g").touch()


def test_read_only_mount_can_be_made_writable_under_an_open_file(each_driver, tmp_path):
    (each_driver.mount() / "f").write_text("1")
    point = each_driver.remount("-o", "ro")
    other = each_driver.mount("-o", "ro", point=tmp_path / "other")
    assert "also mounted" in remount(each_driver, "rw", status=1)
    each_driver.unmount(other)
    with open(point / "f") as reader:
        remount(each_driver, "rw")
        sh("echo 2 >>f", point)
        assert reader.read() == "12\n"
    each_driver.unmount()
    assert in_store(each_driver.store, "f") == b"12\n"


def test_daemon_rests_while_a_mount_is_read_only(mounter, tmp_path):
    def daemon():
        """Not by its own report: on a busy machine it gets no CPU to make one."""
        pid = control.ask(mounter.store, "status")["mount_pid"]
        return sh(f"grep -ls '^PPid:.{pid}$' /proc/[0-9]*/status || true", tmp_path)

    (tmp_path / "policy.yaml").write_text("idle: {quiet: 0s}")
    mounter.mount("--config", tmp_path / "policy.yaml", daemon=True)
    wait_until(daemon, "the daemon runs")
    remount(mounter, "ro")
    wait_until(lambda: not daemon(), "the daemon has stopped")
    remount(mounter, "rw")
    wait_until(daemon, "the daemon runs again")


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("relatime", "file folder link /"),
        ("strictatime", "file folder link / file folder"),
        ("nodiratime", "file link /"),
        ("noatime", "/"),
    ],
)
def test_reads_set_access_times_as_the_option_says(mounter, words, changes):
    def read_all():
        before = {name: (point / name).lstat().st_atime_ns for name in ("file", "folder", "link")}
        (point / "file").read_bytes(), os.listdir(point / "folder"), os.readlink(point / "link")
        return [name for name, atime in before.items() if (point / name).lstat().st_atime_ns != atime]

    point = mounter.mount("-o", words)
    sh("dd if=/dev/zero of=file bs=8k count=1; mkdir folder; ln -s file link", point)
    assert [*read_all(), "/", *read_all()] == changes.split()


def test_o_noatime_leaves_the_access_time(mounter):
    path = mounter.mount() / "f"
    path.write_bytes(bytes(5000))
    before = path.stat().st_atime_ns
    with opened(path, os.O_RDONLY | os.O_NOATIME) as file:
        assert os.read(file, 9000) == bytes(5000)
    assert path.stat().st_atime_ns == before


def test_debug_traces_requests(each_driver):
    sh("mkdir unusual; ! rmdir absent", each_driver.mount("-o", "debug"))
    assert any("MKDIR" in line and "unusual" in line for line in each_driver.log.read_text().splitlines())


def test_allow_root_keeps_other_users_out_even_of_what_is_cached(mounter):
    need_root()
    point = mounter.mount("-o", "allow_root")
    sh("mkdir d; echo 1 >d/f; ls -l d; cat d/f", point)
    for attempt in ("ls", "stat d/f", "cat d/f"):
        assert "Permission denied" in as_nobody(attempt, point, check=False)


def test_plain_user_mounts_through_fusermount(each_driver, tmp_path):
    """The namespace stands in for a desktop: anyone may use its /dev/fuse, and reach Python and cfs."""
    each_driver.require()
    need("fusermount3", "setpriv")
    caps = "+dac_read_search"  # Python may lie in root's home
    user = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups --inh-caps={caps} --ambient-caps={caps}"
    command = f"{user} {shlex.join(CFS)}"
    script = f"""
        mount -t tmpfs -o mode=1777 tmpfs /mnt; cd /mnt
        mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
        {command} mount 'a,b\\c' m --no-recompress --driver {each_driver.driver} -o log=log,noatime
        findmnt -no SOURCE,FSTYPE,OPTIONS m
        {user} sh -c 'echo 1 >m/f; stat -c %u m/f'
        {command} umount m
        {command} mount 'a,b\\c' m -f --no-recompress --driver {each_driver.driver} 2>log &
        until grep -q ' /mnt/m ' /proc/mounts; do sleep 0.05; done
        {user} cat m/f; kill $!; wait $!
        grep -c ' /mnt/m ' /proc/mounts || true
    """
    mount, *rest = in_namespace(script, tmp_path).splitlines()
    assert mount.split()[:2] == ["/mnt/a,b\\c", "fuse.cfs"]
    assert {"noatime", "nosuid", "nodev", f"user_id={NOBODY}"} <= set(mount.split()[2].split(","))
    assert rest == [str(NOBODY), "1", "0"]


def test_idle_mount_uses_no_cpu(mounter):
    def wakeups():
        return sh(f"cat /proc/{pid}/task/*/status | grep ctxt_switches; sleep 0.5", PROJECT)

    sh(f'seq 99999 >f; cat f; {sys.executable} -c \'open("f", "r+")\'; sync f', mounter.mount())
    pid = control.ask(mounter.store, "status")["mount_pid"]
    wait_until(lambda: wakeups() == wakeups() == wakeups(), "no thread wakes for a second", 20)
