import contextlib
import errno
import fcntl
import os
import shutil
import subprocess
import sys
import threading

import pytest

from cfs.errors import CfsError, StoreInUse
from cfs.store.backend import claim
from cfs.store.backend.holder import Holder
from cfs.store.backend.lock import Lock, is_lock_file, wait_until_free

from ..fuse.programs import NOBODY, need, need_root, sh
from ..support import environment, wait_until
from . import disks

HOLD = """if True:
    import pathlib, sys
    from cfs.store.backend.lock import Lock
    Lock(pathlib.Path(sys.argv[1]), exclusive=True)
    print(flush=True)
    sys.stdin.read()
"""
OTHER = "0" * 12
ELSEWHERE = dict.fromkeys(["machine", "boot", "namespace", "path", "folder"], OTHER)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "disk/store").mkdir(parents=True)
    return tmp_path / "disk/store"


@pytest.fixture
def views(folder, tmp_path):
    with (
        disks.view(folder.parent, tmp_path / "one") as one,
        disks.view(folder.parent, tmp_path / "two") as two,
    ):
        yield one / "store", two / "store"


@contextlib.contextmanager
def held(store, exclusive=True):
    lock = Lock(store, exclusive, wait=False)
    try:
        yield lock
    finally:
        lock.release()


@contextlib.contextmanager
def held_by_a_process(store, prefix=()):
    """It ends without releasing the lock, as in a crash."""
    command = [*prefix, sys.executable, "-c", HOLD, store]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment()
    ) as process:
        assert process.stdout.readline()
        yield process


def refusal(store, exclusive=True):
    with pytest.raises(StoreInUse) as caught:
        Lock(store, exclusive, wait=False)
    return str(caught.value)


def assert_free(store):
    with held(store, exclusive=False), held(store, exclusive=False):
        pass
    with held(store) as lock:
        lock.check()
    assert not list(filter(is_lock_file, os.listdir(store)))


def assert_lost(lock, cause):
    with pytest.raises(OSError, match=cause) as caught:
        lock.check()
    assert caught.value.errno == errno.EIO


def leave_claim(store, **differences):
    descriptor = os.open(store, os.O_RDONLY)
    holder = Holder.this_process(descriptor)._replace(**differences)
    os.close(descriptor)
    (store / holder.name).touch()


def test_a_writer_is_named_to_all_who_are_refused_on_any_view(views, folder):
    with held_by_a_process(views[0]) as process:
        for store in (*views, folder):
            for exclusive in (True, False):
                assert f"process {process.pid} on {os.uname().nodename[:3]}" in refusal(store, exclusive)
        assert all(map(is_lock_file, os.listdir(folder)))


def test_a_writer_on_the_server_itself_keeps_out_its_clients(views, folder):
    with held(folder):
        assert "by another path" in refusal(views[0])
    assert_free(views[0])


def test_readers_write_nothing_and_keep_a_writer_out(folder):
    before = folder.stat().st_ctime_ns
    with held(folder, exclusive=False) as reader, held(folder, exclusive=False):
        reader.check()
        assert "has it open" in refusal(folder)
    wait_until_free(folder)
    assert (os.listdir(folder), folder.stat().st_ctime_ns) == ([], before)


