import errno
import os
import signal
import subprocess
import sys
import time

import pytest

import cfs
from cfs.machine import disk_usage
from cfs.store.model import SNAPSHOTS_NAME
from tools.s3 import servers
from tools.s3.proxy import Fault

from ..support import noise, text, wait_until
from .conftest import read, write_synced

BIG = noise(6 << 20)


def listed(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def shows(folder, files):
    try:
        return listed(folder) == files
    except OSError:  # a file went while it was being read
        return False


def test_followers_see_changes_through_compaction_and_never_write_or_list(bucket, each_driver):
    files = {"same size": b"before", "grows": b"a", "goes": BIG, "stays": text(300_000)}
    writer, reader = bucket.made(files, grace=3600), bucket.machine(servers.READ_ONLY_KEYS)
    view, point = reader.mount("-o", "ro"), writer.mount()
    beside = writer.mount("-o", "ro", point=writer.folder / "beside")
    assert listed(view) == files and not (view / "comes").exists()

    del files["goes"]
    (point / "goes").unlink()
    for name, data in {"same size": b"after!", "grows": b"a" * 9000, "comes": b"new"}.items():
        (point / name).write_bytes(data)
        files[name] = data
    writer.cfs("snapshot", "create", point, "one")
    wait_until(lambda: shows(view, files) and shows(beside, files), "both have followed")
    wait_until(lambda: shows(view / os.fsdecode(SNAPSHOTS_NAME) / "one", files), "the snapshot shows")
    writer.cfs("umount", beside)

    (point / "comes").rename(point / "came")
    files["came"] = files.pop("comes")
    writer.cfs("recompress", point, "--retrain")  # a checkpoint takes the journal's place
    writer.unmount()
    wait_until(lambda: shows(view, files), "it has followed the compaction")
    reader.unmount()
    assert {request.method for request in reader.proxy.requests} == {"GET"}
    assert "ERROR" not in reader.log.read_text()


def test_follower_that_missed_the_journal_catches_up_from_the_checkpoint(bucket):
    writer = bucket.made({"changes": b"1", "goes": b"2", "stays": text(200_000)})
    reader = bucket.machine()
    listed(view := reader.mount("-o", "ro"))
    reader.cut_off()
    with writer.as_this_process(), cfs.open(bucket.url, write=True) as volume:
        volume.remove("goes")
        with volume.open("changes", "wb") as file:
            file.write(b"3")
    writer.cfs("recompress", bucket.url, "--retrain")
    reader.reconnect()
    wait_until(lambda: shows(view, {"changes": b"3", "stays": text(200_000)}), "it has caught up")
    assert not (view / "goes").exists()


def test_small_read_fetches_little_and_a_long_one_takes_few_requests(bucket):
    bucket.made({"big": BIG + noise(18 << 20, 1)})
    reader = bucket.machine()
    with reader.as_this_process(), cfs.open(bucket.url) as volume, volume.open("big", "rb") as file:
        before = disk_usage(reader.home / "cache")
        file.seek(5 << 20)
        assert file.read(100) == BIG[5 << 20 :][:100]
        assert disk_usage(reader.home / "cache") - before < 1 << 20
        reader.proxy.requests.clear()
        file.seek(0)
        while file.read(128 << 10):
            pass
    assert sum(request.path.endswith(".pack") for request in reader.proxy.requests) < 25  # of 96 pieces


@pytest.mark.parametrize("fault", [Fault.CUT, Fault.HANG])
def test_outage_fails_only_the_reads_that_need_the_bucket(bucket, fault):
    bucket.made({"cached": text(400_000), "far": BIG, "twin": noise(128 << 10, 5), "pad": noise(1 << 20, 6)})
    machine = bucket.machine()
    (machine.mount() / "cached").read_bytes()
    machine.unmount()
    point = machine.mount()
    machine.cut_off(fault)
    with open(point / "far", "rb") as file, pytest.raises(OSError) as failure:
        file.seek(4 << 20)
        file.read(1 << 20)
    assert failure.value.errno == errno.EIO
    assert (point / "cached").read_bytes() == text(400_000)
    write_synced(point / "copy", BIG[3 << 20 :])  # blocks that the bucket has already
    assert machine.stats()["files"] == 5

    machine.reconnect()
    assert (point / "far").read_bytes() == BIG
    machine.unmount()
    assert bucket.files()["copy"] == BIG[3 << 20 :]
    assert "damaged" not in machine.log.read_text()


def test_waiting_read_holds_up_no_other_and_ends_at_a_signal_or_when_the_bucket_is_back(bucket, each_driver):
    bucket.made({"cached": text(400_000), "far": BIG}, timeout=600)
    machine = bucket.machine()
    point = machine.mount()
    machine.cut_off(Fault.HANG)
    # All open the file before any reads: with fusepy, opening it waits for the reads under way.
    program = "import os, sys; f = os.open(sys.argv[1], 0); print(flush=True); os.read(0, 1)"
    program += "; os.pread(f, 1 << 20, 3 << 20)"
    readers = [
        subprocess.Popen([sys.executable, "-c", program, point / "far"], stdin=-1, stdout=-1, stderr=-3)
        for _ in range(3)
    ]
    for reader in readers:
        with reader.stdout:
            reader.stdout.readline()
    for reader in readers:
        reader.stdin.close()
    time.sleep(0.3)
    write_synced(point / "new", b"new")
    assert (point / "new").read_bytes() == b"new"
    readers[0].kill()
    assert readers[0].wait(20)
    # The kernel lets only one of those that want a page ask for it, and the other may be that one.
    readers[1].terminate()
    assert readers[1].wait(20)
    machine.reconnect()
    assert readers[2].wait(20) == 0

    machine.cut_off(Fault.HANG)
    machine.crash()
    machine.reconnect()
    other = bucket.machine()
    other.mount("-o", "ro")
    other.cut_off(Fault.HANG)
    with subprocess.Popen(
        [sys.executable, "-c", program, other.point / "far"], stdin=-3, stdout=-1, stderr=-3
    ) as reader:
        reader.stdout.readline()
        time.sleep(0.3)
        reader.send_signal(signal.SIGINT)  # which Python catches
        assert reader.wait(20)


def test_read_that_bypasses_the_kernels_cache_waits_for_a_slow_bucket(bucket, each_driver):
    bucket.made({"far": BIG}, timeout=30)
    machine = bucket.machine()
    point = machine.mount("-o", "strictatime")  # which makes reads direct with the kernel driver
    os.link(point / "far", point / "link")  # and this, with fusepy
    machine.proxy.delay = 1.5
    with open(point / "far", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 64 << 10, 3 << 20) == BIG[3 << 20 :][: 64 << 10]
    machine.proxy.delay = 0


def test_range_that_is_bad_in_the_bucket_is_mended_from_parity_and_then_by_fsck(bucket):
    bucket.made({"big": BIG})
    name = bucket.largest_pack()
    data = bytearray(bucket.client.get(name).bytes())
    data[3 << 20 : (3 << 20) + 5000] = bytes(5000)
    bucket.client.put(name, bytes(data))
    machine = bucket.machine()
    with machine.as_this_process(), cfs.open(bucket.url) as volume:
        assert read(volume, "big") == BIG
    assert "parity can mend" in machine.cfs("fsck", bucket.url, status=4).stdout
    machine.cfs("fsck", "--repair", bucket.url, status=1)
    assert name not in bucket.objects() and bucket.files() == {"big": BIG}


def test_damage_on_the_line_or_in_the_cache_is_fetched_again(bucket):
    bucket.made({"big": BIG}, store={"parity": 0})
    machine = bucket.machine()
    with machine.as_this_process():
        with cfs.open(bucket.url) as volume, volume.open("big", "rb") as file:
            faults = [Fault.FLIP]
            machine.proxy.rule = lambda request: faults.pop() if faults and ".pack" in request.path else None
            file.seek(2 << 20)
            assert file.read(1 << 20) == BIG[2 << 20 : 3 << 20] and not faults
        for piece in (machine.home / "cache").iterdir():
            piece.write_bytes(bytes(piece.stat().st_size))
        with cfs.open(bucket.url) as volume:
            assert read(volume, "big") == BIG


def test_lost_pack_costs_only_its_files(bucket):
    first = bucket.made({"lost": BIG})
    with (
        first.as_this_process(),
        cfs.open(bucket.url, write=True) as volume,
        volume.open("kept", "wb") as file,
    ):
        file.write(text(100_000))
    bucket.client.delete(bucket.largest_pack())
    machine = bucket.machine()
    assert "lost: bytes 0-" in machine.cfs("fsck", bucket.url, status=4).stdout
    machine.cfs("fsck", "--repair", "--zero-lost", bucket.url, status=1)
    assert bucket.files() == {"lost": bytes(len(BIG)), "kept": text(100_000)}


@pytest.mark.parametrize("how", ["deleted", "damaged"])
def test_manifest_has_a_copy_and_packs_without_either_are_never_taken_for_litter(bucket, how):
    bucket.made({"file": b"data"})
    spoil = bucket.client.delete if how == "deleted" else lambda name: bucket.client.put(name, b"junk")
    spoil("manifest")
    assert bucket.files() == {"file": b"data"}
    spoil("manifest.copy")
    before = bucket.objects()
    bucket.machine().cfs("init", bucket.url, status=1)
    assert bucket.objects() == before
