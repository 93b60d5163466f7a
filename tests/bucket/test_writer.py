import errno
import os
import random
import re
import shlex
import shutil
import threading
import time

import pytest

import cfs
from cfs.machine import disk_usage
from tools.s3.proxy import Fault

from ..support import noise, text, wait_until
from .conftest import read, write_synced


def test_changes_are_sent_unasked_and_an_idle_writer_only_renews_its_lease(bucket):
    writer = bucket.made(lease=1.5)
    (writer.mount() / "file").write_bytes(text(50_000))
    writer.wait_until_sent()
    assert bucket.files() == {"file": text(50_000)}
    writer.wait_until_sent()
    wait_until(lambda: writer.proxy.requests[-1].path.endswith("/lease"), "only the lease is left")
    writer.proxy.requests.clear()
    wait_until(lambda: len(writer.proxy.requests) >= 3, "the lease has been renewed")
    assert {(method, path.rpartition("/")[2]) for method, path in writer.proxy.requests} == {("PUT", "lease")}


def test_fsync_is_local_and_survives_a_crash_while_the_bucket_keeps_an_earlier_moment(bucket):
    writer = bucket.made({"old": b"old"}, upload_interval=600)
    write_synced(writer.mount() / "new", noise(300_000))
    status = writer.stats()["bucket"]
    assert status["lag_seconds"] > 0 and status["unsent_bytes"] > 300_000 and status["requests"]["PUT"]
    writer.crash()
    assert bucket.files() == {"old": b"old"}
    with writer.as_this_process(), cfs.open(bucket.url) as volume:
        assert read(volume, "new") == noise(300_000)
    writer.mount()  # with no wait for its own lease
    writer.wait_until_sent()
    assert bucket.files() == {"old": b"old", "new": noise(300_000)}


def test_remote_sync_puts_it_in_the_bucket_or_fails(bucket):
    writer = bucket.made(upload_interval=600, timeout=0.5)
    write_synced(writer.mount("-o", "remote_sync") / "file", b"kept")
    writer.cut_off()
    with pytest.raises(OSError, match="Input/output"):
        write_synced(writer.point / "other", b"not there")
    writer.crash()
    assert bucket.files() == {"file": b"kept"}


def test_bucket_holds_a_whole_moment_wherever_the_writer_is_cut_off(bucket):
    writer = bucket.made(store={"pack_size": "128K"}, upload_interval=0.1)
    point, stop, seen = writer.mount(), threading.Event(), []

    def write():
        for n in range(10**6):
            if stop.wait(0.005):
                return
            (point / "draft").write_bytes(noise(20_000, n))
            (point / "draft").rename(point / f"{n % 20}")
            (point / "count.new").write_text(str(n))
            (point / "count.new").rename(point / "count")

    thread = threading.Thread(target=write)
    thread.start()
    try:
        for puts in (9, 14, 23):
            limit = writer.count("PUT") + puts
            writer.proxy.rule = lambda request, limit=limit: (
                Fault.CUT if writer.count("PUT") > limit else None
            )
            wait_until(lambda limit=limit: writer.count("PUT") > limit + 1, "the writer is cut off")
            files = bucket.files()
            seen.append(count := int(files.get("count", -1)))
            assert all(files[f"{n % 20}"] == noise(20_000, n) for n in range(max(0, count - 18), count + 1))
    finally:
        stop.set()
        thread.join()
    writer.reconnect()
    writer.unmount()
    assert seen == sorted(seen) and int(bucket.files()["count"]) >= seen[-1]


def test_second_writer_waits_for_the_lease_and_the_first_keeps_what_it_could_not_send(bucket, tmp_path):
    first, second = bucket.made({"old": noise(200_000)}, lease=2), bucket.machine()
    first.mount()
    second.mount(status=1)
    assert "is in use: process" in second.said

    first.cut_off()
    write_synced(first.point / "unsent", noise(1_200_000, 1))
    wait_until(lambda: second.mount(status=None) and "in use" not in second.said, "the lease has run out")
    (second.point / "theirs").write_bytes(noise(1_200_000, 2))
    second.unmount()
    theirs = {name: bucket.client.head(name)["e_tag"] for name in [*bucket.objects("packs"), "manifest"]}

    first.reconnect()
    wait_until(lambda: "taken over" in first.status()["problem"], "the first has noticed")
    with pytest.raises(OSError) as refusal:
        (first.point / "more").write_bytes(b"more")
    assert refusal.value.errno == errno.EIO
    place = shlex.split(re.search(r"cfs export (.*) DIR", first.unmount(status=1).stderr)[1])[0]
    assert theirs == {name: bucket.client.head(name)["e_tag"] for name in theirs}
    assert bucket.files() == {"old": noise(200_000), "theirs": noise(1_200_000, 2)}

    first.cfs("export", place, tmp_path / "saved")
    assert (tmp_path / "saved/unsent").read_bytes() == noise(1_200_000, 1)
    assert (tmp_path / "saved/old").read_bytes() == noise(200_000)
    assert sorted(os.listdir(first.mount())) == ["old", "theirs"]
    first.unmount()
    assert sum(bucket.objects("packs").values()) == first.stats()["stored_bytes"]  # no litter


