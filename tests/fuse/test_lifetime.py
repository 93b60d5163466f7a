"""How a mount starts and ends, and what is on the disk by then."""

import contextlib
import errno
import os
import shlex
import signal
import subprocess
import sys

import pytest

from cfs import control, mounts
from cfs.machine import disk_usage
from cfs.store.store import Mode

from ..support import CFS, cfs, environment, get, noise, open_volume, text, wait_until
from ..volume.sides import refused
from .programs import foreground, in_store, sh

DATA = text(300_000)


@contextlib.contextmanager
def held_open(path):
    """Leave DATA in the kernel's cache, part written and part mapped.

    Another process holds it: this one starts programs, and each would flush the file as it closed its copy.
    """
    script = """if True:
        import mmap, sys
        data, file = sys.stdin.buffer.read(int(sys.argv[2])), open(sys.argv[1], "w+b", buffering=0)
        file.write(b"?" * 9000 + data[9000:])
        mapping = mmap.mmap(file.fileno(), 0)
        mapping[:9000] = data[:9000]
        print(flush=True)
        sys.stdin.read()
    """
    command = [sys.executable, "-c", script, path, str(len(DATA))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdin.write(DATA)
        holder.stdin.flush()
        assert holder.stdout.readline()
        yield


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_signal_commits_even_what_an_open_file_has_in_the_kernel(each_driver, number):
    with foreground(each_driver) as process, held_open(each_driver.point / "f"):
        # An impatient user sends more, and none may cut the last commit short.
        wait_until(lambda: process.send_signal(number) or process.poll() is not None, "the mount ends")
    assert "unmounted" in each_driver.log.read_text()
    assert not mounts.at(each_driver.point)
    assert in_store(each_driver.store, "f") == DATA


def test_foreground_mount_hides_what_its_folder_holds_and_exits_with_success(each_driver):
    (each_driver.point / "below").mkdir(parents=True)
    with foreground(each_driver) as process:
        assert os.listdir(each_driver.point) == []
        process.terminate()
        assert process.wait(60) == 0
    assert os.listdir(each_driver.point) == ["below"]


@pytest.mark.parametrize("command", [["fusermount3", "-u"], [*CFS, "umount"]], ids=["fusermount3", "cfs"])
def test_mounting_straight_after_unmounting_sees_everything(each_driver, command):
    (each_driver.mount() / "f").write_bytes(DATA)
    subprocess.run([*command, each_driver.point], check=True, env=environment())
    assert (each_driver.mount() / "f").read_bytes() == DATA


def test_umount_returns_with_the_store_free(each_driver):
    (each_driver.mount() / "f").write_bytes(DATA)
    each_driver.unmount(each_driver.store)
    with open_volume(each_driver.store, wait=False) as volume:
        assert get(volume, "f") == DATA


def test_busy_mount_stays_unless_unmounted_lazily(each_driver):
    with held_open(each_driver.mount() / "f"):
        assert "is busy" in cfs("umount", each_driver.point, status=1).stderr
        assert os.listdir(each_driver.point) == ["f"]
        cfs("umount", "--lazy", each_driver.point)
        assert not mounts.at(each_driver.point)
    wait_until(lambda: "unmounted" in each_driver.log.read_text(), "the mount ends")
    assert in_store(each_driver.store, "f") == DATA


def test_unsynced_writes_are_committed_unasked_and_a_dead_mount_is_cleared(each_driver, tmp_path):
    def is_committed():
        with contextlib.suppress(FileNotFoundError):
            return in_store(each_driver.store, "f", Mode.FOLLOW) == DATA

    (tmp_path / "quick.yaml").write_text("store: {commit_interval: 1s}")
    with held_open(each_driver.mount("--config", tmp_path / "quick.yaml") / "f"):
        wait_until(is_committed, "the writes are committed", seconds=25)  # left alone, the kernel takes 30
        each_driver.kill()
    wait_until(lambda: not mounts.is_alive(mounts.at(each_driver.point)), "the mount is dead")
    assert (each_driver.mount() / "f").read_bytes() == DATA
    assert len([mount for mount in mounts.mounts() if mount.point == each_driver.point]) == 1


def test_o_sync_write_is_committed_when_it_returns(each_driver):
    sh("touch f; ln f g; printf abc | dd of=f oflag=sync conv=notrunc", each_driver.mount())
    each_driver.kill()
    assert in_store(each_driver.store, "g") == b"abc"


@pytest.mark.parametrize("crash", [False, True], ids=["on close", "after a crash"])
def test_open_unlinked_file_frees_its_space(each_driver, crash):
    def taken():
        control.ask(each_driver.store, "compact", effort="purge")
        return disk_usage(each_driver.store / "packs")

    with contextlib.suppress(ConnectionError), open(each_driver.mount() / "f", "wb", buffering=0) as file:
        file.write(noise(2_000_000))
        (each_driver.point / "f").unlink()
        os.fsync(file.fileno())
        assert taken() > 2_000_000
        if crash:
            each_driver.kill()
            wait_until(lambda: not mounts.is_alive(mounts.at(each_driver.point)), "the mount is dead")
            each_driver.mount()
            with contextlib.suppress(OSError):
                file.close()
    wait_until(lambda: taken() < 500_000, "the space is free")
    assert os.listdir(each_driver.point) == []


def test_exception_in_a_handler_gives_eio_and_a_log_entry_and_the_mount_lives_on(each_driver):
    faulty = "import cfs.cli, cfs.volume.names as n; n.Names.rmdir = lambda *_: 1 / 0; cfs.cli.main()"
    with foreground(each_driver, command=[sys.executable, "-c", faulty]):
        (each_driver.point / "d").mkdir()
        with refused(errno.EIO):
            (each_driver.point / "d").rmdir()
        assert "rmdir failed" in each_driver.log.read_text()
        assert "ZeroDivisionError" in each_driver.log.read_text()
        assert sh("echo 1 >d/f; cat d/f", each_driver.point) == "1\n"


@pytest.mark.parametrize(
    "name", ["a, b\\c=é#\t-", os.fsdecode(b"\xff"), "/".join(["é" * 80] * 2)], ids=["odd", "bytes", "long"]
)
def test_any_path_can_be_a_store_and_a_mount_point(each_driver, tmp_path, name):
    store, point = tmp_path / f"{name}.cfs", tmp_path / name
    (each_driver.mount(store=store, point=point) / "f").write_bytes(DATA)
    assert mounts.at(point).store == store
    each_driver.unmount(point)
    assert in_store(store, "f") == DATA


def test_background_mount_logs_where_the_docs_say_and_keeps_nothing_of_its_callers(mounter, tmp_path):
    mounter.require()
    env = {**environment(), "HOME": str(tmp_path), "XDG_STATE_HOME": ""}
    pipe_out, pipe_in = os.pipe2(os.O_NONBLOCK)
    cfs("mount", mounter.store, mounter.point, env=env, pass_fds=[pipe_in])
    os.close(pipe_in)
    with open(pipe_out, "rb") as pipe:
        assert pipe.read() == b""  # None while a writer is left
    assert os.getsid(control.ask(mounter.store, "status")["mount_pid"]) != os.getsid(0)
    log = tmp_path / ".local/state/cfs/mount.log"
    assert f"mounted {mounter.store} on {mounter.point}" in log.read_text()
    assert log.stat().st_mode & 0o077 == 0


def test_mount_works_with_its_standard_streams_closed(mounter):
    mounter.require()
    script = f"{shlex.join(CFS)} mount $PWD/store mnt <&- >&- 2>&-; echo 1 >mnt/f; findmnt -no FSTYPE mnt"
    assert sh(script, mounter.folder) == "fuse.cfs\n"


def test_options_reach_the_kernel_and_noatime_keeps_access_times(each_driver):
    point = each_driver.mount("-o", "noexec,noatime,defaults,x-systemd.automount")
    assert {"noexec", "noatime", "nosuid"} <= set(sh("findmnt -no OPTIONS -T .", point).split(","))
    sh("echo 1 >f; sync f; touch -a -d @5 f; dd if=f iflag=direct", point)
    assert sh("stat -c %X f; dd if=f iflag=direct", each_driver.remount()) == "5\n1\n"
    assert (each_driver.remount() / "f").stat().st_atime > 5
