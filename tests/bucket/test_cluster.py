"""`cfs recompress --scheduler`, on a real scheduler and workers, for a folder and for a bucket."""

import importlib.util
import json
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

import cfs
from tools import cluster as clusters
from tools.s3 import servers
from tools.s3.proxy import Fault, Proxy

from .. import support
from ..conftest import unavailable
from ..support import text, wait_until
from .conftest import SMALL_DICTIONARY, read

FILES = {f"{n}": text(20_000, n) for n in range(40)}
FILES |= {f"{n}.copy": data[:9000] + b"a change" + data[9000:] for n, data in list(FILES.items())[:25]}


@pytest.fixture(scope="module")
def running(server, tmp_path_factory):
    if not importlib.util.find_spec("distributed"):
        unavailable("distributed is not installed; tools/test installs it")
    folder, proxy = tmp_path_factory.mktemp("cluster"), Proxy(server)
    environment = (
        servers.without_aws() | servers.settings(proxy.port, folder) | {"PYTHONPATH": str(support.PROJECT)}
    )
    with clusters.running(folder, environment, workers=2) as cluster:
        cluster.proxy = proxy
        yield cluster
    proxy.close()


@pytest.fixture
def cluster(running):
    running.proxy.requests.clear()
    running.revive()
    yield running
    running.proxy.rule = lambda request: None


def on(cluster):
    return ["--codec", "ppm", "--json", "--scheduler", cluster.address]


def start(machine, *arguments):
    command = [*support.CFS, "recompress", *map(str, arguments)]
    return subprocess.Popen(command, env=machine.environment(), stdout=-1, stderr=-1, text=True)


def packs_put(proxy):
    paths = [path for method, path in proxy.requests if method == "PUT" and ".pack" in path]
    return {"packs/" + path.rpartition("/")[2] for path in paths}


def has_no_litter(bucket, machine):
    return sum(bucket.objects("packs").values()) == machine.stats()["stored_bytes"]


def test_folder_ends_with_the_same_records_as_after_a_local_pass(cluster, tmp_path):
    (tmp_path / "policy").write_text(json.dumps({"dictionaries": SMALL_DICTIONARY}))
    with cfs.create(tmp_path / "local", config=tmp_path / "policy") as volume:
        for name, data in FILES.items():
            with volume.open(name, "wb") as file:
                file.write(data)
    shutil.copytree(tmp_path / "local", tmp_path / "remote")
    local = support.cfs_json("recompress", tmp_path / "local", "--codec", "ppm")
    remote = json.loads(support.cfs("recompress", tmp_path / "remote", *on(cluster)).stdout)
    assert remote["bytes_after"] == local["bytes_after"] and remote["dictionaries_trained"]
    assert remote["stored_bytes"] <= local["stored_bytes"] * 1.01
    support.cfs("fsck", tmp_path / "remote")
    with cfs.open(tmp_path / "remote") as volume:
        assert {name: read(volume, name) for name in volume.listdir()} == FILES


def test_workers_write_the_packs_of_a_mounted_bucket_while_a_follower_reads(cluster, bucket):
    writer, follower = bucket.made(FILES), bucket.machine()
    point, view = writer.mount(), follower.mount("-o", "ro")
    cluster.proxy.delay = 0.2  # so that the writer starts later packs before it adopts these
    with start(writer, point, *on(cluster)) as process:
        while process.poll() is None:
            (point / "busy").write_bytes(support.noise(100, len(writer.proxy.requests)))
            time.sleep(0.3)
        cluster.proxy.delay = 0
        assert process.returncode == 0, process.stderr.read()
        report = json.loads(process.stdout.read())
    (point / "busy").unlink()
    (point / "done").touch()
    writer.unmount()
    assert report["blocks_changed"] >= len(FILES) and report["bytes_after"] < report["bytes_before"] / 2
    numbers = {name[:14] for name in packs_put(cluster.proxy)}
    assert len(numbers) > 3 and not numbers & {name[:14] for name in packs_put(writer.proxy)}
    wait_until((view / "done").exists, "the follower has caught up")
    assert {name: (view / name).read_bytes() for name in FILES} == FILES
    assert bucket.files() == FILES | {"done": b""} and has_no_litter(bucket, writer)