def test_crashed_writer_that_was_overtaken_sets_its_changes_apart(bucket, tmp_path):
    first, second = bucket.made(upload_interval=600, lease=1), bucket.machine()
    write_synced(first.mount() / "unsent", b"mine")
    first.crash()
    wait_until(lambda: second.mount(status=None) and "in use" not in second.said, "the lease has run out")
    (second.point / "theirs").write_bytes(b"theirs")
    second.cfs("recompress", second.point, "--retrain")  # no pack that the first knew is left
    second.unmount()
    shutil.rmtree(first.home / "cache")
    assert os.listdir(first.mount()) == ["theirs"]
    with first.as_this_process(), cfs.open(re.search(r"cfs export '?([^']*)'? DIR", first.said)[1]) as apart:
        assert read(apart, "unsent") == b"mine"


@pytest.mark.parametrize("fault", [Fault.LOSE_REPLY, Fault.BUSY, Fault.CUT_REPLY])
def test_faulty_line_costs_nothing(bucket, fault):
    """Every other request for each object fails, so each conditional PUT must be known for one's own."""
    machine, failed = bucket.machine(), set()

    def rule(request):
        failed.symmetric_difference_update([request])
        return (
            fault
            if request in failed and request.method == ("GET" if fault is Fault.CUT_REPLY else "PUT")
            else None
        )

    machine.proxy.rule = rule
    with machine.as_this_process(), cfs.create(bucket.url, config=bucket.policy(lease=1)) as volume:
        with volume.open("a", "wb") as file:
            file.write(noise(2_000_000))
        requests = machine.proxy.requests
        requests.clear()
        wait_until(lambda: sum(one.path.endswith("/lease") for one in requests) >= 4, "it has been renewed")
    reader = bucket.machine()
    reader.proxy.rule = rule
    with reader.as_this_process(), cfs.open(bucket.url) as volume:
        assert read(volume, "a") == noise(2_000_000)


def test_crash_after_a_manifest_whose_reply_was_lost_is_no_conflict(bucket):
    writer = bucket.made()
    writer.mount()
    before = bucket.client.head("manifest")["e_tag"]
    writer.proxy.rule = lambda request: Fault.LOSE_REPLY if request.path.endswith("/manifest") else None
    write_synced(writer.point / "first", b"1")
    wait_until(lambda: bucket.client.head("manifest")["e_tag"] != before, "the manifest has been put")
    write_synced(writer.point / "second", b"2")
    writer.crash()
    writer.reconnect()
    writer.mount()
    writer.unmount()
    assert bucket.files() == {"first": b"1", "second": b"2"}


def test_cache_stays_bounded_and_writers_wait_rather_than_lose_unsent_data(bucket):
    writer, size = bucket.made(cache={"disk": "8M"}), 8 << 20
    point, written, largest = writer.mount(), [], 0

    def write():
        for n in range(24):
            (point / f"{n}").write_bytes(noise(1 << 20, n))
            written.append(n)

    def used():
        return disk_usage(writer.home / "packs") + disk_usage(writer.home / "cache")

    writer.cut_off(Fault.BUSY)
    thread = threading.Thread(target=write)
    thread.start()
    wait_until(lambda: len(written) >= 4, "writes have gone on")
    time.sleep(1)
    assert len(written) < 8 and used() <= size
    assert (point / "0").read_bytes() == noise(1 << 20, 0)
    writer.reconnect()
    while thread.is_alive():
        largest = max(largest, used())
        time.sleep(0.01)
    writer.unmount()
    writer.mount()
    for n in random.Random(0).sample(range(24), 24):
        assert (point / f"{n}").read_bytes() == noise(1 << 20, n)
        largest = max(largest, used())
    assert largest <= size * 1.15  # a pack that moves while it is counted shows twice


def test_unmount_waits_for_the_upload_or_says_where_the_changes_stay(bucket):
    writer = bucket.made(upload_interval=600, timeout=0.5)
    (writer.mount() / "file").write_bytes(noise(500_000))
    writer.cut_off()
    said = writer.unmount(status=1).stderr
    assert "uploading" in said and f"stay in {writer.home}" in said
    writer.reconnect()
    writer.proxy.delay = 0.02
    writer.mount()
    writer.unmount()
    assert bucket.files() == {"file": noise(500_000)}


def test_unsent_changes_follow_a_server_to_its_new_address(bucket):
    writer = bucket.made(upload_interval=600)
    write_synced(writer.mount() / "file", b"synced")
    writer.crash()
    writer.settings["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{bucket.port}"
    with writer.as_this_process():
        cfs.open(bucket.url, write=True).close()
    assert bucket.files() == {"file": b"synced"}
