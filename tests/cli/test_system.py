"""mount(8), umount(8), fsck(8) and systemd, with the programs that pyproject.toml declares for them."""

import re
import sys

import pytest

from ..fuse.programs import in_namespace, need, sh
from ..support import PROJECT, get, open_volume, put, text


@pytest.fixture
def programs(tmp_path):
    """A folder with the scripts that pip would install."""
    folder = tmp_path / "bin"
    folder.mkdir()
    scripts = (PROJECT / "pyproject.toml").read_text().split("[project.scripts]")[1].split("\n[")[0]
    declared = re.findall(r'^"?([\w.]+)"? = "(cfs[\w.]+):(\w+)"$', scripts, re.M)
    for name, module, function in declared:
        (folder / name).write_text(
            f"#!{sys.executable}\nimport sys\nsys.path.insert(0, {str(PROJECT)!r})\n"
            f"from {module} import {function}\nsys.exit({function}())\n"
        )
        (folder / name).chmod(0o755)
    return folder


def test_fstab_line_mounts_and_umount_waits_for_the_last_commit(mounter, store, programs, tmp_path):
    mounter.require()
    line = f"{store} {mounter.point} cfs noatime,nofail,allow_other,norecompress,log={mounter.log} 0 0\n"
    (tmp_path / "fstab").write_text(line)
    script = """
        mkdir mnt; mount --bind bin /sbin
        mount -T fstab --fake mnt; mountpoint mnt || true
        mount -T fstab mnt; mount -T fstab --all
        findmnt -no FSTYPE,VFS-OPTIONS mnt
        seq 999999 >mnt/f
        exec 3<mnt/f; umount mnt || echo $?; exec 3<&-
        umount mnt; flock --nonblock store echo free
        mount -t cfs -s -o ro,unheard-of store mnt; tail -1 mnt/f; umount -l mnt
    """
    assert in_namespace(script, tmp_path).splitlines() == [
        "mnt is not a mountpoint",
        "fuse.cfs rw,nosuid,nodev,noatime",
        "32",
        "free",
        "999999",
    ]


def test_mount_8_remounts_hands_on_allow_suid_and_mounts_in_another_namespace(
    mounter, store, programs, tmp_path
):
    mounter.require()
    script = f"""
        mkdir mnt; mount --bind bin /sbin
        mount -t cfs -o allow_suid,strictatime,norecompress,log={mounter.log} store mnt
        mount -o remount,ro mnt; findmnt -no VFS-OPTIONS mnt
        mount -o remount,rw mnt; echo 1 >mnt/f; umount mnt
        mkfifo entered; unshare --mount sh -c ': >entered; exec sleep 60' & : <entered
        mount -N $! -t cfs -o norecompress,log={mounter.log} $PWD/store $PWD/mnt
        ls mnt; cat /proc/$!/root/$PWD/mnt/f
        umount -N $! $PWD/mnt; ls /proc/$!/root/$PWD/mnt
    """
    assert in_namespace(script, tmp_path).splitlines() == ["ro,nodev", "1"]


def test_mount_fuse_can_stand_in_for_a_helper_that_is_not_installed(mounter, store, programs, tmp_path):
    mounter.require()
    need("mount.fuse3")
    script = f"""
        mkdir mnt; export PATH=$PWD/bin:$PATH
        mount.fuse3 $PWD/store $PWD/mnt -t fuse.cfs -o norecompress,log={mounter.log}
        mount.fuse3 $PWD/store $PWD/mnt -t fuse.cfs -o remount,ro
        findmnt -no VFS-OPTIONS mnt
    """
    assert in_namespace(script, tmp_path) == "ro,nosuid,nodev,relatime\n"


def test_mount_helper_makes_no_store_and_fails_as_mount_does(programs, tmp_path):
    script = "bin/mount.cfs gone mnt -o rw 2>&1 || echo $?; bin/mount.cfs 2>/dev/null || echo $?"
    message, *statuses = sh(script, tmp_path).splitlines()
    assert "there is no store at" in message
    assert statuses == ["32", "1"]
    assert not (tmp_path / "gone").exists()


def test_fsck_checks_and_mends_with_its_usual_flags_and_statuses(store, programs, tmp_path):
    def status(arguments):
        return int(sh(f"PATH=$PWD/bin:$PATH:/sbin; {arguments} >&2 && echo 0 || echo $?", tmp_path))

    with open_volume(store) as volume:
        put(volume, "f", text(9000))
    (store / "index.db").write_text("not an index")
    (tmp_path / "fstab").write_text(f"{store} /mnt cfs defaults 0 2\n")
    fsck = f"FSTAB_FILE=fstab fsck {store}"
    assert [status(f"{fsck} {flags}") for flags in ("-n", "-a", "-f -y")] == [4, 1, 0]
    assert [status(f"fsck.cfs {arguments}") for arguments in ("gone", "-n -y store")] == [8, 16]
    with open_volume(store) as volume:
        assert get(volume, "f") == text(9000)


@pytest.mark.parametrize("unit", ["cfs@.service", "cfs-daemon@.service"])
def test_systemd_accepts_the_unit(programs, tmp_path, unit):
    need("systemd-analyze")
    content = (PROJECT / "configs/systemd" / unit).read_text()
    (tmp_path / unit).write_text(content.replace("ExecStart=cfs ", f"ExecStart={programs}/cfs "))
    assert sh(f"systemd-analyze verify ./{unit.replace('@', '@srv-work')} 2>&1", tmp_path) == ""
