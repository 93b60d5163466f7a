"""What a mount has accepted it keeps, and what it can't keep it refuses."""

import contextlib
import errno
import itertools
import mmap
import os
import shutil
import signal
import subprocess
import sys

import pytest

from cfs import control, mounts
from cfs.store.store import create

from ..store import disks
from ..support import cfs, noise, wait_until
from ..volume.sides import refused
from .programs import foreground, in_store, sh
from .syscalls import fallocate, opened

MIB = 1 << 20


@pytest.fixture
def small(each_driver):
    """The root of a mount whose store is on a disk of 16 MiB."""
    with disks.small(each_driver.folder / "disk", "size=16m") as disk:
        each_driver.store = disk / "store"
        yield each_driver.mount()


def fill(path):
    """Write until the disk is full, and return what was accepted."""
    accepted = b""
    with opened(path, os.O_CREAT | os.O_WRONLY) as file, refused(errno.ENOSPC):
        for seed in itertools.count():
            data = noise(300_000, seed)
            accepted += data[: os.write(file, data)]
    return accepted


def close_on_dead_mount(file):
    with contextlib.suppress(OSError):
        os.close(file)


def test_enospc_comes_from_the_write_that_did_not_fit(each_driver, small):
    accepted = fill(small / "f")
    assert len(accepted) > 8 * MIB
    assert (each_driver.remount() / "f").read_bytes() == accepted


def test_refused_write_leaves_no_trace_in_the_kernels_cache(small):
    with opened(small / "f", os.O_CREAT | os.O_RDWR) as file:
        os.write(file, b"a" * 500_000)
        fill(small / "other")
        with refused(errno.ENOSPC):
            os.pwrite(file, noise(MIB - 4096), 4096)
        assert os.pread(file, MIB, 0) == b"a" * 500_000


def test_mv_onto_a_disk_that_fills_up_loses_no_file(each_driver, small, tmp_path):
    files = {f"{number}.bin": noise(2 * MIB, number) for number in range(10)}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert "No space" in sh("mv *.bin mnt", tmp_path, check=False)
    each_driver.remount()
    for name, data in files.items():
        assert ((tmp_path if (tmp_path / name).exists() else small) / name).read_bytes() == data


def test_room_that_fallocate_holds_is_there_for_a_mapping_however_full_the_disk_gets(each_driver, small):
    with opened(small / "f", os.O_CREAT | os.O_RDWR) as file:
        with refused(errno.ENOSPC):
            fallocate(file, 0, 0, 20 * MIB)
        fallocate(file, 0, 0, 4 * MIB)
        fill(small / "other")
        with mmap.mmap(file, 0) as mapping:
            mapping[:] = noise(4 * MIB, 999)
    assert (each_driver.remount() / "f").read_bytes() == noise(4 * MIB, 999)


def test_refused_pages_fail_msync_fsync_and_close_whatever_comes_between(small):
    file = os.open(small / "f", os.O_CREAT | os.O_RDWR)
    os.ftruncate(file, 24 * MIB)
    mapping = mmap.mmap(file, 0)
    mapping[:] = noise(24 * MIB)
    for call in (mapping.flush, mapping.flush, lambda: os.fsync(file), lambda: os.fsync(file)):
        with refused(errno.ENOSPC):
            call()
        sh("stat f; head -c 1 f; sync -f .; true <>f; true >>f", small, check=False)
    mapping.close()
    with refused(errno.ENOSPC):
        os.close(file)
    wait_until(
        lambda: (small / "f").read_bytes() != noise(24 * MIB), "the cache shows only what is stored", 10
    )


def test_file_renamed_into_place_before_its_close_is_whole_after_a_crash(each_driver):
    point = each_driver.mount()
    (point / "settings").write_text("old")
    file = os.open(point / "new", os.O_CREAT | os.O_WRONLY)
    os.write(file, b"new")
    os.rename(point / "new", point / "settings")
    with opened(point) as folder:
        os.fsync(folder)
    each_driver.kill()
    close_on_dead_mount(file)
    assert in_store(each_driver.store, "settings") == b"new"


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGRTMIN])
def test_any_signal_that_can_be_caught_keeps_all(mounter, number):
    with foreground(mounter) as process:
        (mounter.point / "f").write_bytes(b"kept")
        process.send_signal(number)
        assert process.wait(60) == 0
    assert not mounts.at(mounter.point)
    assert in_store(mounter.store, "f") == b"kept"