def test_adopted_packs_stay_as_the_workers_put_them_and_survive_a_crash(cluster, bucket):
    files = {"big": text(2_000_000)}
    writer = bucket.made(files, upload_interval=600, store={"pack_size": "256K"})
    writer.cfs("recompress", writer.mount(), *on(cluster))
    writer.unmount()
    assert len(packs_put(cluster.proxy) & bucket.objects("packs").keys()) > 3

    writer.cfs("recompress", writer.mount(), *on(cluster), "--codec", "lzh")
    writer.crash()
    writer.mount()
    writer.unmount()
    assert (
        bucket.files() == files
        and list(writer.stats()["codecs"]) == ["lzh"]
        and has_no_litter(bucket, writer)
    )


def test_file_that_changes_while_a_worker_has_it_keeps_its_new_bytes(cluster, bucket):
    writer = bucket.made(FILES)
    point = writer.mount()
    held = [Fault.BUSY]
    cluster.proxy.rule = lambda request: held[0] if request.method == "PUT" else None
    with start(writer, point, *on(cluster)) as process:
        wait_until(lambda: packs_put(cluster.proxy), "a worker has encoded its blocks")
        changed = {name: name.encode() for name in list(FILES)[::3]}
        for name, data in changed.items():
            (point / name).write_bytes(data)
        writer.status()
        held[0] = None
        out, said = process.communicate()
    assert json.loads(out)["blocks_overtaken"], said
    writer.unmount()
    assert bucket.files() == FILES | changed and has_no_litter(bucket, writer)


def test_damage_that_a_worker_meets_is_mended_by_the_store(cluster, bucket):
    machine = bucket.made(FILES)
    cluster.proxy.rule = lambda request: Fault.FLIP if request.method == "GET" else None
    report = json.loads(machine.cfs("recompress", bucket.url, *on(cluster)).stdout)
    assert report["blocks_changed"] >= len(FILES) and not report["blocks_damaged"]
    assert bucket.files() == FILES


def test_workers_that_cannot_use_the_bucket_are_sent_the_data(cluster, bucket):
    machine = bucket.made(FILES)
    cluster.proxy.rule = lambda request: Fault.CUT
    done = machine.cfs("recompress", bucket.url, *on(cluster))
    assert "all data goes through this machine" in done.stderr
    assert json.loads(done.stdout)["blocks_changed"] >= len(FILES) and bucket.files() == FILES


def test_interrupt_and_lost_worker_lose_nothing_and_leave_no_litter(cluster, bucket):
    machine = bucket.made(FILES, timeout=60)
    cluster.proxy.rule = lambda request: Fault.LOSE_REPLY if request.method == "PUT" else None
    with start(machine, bucket.url, *on(cluster)) as process:
        wait_until(
            lambda: packs_put(cluster.proxy) & bucket.objects("packs").keys(), "a worker has put a pack"
        )
        process.send_signal(signal.SIGINT)
        out, said = process.communicate()
    assert process.returncode == 130 and json.loads(out)["interrupted"] and said.count("\n") <= 1
    assert bucket.files() == FILES

    cluster.proxy.requests.clear()
    cluster.proxy.rule = lambda request: None
    with start(machine, bucket.url, *on(cluster)) as process:
        wait_until(lambda: packs_put(cluster.proxy), "the workers are at it")
        cluster.workers[0].kill()
        out, said = process.communicate()
    assert process.returncode == 0, said
    assert bucket.files() == FILES and has_no_litter(bucket, machine)
    assert list(machine.stats()["codecs"]) == ["ppm"]


def test_missing_scheduler_or_extra_gets_one_plain_line(store):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for setting, cause in [
            ("sys.modules['distributed'] = None", "needs the dask extra"),
            ("import cfs.recompress.cluster.connection as c; c._CONNECT_TIME = 0.2", "no Dask scheduler at"),
        ]:
            program = f"import sys; {setting}; from cfs.cli import main; sys.exit(main())"
            arguments = ["recompress", store, "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"]
            command = [sys.executable, "-c", program, *arguments]
            done = subprocess.run(command, env=support.environment(), capture_output=True, text=True)
            assert done.returncode == 1 and cause in done.stderr and done.stderr.count("\n") == 1


def test_lost_scheduler_gets_one_plain_line(cluster, bucket):
    machine = bucket.made(FILES, timeout=60)
    cluster.proxy.rule = lambda request: Fault.BUSY if request.method == "PUT" else None
    with start(machine, bucket.url, *on(cluster)) as process:
        wait_until(lambda: packs_put(cluster.proxy), "the workers are at it")
        cluster.scheduler.kill()
        said = process.communicate()[1]
    assert process.returncode == 1 and "is gone" in said and said.count("\n") == 1, said
    assert bucket.files() == FILES
