import contextlib
import os
import resource
import shlex
import socket
import tempfile
from pathlib import Path

import pytest

from cfs import control, mounts
from cfs.control import address
from cfs.errors import CfsError
from cfs.store.backend.lock import Lock

from ..fuse.programs import NOBODY, in_namespace, need_root, sh
from ..store import disks
from ..support import CFS, cfs, cfs_json, wait_until

STRANGER = 65533


@pytest.fixture
def folder():
    """A store's folder that all may enter, as on a disk without modes, and unlike pytest's folders."""
    with tempfile.TemporaryDirectory(prefix="cfs-control-") as name:
        os.chmod(name, 0o755)
        (Path(name) / "store/packs").mkdir(parents=True)
        yield Path(name) / "store"


@contextlib.contextmanager
def acting_as(uid):
    """A socket keeps the credentials that it had when it listened or connected."""
    need_root()
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


def serving(store, answer="ours", heard=None):
    def handle(request, arguments, data):
        if request == "fail":
            raise CfsError("as asked")
        if heard is not None:
            heard.append(request)
        return answer

    return contextlib.closing(control.Server(store, handle))


def serving_as(uid, store, **options):
    with acting_as(uid):
        return serving(store, **options)


def assert_unserved(store):
    with pytest.raises(control.WriterGone):
        control.ask(store, "who", timeout=30)


@pytest.mark.parametrize("disk", [disks.exfat, disks.pool])
def test_a_writer_is_reached_on_other_disks_and_leaves_nothing_there(tmp_path, disk):
    with disk(tmp_path / "disk") as store:
        with serving(store):
            assert control.ask(store, "who") == "ours"
            with pytest.raises(CfsError, match="as asked"):
                control.ask(store, "fail")
        assert_unserved(store)
        assert os.listdir(store) == []


def test_a_writer_is_reached_on_a_disk_with_no_inode_left(tmp_path):
    with disks.small(tmp_path / "disk", "nr_inodes=4") as store:
        assert "No space" in sh("touch {1..9}", store, check=False)
        with serving(store):
            assert control.ask(store, "who") == "ours"


@pytest.mark.parametrize(
    "change", ["rm -r store", "mv store old", "rm -r store/*", "mv store old; mkdir store"]
)
def test_a_writer_is_reached_after_its_folder_has_gone(folder, change):
    with serving(folder):
        sh(change, folder.parent)
        assert control.ask(folder, "who") == "ours"
    assert_unserved(folder)
    assert not list(folder.parent.rglob(address.NAME))


def test_a_store_in_the_place_of_a_moved_one_is_not_taken_for_it(folder):
    with serving(folder, "old") as old:
        sh("mv store old; cp -a old store", folder.parent)
        assert_unserved(folder)
        with serving(folder, "new"):
            assert [control.ask(folder.with_name(name), "who") for name in ("old", "store")] == ["old", "new"]
            old.close()
            assert (folder / address.NAME).is_socket()


def test_a_writer_that_has_withdrawn_keeps_its_clients_and_takes_no_more(folder):
    with serving(folder) as server, contextlib.closing(control.Client(folder)) as client:
        assert client.call("who") == "ours"
        server.withdraw()
        assert_unserved(folder)
        assert client.call("who") == "ours"


def test_a_writer_goes_on_listening_after_descriptors_ran_out(folder):
    with serving(folder), socket.socket(socket.AF_UNIX) as one, socket.socket(socket.AF_UNIX) as two:
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            for early in (one, two):
                early.connect(os.fspath(folder / address.NAME))
            two.settimeout(0.2)
            with pytest.raises(OSError):
                two.recv(1)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        (folder / address.NAME).unlink()
        assert control.ask(folder, "who", timeout=30) == "ours"


def test_another_user_is_not_served(folder):
    heard = []
    with serving(folder, heard=heard), acting_as(NOBODY):
        assert_unserved(folder)
    assert heard == []


@pytest.mark.parametrize("deleted", [False, True])
def test_another_users_socket_is_not_believed_and_blocks_nothing(folder, deleted):
    heard = []
    with serving_as(STRANGER, folder, answer="theirs", heard=heard):
        assert_unserved(folder)
        with serving(folder):
            sh("rm -r store" if deleted else "rm store/control.sock", folder.parent)
            assert control.ask(folder, "who") == "ours"
        assert_unserved(folder)
    assert heard == []


def test_a_socket_that_never_accepts_hangs_nobody(folder):
    descriptor = os.open(folder, os.O_PATH)
    name = address.new_abstract(folder, descriptor)
    os.close(descriptor)
    with socket.socket(socket.AF_UNIX) as deaf, socket.socket(socket.AF_UNIX) as filler:
        deaf.bind(name)
        deaf.listen(0)
        filler.connect(name)
        assert_unserved(folder)
        with serving(folder):
            (folder / address.NAME).unlink()
            assert control.ask(folder, "who") == "ours"


def test_root_reaches_the_stores_owner(folder):
    need_root()
    os.chown(folder, NOBODY, NOBODY)
    with serving_as(NOBODY, folder):
        assert control.ask(folder, "who") == "ours"
        (folder / address.NAME).unlink()
        assert control.ask(folder, "who") == "ours"


def test_root_reaches_a_user_who_holds_the_lock_on_a_disk_without_owners(folder):
    with serving_as(NOBODY, folder):
        assert_unserved(folder)
        lock = Lock(folder, exclusive=True)
        assert control.ask(folder, "who") == "ours"
        lock.release()


def test_root_reaches_a_user_who_has_mounted_a_store_that_is_gone(folder):
    point = folder.with_name("mnt")
    point.mkdir()
    with serving_as(NOBODY, folder), open("/dev/fuse", "r+b", buffering=0) as device:
        sh("rm -r store", folder.parent)
        assert_unserved(folder)
        options = f"fd={device.fileno()},rootmode=40000,user_id={NOBODY},group_id={NOBODY}"
        sh(f"mount -ic -t {mounts.TYPE} -o {options} {folder} {point}", "/", pass_fds=[device.fileno()])
        try:
            assert control.ask(folder, "who") == "ours"
        finally:
            device.close()
            sh(f"umount -icl {point}", "/")


def test_roots_socket_belongs_to_the_stores_owner(folder):
    need_root()
    os.chown(folder, NOBODY, NOBODY)
    with serving(folder):
        assert (folder / address.NAME).stat().st_uid == NOBODY


def test_a_container_that_has_the_folder_by_another_path_reaches_the_mount(mounter):
    mounter.mount()
    script = f"mkdir inside; mount --bind store inside; unshare --net {shlex.join(CFS)} stats inside --json"
    pid = cfs_json("stats", mounter.point)["mount_pid"]
    assert f'"mount_pid": {pid}' in in_namespace(script, mounter.folder)


@pytest.mark.parametrize("change", ["rm -r store", "mv store old"])
def test_umount_reaches_a_mount_whose_store_has_gone(mounter, change):
    mounter.mount()
    pid = control.ask(mounter.store, "status")["mount_pid"]
    sh(change, mounter.folder)
    assert control.ask(mounts.at(mounter.point).store, "status")["mount_pid"] == pid
    cfs("umount", mounter.point, status=None)
    assert not mounts.at(mounter.point)
    wait_until(lambda: not address.abstract_by_path(mounter.store), "the mount ends")
