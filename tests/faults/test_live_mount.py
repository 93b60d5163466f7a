"""Kills, checks and heavy loads, on a real mount whose daemon is always at work."""

import os
import random
import shutil
import subprocess

import pytest

from cfs.check.verify import check
from cfs.store.store import create
from tools.faulting.kills import BUSY_POLICY, Killer, Writer
from tools.faulting.programs import ProgramKiller

from ..conftest import unavailable
from ..fuse.programs import need
from ..store.stores import BLOCK, FILES, block_ref, destroy, fill, kinds, overwrite, pack_path
from ..support import cfs, wait_until


@pytest.fixture
def busy(mounter):
    (mounter.folder / "policy.yaml").write_text(BUSY_POLICY)
    create(mounter.store, BLOCK, mounter.folder / "policy.yaml")
    return mounter


def assert_ends_clean(mounter):
    mounter.unmount()
    assert not kinds(mounter.store)
    log = mounter.log.read_text()
    assert "Traceback" not in log and "cfs fsck" not in log, log


def test_fsynced_files_survive_kill_and_the_next_mount_just_works(each_driver, busy):
    killer = Killer(busy.store, busy.point, lambda: busy.mount(daemon=True), seed=0)
    for _ in range(3):
        killer.kill_mount()
    assert_ends_clean(busy)


def test_ordinary_programs_find_their_work_whole_after_a_kill(busy):
    need("git", "sqlite3")
    ProgramKiller(busy.store, busy.point, lambda: busy.mount(daemon=True), busy.folder, seed=0).kill_mount()
    assert_ends_clean(busy)


def test_killing_the_daemon_disturbs_nobody(busy):
    Killer(busy.store, busy.point, lambda: busy.mount(daemon=True), seed=0).kill_daemon()
    assert_ends_clean(busy)


def test_fsck_is_clean_under_a_live_writer_and_will_not_repair(busy):
    writer = Writer(busy.mount(daemon=True), random.Random(0))
    writer.start()
    try:
        wait_until(lambda: writer.fsyncs > 20 or writer.error, "the writer is under way")
        for _ in range(5):
            assert not check(busy.store).problems
        cfs("fsck", busy.point)
        assert "cfs umount" in cfs("fsck", busy.store, "--repair", status=8).stderr
    finally:
        writer.stop()
    assert not writer.error
    writer.check()
    assert_ends_clean(busy)


def test_daemon_scrubs_and_logs_damage(busy):
    fill(busy.store)
    overwrite(pack_path(busy.store, block_ref(busy.store, "noise/2", 0).pack), 5000, b"damage")
    (busy.store / "config.yaml").write_text(BUSY_POLICY.replace("after: 0s", "after: 1d"))
    busy.mount(daemon=True)
    assert wait_until(lambda: "which its parity can mend" in busy.log.read_text(), "the scrub reports")


def test_lost_block_gives_eio_through_a_mount_that_rebuilt_its_index(each_driver, busy):
    fill(busy.store)
    destroy(busy.store, block_ref(busy.store, "noise/1", 5))
    (busy.store / "index.db").unlink()
    point, data = busy.mount(), FILES["noise/1"]
    with open(point / "noise/1", "rb", buffering=0) as file:
        for number in (0, 4, 6):
            assert os.pread(file.fileno(), BLOCK, number * BLOCK) == data[number * BLOCK :][:BLOCK]
        with pytest.raises(OSError, match="Input/output error"):
            os.pread(file.fileno(), 1, 5 * BLOCK)
    (point / "noise/1").write_bytes(data)
    busy.unmount()
    assert not kinds(busy.store)


STRESSORS = ["dentry", "dir", "hdd", "rename", "xattr", "chmod", "fallocate", "utime"]
LOADS = {
    "stress-ng": [
        *("--verify", "--timeout", "3", "--temp-path", ".", "--hdd-bytes", "4M", "--fallocate-bytes", "4M"),
        *("--dir-dirs", "64", "--dentries", "64"),
        *(word for name in STRESSORS for word in (f"--{name}", "1")),
    ],
    "dbench": ["--timelimit", "3", "--directory", ".", "2"],
}


@pytest.mark.parametrize("program", LOADS)
def test_load_leaves_a_clean_store(each_driver, program):
    if not shutil.which(program):
        unavailable(f"{program} is not installed")
    (each_driver.folder / "policy.yaml").write_text(BUSY_POLICY.replace("64K", "1M"))
    point = each_driver.mount("--config", each_driver.folder / "policy.yaml", daemon=True)
    done = subprocess.run([program, *LOADS[program]], cwd=point, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0 and "ERROR" not in done.stdout, done.stdout + done.stderr
    assert_ends_clean(each_driver)