def test_the_first_releases_flock_and_this_lock_exclude_each_other(folder):
    descriptor = os.open(folder, os.O_RDONLY)
    with held(folder), pytest.raises(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert "in use" in refusal(folder, exclusive=False)
    os.close(descriptor)


def test_a_killed_writer_leaves_the_store_free_even_before_it_is_reaped(views):
    with held_by_a_process(views[0]) as process:
        process.kill()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        assert_free(views[1])


def test_a_writer_in_a_container_keeps_the_store_until_it_dies(views, folder):
    need("unshare")
    container = ["unshare", "--pid", "--fork", "--mount-proc"]
    with held_by_a_process(views[0], container):
        assert "process 1 on" in refusal(views[1])
    assert_free(views[0])
    with held_by_a_process(folder, container):
        assert "process 1 on" in refusal(folder)
    assert_free(folder)


@pytest.mark.parametrize(
    "differences",
    [{**ELSEWHERE, "machine": None}, {"folder": OTHER, "started": 1}],
    ids=["before a reboot", "its pid is another's now"],
)
def test_a_dead_claim_of_this_host_needs_no_hand(views, differences):
    leave_claim(views[0], **{name: value for name, value in differences.items() if value})
    assert_free(views[1])


def test_a_local_disk_that_another_machine_crashed_on_needs_no_hand(tmp_path):
    with disks.small(tmp_path / "small", "size=1M") as disk:
        leave_claim(disk, **ELSEWHERE)
        assert_free(disk)


def test_another_hosts_claim_stays_until_the_command_in_the_message_is_run(views):
    store = views[0] / "it's here"
    store.mkdir()
    leave_claim(store, **ELSEWHERE, host="attic", pid=4242)
    message = refusal(store, exclusive=False)
    assert "process 4242 on attic" in message
    assert refusal(store) == message
    sh(message[message.rindex("rm ") :], "/")
    assert_free(store)


def test_writers_that_start_together_never_hold_the_store_together(views, folder):
    inside, counts = [], []

    def contend(store):
        for _ in range(25):
            lock = Lock(store, exclusive=True, is_leaving=lambda: True)
            inside.append(store)
            lock.check()
            counts.append(len(inside))
            inside.remove(store)
            lock.release()

    threads = [threading.Thread(target=contend, args=(store,)) for store in (*views, folder)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert counts == [1] * 75


def test_a_writer_that_claims_between_our_look_and_our_claim_is_seen(views, monkeypatch):
    create = claim._create

    def overtaken(*arguments):
        leave_claim(views[1], **ELSEWHERE, host="quick")
        create(*arguments)

    monkeypatch.setattr(claim, "_create", overtaken)
    assert "on quick" in refusal(views[0])
    assert len(os.listdir(views[0])) == 1


@pytest.mark.parametrize("command", ["cp -a", "cp -r", "rsync -a"])
def test_a_copy_of_a_held_store_is_free(views, folder, command):
    need(command.split()[0])
    for number, (source, target) in enumerate([(folder, folder), (views[0], views[1]), (views[0], folder)]):
        with held(source) as lock:
            copy = target.with_name(f"copy{number}")
            sh(f"sleep 0.02; {command} {source}/ {copy}", "/")  # a disk's clock ticks every few milliseconds
            assert os.listdir(copy)
            assert_free(copy)
            lock.check()


def test_a_read_only_view_of_a_held_store_is_refused_and_a_copy_of_it_is_not(folder, tmp_path):
    with held(folder), disks.view(folder, tmp_path / "view", "-r") as view:
        assert "open the copy" in refusal(view, exclusive=False)
        sh("sleep 0.02; cp -a view copy", tmp_path)
        assert_free(tmp_path / "copy")


def test_changing_a_held_stores_modes_does_not_free_it(views, folder):
    with held(views[0]) as lock:
        sh("sleep 0.02; chmod -R g+r .", folder)
        assert "in use" in refusal(views[1])
        lock.check()


def test_a_writer_learns_at_once_that_its_lock_was_broken_and_leaves_the_new_one_alone(views):
    with held(views[0]) as first:
        first.check()
        sh("rm lock.*", views[1])
        with held(views[1]) as second:
            assert_lost(first, "no longer locked")
            first.release()
            second.check()


@pytest.mark.parametrize("change", ["rm -r store", "mv store old", "mv store old; cp -a old store"])
@pytest.mark.parametrize("exclusive", [True, False])
def test_a_holder_learns_that_its_folder_is_gone(folder, change, exclusive):
    with held(folder, exclusive) as lock:
        sh(change, folder.parent)
        assert_lost(lock, "deleted or moved")


def test_a_disk_that_is_full_to_the_last_byte_can_be_locked(tmp_path):
    with disks.small(tmp_path / "small", "size=64K") as disk, disks.view(disk, tmp_path / "view") as view:
        assert "No space" in sh("cat /dev/zero >filler", disk, check=False)
        with held(view):
            assert "in use" in refusal(disk)


def test_with_no_inode_left_a_local_writer_claims_the_store_once_it_can(tmp_path):
    with disks.small(tmp_path / "small", "nr_inodes=8") as disk, disks.view(disk, tmp_path / "view") as view:
        assert "No space" in sh("touch {1..9}", disk, check=False)
        with pytest.raises(CfsError, match="no room even for an empty lock file"):
            Lock(view, exclusive=True)
        with held(disk) as lock:
            lock.check()
            sh("rm 1 2", disk)
            lock.check()
            assert "in use" in refusal(view)


def test_a_writer_may_make_room_for_its_claim(tmp_path):
    with disks.small(tmp_path / "small", "nr_inodes=8") as disk, disks.view(disk, tmp_path / "view") as view:
        assert "No space" in sh("touch {1..9}", disk, check=False)
        lock = Lock(view, exclusive=True, make_room=(view / "1").unlink)
        assert "in use" in refusal(disk)
        lock.release()


def test_exfat_admits_one_writer_however_the_folder_is_spelt(tmp_path):
    with disks.exfat(tmp_path / "stick", 8 << 20) as disk:
        (disk / "store").mkdir()
        with held_by_a_process(disk / "store"):
            assert "in use" in refusal(disk / "store")
            assert "in use" in refusal(disk / "STORE")
            shutil.copytree(disk / "store", tmp_path / "copy")
            assert_free(tmp_path / "copy")
            sh("cp -a store copy", disk)
            assert_free(disk / "copy")
        assert "No space" in sh("cat /dev/zero >filler", disk, check=False)
        assert_free(disk / "store")


def test_roots_claim_belongs_to_the_stores_owner(folder):
    need_root()
    os.chown(folder, NOBODY, NOBODY)
    with held(folder):
        assert {path.stat().st_uid for path in folder.iterdir()} == {NOBODY}


def test_a_holder_that_is_leaving_is_waited_for(views):
    first, asked = Lock(views[0], exclusive=True), []
    waiter = threading.Thread(
        target=lambda: Lock(views[1], True, True, lambda: not asked.append(1)).release()
    )
    waiter.start()
    wait_until(lambda: len(asked) > 2, "the holder is asked")
    first.release()
    waiter.join()
    assert_free(views[0])
