"""Converting a folder whose store is in a bucket."""

import json
import shutil

import pytest

from cfs import mounts
from tools.s3.proxy import Fault

from ..support import noise, text
from ..transfer.convert.conftest import disk as disk
from ..transfer.trees import contents, describe, plant, varied

FILES = {"words": text(600_000), "noise": noise(1_500_000), "empty": b""}


@pytest.fixture
def machine(bucket):
    bucket.mounter.require()
    return bucket.machine()


def convert(machine, *flags, status=0):
    return machine.cfs("convert", "--yes", "--json", machine.point, *flags, status=status)


def test_folder_goes_to_a_bucket_and_comes_back_as_it_was(bucket, machine):
    machine.point.mkdir()
    varied(machine.point)
    before = describe(machine.point)
    report = json.loads(convert(machine, "--store", bucket.url).stdout)
    assert report["fstab"].split()[::3] == [bucket.url, "allow_other,nofail,_netdev"]
    assert mounts.at(machine.point).store == machine.home
    assert describe(machine.point) == before

    assert not json.loads(convert(machine, "--back").stdout)["store_deleted"]
    assert not mounts.at(machine.point)
    assert describe(machine.point) == before
    assert bucket.files() == {}
    machine.cfs("status", bucket.url)


@pytest.mark.parametrize("method", ["PUT", "GET"])
def test_original_stays_until_its_copy_is_in_the_bucket_and_was_read_from_there(bucket, machine, method):
    plant(machine.point, FILES)
    machine.cfs("init", bucket.url, "--config", bucket.policy(timeout=0.5))
    known = {*bucket.objects("packs")}
    machine.proxy.rule = lambda request: (
        Fault.BUSY
        if request.method == method and "/packs/" in request.path and not request.path.endswith(tuple(known))
        else None
    )
    assert "can't be reached" in convert(machine, "--store", bucket.url, status=1).stderr
    left = contents(machine.point)
    assert {name: left.get(name) for name in FILES if FILES[name]} == {n: d for n, d in FILES.items() if d}

    machine.reconnect()
    convert(machine, "--store", bucket.url)
    machine.crash()
    shutil.rmtree(machine.home)
    assert bucket.files() == FILES


def test_folder_that_holds_the_cache_is_refused(bucket, machine):
    refusal = machine.cfs("convert", "--yes", machine.folder, "--store", bucket.url, status=1)
    assert "XDG_CACHE_HOME" in refusal.stderr
    assert not machine.proxy.requests


def test_file_that_is_larger_than_the_free_room_passes_through_the_cache(bucket, machine, disk):
    top, files = disk(60 << 20).top, {"large": noise(35 << 20), "small": text(9000)}
    machine.point = plant(top / "folder", files)
    machine.settings["XDG_CACHE_HOME"] = str(top / "cache")
    assert shutil.disk_usage(top).free < 20 << 20
    convert(machine, "--store", bucket.url)
    assert bucket.files() == files