@pytest.mark.parametrize("is_detached", [False, True], ids=["attached", "after a lazy umount"])
def test_signal_keeps_a_mappings_pages_with_no_program_to_call(each_driver, is_detached):
    with foreground(each_driver, PATH="/nowhere") as process:
        file = os.open(each_driver.point / "f", os.O_CREAT | os.O_RDWR)
        os.ftruncate(file, MIB)
        if is_detached:
            cfs("umount", "--lazy", each_driver.point)
        with mmap.mmap(file, 0) as mapping:
            mapping[:] = noise(MIB)
            process.terminate()
            assert process.wait(60) == 0
        close_on_dead_mount(file)
    assert in_store(each_driver.store, "f") == noise(MIB)


def test_signal_ends_a_mount_that_is_busy_collecting_a_mappings_pages(mounter):
    script = """if True:
        import mmap, os, sys
        file = os.open(sys.argv[1], os.O_CREAT | os.O_RDWR)
        os.ftruncate(file, 1 << 20)
        mapping = mmap.mmap(file, 0)
        while True:
            mapping[::4096] = b"x" * 256
            os.utime(file, (5, 5))
            print(flush=True)
    """
    command = [sys.executable, "-c", script, mounter.point / "f"]
    with (
        foreground(mounter) as process,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as program,
    ):
        assert program.stdout.readline()
        process.terminate()
        assert process.wait(60) == 0
    assert in_store(mounter.store, "f")[::4096] == b"x" * 256


@pytest.mark.parametrize("flag", ["--lazy", "--force"])
def test_stuck_mount_can_be_unmounted_and_still_keeps_what_it_accepted(each_driver, flag):
    with foreground(each_driver) as process:
        (each_driver.point / "f").write_bytes(b"kept")
        process.send_signal(signal.SIGSTOP)
        with subprocess.Popen(["stat", "-f", each_driver.point], stderr=subprocess.DEVNULL) as waiting:
            try:
                cfs("umount", flag, f"{each_driver.point}/", timeout=30)
                assert not mounts.at(each_driver.point)
                assert flag == "--lazy" or waiting.wait(30) == 1
            finally:
                process.send_signal(signal.SIGCONT)
        assert process.wait(60) == 0
    assert in_store(each_driver.store, "f") == b"kept"


@pytest.mark.parametrize("flags", [[], ["--lazy"]], ids=["umount", "lazily"])
@pytest.mark.parametrize(
    "harm", [shutil.rmtree, lambda store: store.rename(f"{store}2")], ids=["deleted", "moved"]
)
def test_store_that_goes_away_gives_errors_and_umount_fails(mounter, harm, flags):
    point = mounter.mount()
    harm(mounter.store)
    assert "Input/output error" in sh("echo precious | dd of=mnt/f conv=fsync", mounter.folder, check=False)
    cfs("umount", *flags, point, status=1)
    assert not mounts.at(point)


def test_mount_on_a_store_is_refused_and_makes_nothing(mounter):
    mounter.require()
    create(mounter.store)
    for point in (mounter.store, mounter.store / "packs"):
        assert "store" in cfs("mount", mounter.point, point, status=1).stderr
    assert not mounter.point.exists()


def test_mount_says_when_it_makes_a_store_or_hides_files_and_is_otherwise_silent(mounter):
    def said():
        errors = cfs("mount", "--no-recompress", mounter.store, mounter.point).stderr
        assert control.ask(mounter.store, "status")["mount_pid"]
        mounter.unmount()
        return errors

    mounter.require()
    assert "made a new, empty store" in said()
    assert said() == ""
    (mounter.point / "f").touch()
    assert "is hidden" in said()
