"""A mount that can't be made says why and what to do, and changes nothing."""

import os
import shlex
import sys

import pytest

from cfs.errors import CfsError
from cfs.fuse import drivers
from cfs.store.format.records import Identity, pack_header
from cfs.store.store import Mode

from ..fuse.programs import in_namespace
from ..support import CFS, cfs, open_volume


@pytest.fixture
def refusal(mounter, tmp_path):
    mounter.require()
    return lambda *arguments: cfs(*arguments, status=1, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mount photos mnt", "holds files but is not a store; to copy them into one: cfs import"),
        ("init photos", "holds files but is not a store"),
        ("mount photos/cat mnt", "is not a store: it is not a folder"),
        ("mount new photos/cat", "is not a folder, so nothing can be mounted on it"),
        ("mount new photos/cat/mnt", "is not a folder, so the mount point can't be made"),
        ("mount mnt/new mnt", "is inside its mount point"),
        ("mount new new/mnt", "is inside the store"),
        ("mount new mnt -o ro", "there is no store at"),
        ("mount new mnt -o alow_other", "did you mean allow_other?"),
        ("mount new mnt -o log", "needs a value"),
        ("mount new mnt -o log=no/log", "the log no/log can't be opened"),
        ("mount new mnt -o driver=nfs", "there is no driver 'nfs'"),
        ("mount new mnt -o remount,ro", "is not a cfs mount"),
        ("mount new mnt --config none.yaml", "none.yaml"),
        ("init new --block-size 5K", "a power of two from 4K to 4M"),
        ("init new --block-size big", "--block-size"),
        ("umount photos", "is not a cfs mount"),
    ],
)
def test_mistake_is_named_and_nothing_is_touched(refusal, tmp_path, arguments, message):
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/cat").touch()
    assert message in refusal(*arguments.split())
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "photos", tmp_path / "photos/cat"]


def test_store_or_mount_point_in_use_is_refused_with_the_way_to_free_it(mounter, refusal):
    (mounter.mount() / "f").touch()
    for arguments in (("store", "other"), ("other.cfs", "mnt")):
        message = refusal("mount", *arguments)
        assert "is in use" in message
        assert f"cfs umount {mounter.point}" in message
    assert "is already a store" in refusal("init", "store")
    assert os.listdir(mounter.point) == ["f"]


def test_store_that_another_command_has_is_refused(store, refusal):
    with open_volume(store):
        assert "another cfs process has it open" in refusal("mount", store, "mnt")


def test_newer_format_is_refused_by_name(store, refusal):
    pack = store / "packs" / "00000099.pack"
    pack.write_bytes(pack_header(Identity(bytes(16), 4096), 99, version=7))
    assert "has format version 7" in refusal("mount", store, "mnt")


def test_missing_device_says_what_to_install(tmp_path):
    errors = in_namespace(
        f"mount -t tmpfs none /dev; {shlex.join(CFS)} mount store mnt", tmp_path, check=False
    )
    assert "there is no FUSE device" in errors
    assert "apt install fuse3" in errors
    assert not os.listdir(tmp_path)


def test_missing_libraries_say_what_to_install(mounter, monkeypatch):
    mounter.require()
    monkeypatch.setitem(sys.modules, "cfs.fuse.fusepy_driver", None)
    with pytest.raises(CfsError, match=r"fusepy driver can't be loaded.*apt install libfuse2"):
        drivers.load("fusepy")
    assert drivers.load("auto") is drivers.load("pyfuse3") is drivers.load("kernel")


def test_reader_that_keeps_a_writer_out_is_named(store, refusal):
    with open_volume(store, mode=Mode.READ):
        assert f"(process {os.getpid()})" in refusal("compact", store)
