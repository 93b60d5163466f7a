import json
import os
import shlex
import subprocess
import sys

import pytest

import cfs
from cfs.store.upkeep import index_copies
from tools.s3 import servers

from ..support import noise, text, wait_until
from .conftest import require, write_synced

FILES = {"words": text(600_000), "noise": noise(1_500_000), "empty": b""}


def tree(folder, files):
    folder.mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


def held_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_each_command_works_from_a_machine_that_has_only_the_url_and_keys(bucket, tmp_path):
    url, source = bucket.url, tree(tmp_path / "source", FILES)
    bucket.machine().cfs("import", source, url, "--config", bucket.policy())
    bucket.machine().cfs("snapshot", "create", url, "first")
    report = json.loads(bucket.machine().cfs("recompress", url, "--codec", "ppm", "--json").stdout)
    assert report["stored_bytes"] < report["stored_bytes_before"]

    reader = bucket.machine(servers.READ_ONLY_KEYS)
    reader.cfs("export", url, tmp_path / "out")
    reader.cfs("fsck", url)
    stats = reader.stats()
    assert held_in(tmp_path / "out") == FILES
    assert "first" in reader.cfs("snapshot", "list", url).stdout
    assert (stats["store"], stats["files"], stats["bucket"]["requests"]["PUT"]) == (url, 3, 0)
    assert stats["stored_bytes"] == sum(bucket.objects("packs").values()) == report["stored_bytes"]
    assert {request.method for request in reader.proxy.requests} == {"GET"}


def test_backup_goes_to_a_bucket_and_back_and_copies_only_what_is_new(bucket, tmp_path):
    machine, local = bucket.machine(), tmp_path / "local"
    machine.cfs("import", tree(tmp_path / "source", FILES), local, "--config", bucket.policy())
    machine.cfs("backup", local, bucket.url)
    machine.cfs("import", tree(tmp_path / "source", {"later": b"more"}), local)
    second = json.loads(bucket.machine().cfs("backup", local, bucket.url, "--json").stdout)
    assert 0 < second["copied_bytes"] < 100_000
    assert bucket.files() == FILES | {"later": b"more"}

    bucket.machine(servers.READ_ONLY_KEYS).cfs("backup", bucket.url, tmp_path / "back")
    machine.cfs("export", tmp_path / "back", tmp_path / "out")
    assert held_in(tmp_path / "out") == FILES | {"later": b"more"}
    assert (tmp_path / "back/config.yaml").read_text() == (local / "config.yaml").read_text()

    machine.cfs("import", tree(tmp_path / "other", {"written": b"there"}), bucket.url)
    assert "has been written to" in machine.cfs("backup", local, bucket.url, status=1).stderr
    assert "written" in bucket.files()


def test_backup_of_a_mounted_bucket_goes_on_from_another_machine(bucket, tmp_path):
    first = bucket.made(FILES)
    (first.mount() / "new").write_bytes(b"new")
    first.wait_until_sent()
    (first.point / "newer").write_bytes(b"newer")
    first.wait_until_sent()
    first.cfs("backup", first.point, tmp_path / "copy")
    first.unmount()
    bucket.machine().cfs("backup", bucket.url, tmp_path / "copy")
    with cfs.open(tmp_path / "copy") as copy:
        assert sorted(copy.listdir()) == sorted([*FILES, "new", "newer"])


def test_ten_thousand_small_files_take_under_fifty_puts(bucket):
    machine = bucket.made({f"{n}": text(300, n) for n in range(10_000)}, upload_interval=60)
    assert machine.count("PUT") < 50


def test_compaction_leaves_little_more_than_the_live_data_once_the_grace_is_over(bucket):
    machine = bucket.made({f"{n}": noise(200_000, n) for n in range(20)}, grace=3600)
    before = bucket.objects("packs")
    with machine.as_this_process(), cfs.open(bucket.url, write=True) as volume:
        for n in range(0, 20, 2):
            volume.remove(f"{n}")
    machine.cfs("recompress", bucket.url)
    assert before.keys() <= bucket.objects("packs").keys()

    bucket.client.put("config.yaml", bucket.policy(grace=0).read_bytes())
    bucket.machine().cfs("recompress", bucket.url)
    assert sum(bucket.objects().values()) < 1.3 * 10 * 200_000
    assert len(bucket.files()) == 10


@pytest.mark.parametrize("is_damaged", [False, True])
def test_new_machine_starts_from_the_copy_of_the_index_if_that_is_sound(bucket, monkeypatch, is_damaged):
    monkeypatch.setattr(index_copies, "LEAST_ROWS", 10_000)
    files = {f"{n}": noise(70_000, n) for n in range(30)}
    machine = bucket.made(files, store={"pack_size": "64K"})
    with machine.as_this_process(), cfs.open(bucket.url, write=True) as volume:
        volume.mkdir("after the copy")
    (copy,) = [name for name in bucket.objects("packs") if name.endswith(".index")]
    if is_damaged:
        bucket.client.put(copy, bytes(bucket.client.get(copy).bytes())[:-9] + b"123456789")
    new = bucket.machine()
    with new.as_this_process(), cfs.open(bucket.url, write=True) as volume:
        assert sorted(volume.listdir()) == sorted([*files, "after the copy"])
        assert (sum(request.path.endswith(".pack") for request in new.proxy.requests) > 25) == is_damaged
        volume.rmdir("after the copy")
    assert bucket.files() == files


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "a-wrong-secret"}, "does not accept the keys"),
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, "there are no keys"),
        ({"AWS_ENDPOINT_URL": "http://me:a-wrong-secret@127.0.0.1"}, "with no keys in it"),
        (servers.READ_ONLY_KEYS, "may not write"),
        ({"url": "s3://no-such-bucket/store"}, "there is no bucket no-such-bucket"),
        ({"url": "s3://me:a-wrong-secret@volumes/store"}, "s3://BUCKET/PREFIX"),
        ({"url": "s3://volumes/a/../b"}, "has a part that is"),
        ({"url": "s3://volumes/tests"}, "holds objects but no store"),
    ],
)
def test_mistake_gets_one_plain_line_and_leaves_nothing(bucket, change, cause):
    machine = bucket.machine()
    bucket.client.put("probe", b"so that the prefix above has something in it")
    good, machine.settings = machine.settings, machine.settings | change
    said = machine.cfs("init", change.get("url", bucket.url), status=1).stderr
    assert cause in said and said.count("\n") == 1 and "secret" not in said
    assert not machine.proxy.requests or "no keys" not in cause
    assert list(bucket.objects()) == ["probe"]
    machine.settings = good
    assert machine.is_sent()


def test_missing_extra_gets_one_plain_line(bucket):
    program = "import sys; sys.modules['obstore'] = None; from cfs.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "init", bucket.url]
    done = subprocess.run(command, env=bucket.machine().environment(), capture_output=True, text=True)
    assert (
        done.stderr == "cfs: a store in a bucket needs the s3 extra; in cfs's checkout: pip install '.[s3]'\n"
    )


def test_profile_gives_keys_and_endpoint_and_no_key_is_stored(bucket):
    machine = bucket.machine()
    secret = machine.settings.pop("AWS_SECRET_ACCESS_KEY")
    credentials, config = bucket.mounter.folder / "credentials", bucket.mounter.folder / "config"
    key = machine.settings.pop("AWS_ACCESS_KEY_ID")
    credentials.write_text(f"[work]\naws_access_key_id = {key}\naws_secret_access_key = {secret}\n")
    config.write_text(f"[profile work]\nendpoint_url = {machine.settings.pop('AWS_ENDPOINT_URL')}\n")
    machine.settings |= {"AWS_PROFILE": "work", "AWS_SHARED_CREDENTIALS_FILE": str(credentials)}
    machine.settings["AWS_CONFIG_FILE"] = str(config)
    (machine.mount("-o", "debug") / "file").write_bytes(b"data")
    machine.unmount()
    stored = [bytes(bucket.client.get(name).bytes()) for name in bucket.objects()]
    stored += [path.read_bytes() for path in machine.folder.rglob("*") if path.is_file()]
    assert not any(secret.encode() in data for data in stored)
    assert bucket.files() == {"file": b"data"}


def test_server_that_ignores_conditions_is_refused_for_writing(bucket, tmp_path_factory):
    require("rclone")
    with servers.rclone(tmp_path_factory.mktemp("rclone")) as bucket.port:
        said = bucket.machine().cfs("init", bucket.url, status=1).stderr
    assert "ignores conditional writes" in said and said.count("\n") == 1


def test_status_tells_how_far_the_bucket_lags_and_its_fix_works(bucket):
    def status(code):
        return json.loads(machine.cfs("status", bucket.url, "--json", status=code).stdout)

    machine = bucket.made()
    machine.mount()
    machine.wait_until_sent()
    assert "up to date" in machine.cfs("status", machine.point).stdout
    machine.cut_off()
    write_synced(machine.point / "late", b"unsent")
    wait_until(lambda: machine.status()["problem"], "the upload has failed")
    found = status(1)
    assert found["bucket"]["unsent_bytes"] > 0
    assert found["bucket"]["lag_seconds"] > 0
    assert [problem["kind"] for problem in found["problems"]] == ["bucket"]

    machine.crash()
    machine.reconnect()
    (problem,) = status(1)["problems"]
    machine.cfs(*shlex.split(problem["fix"])[1:])
    assert status(0)["bucket"]["unsent_bytes"] == 0
    assert bucket.files() == {"late": b"unsent"}


def test_edit_of_a_remote_key_is_named_as_needing_a_remount(bucket):
    machine, policy = bucket.made(), bucket.policy()
    machine.mount("--config", policy)
    bucket.policy(grace=5).replace(policy)
    wait_until(lambda: machine.status("health")["needs_remount"], "the edit is noticed")
    assert machine.status("health")["needs_remount"] == ["remote.grace"]


def test_forked_child_is_refused_and_does_not_hang(bucket):
    machine = bucket.made()
    with machine.as_this_process():
        if not (child := os.fork()):
            try:
                cfs.open(bucket.url)
            except cfs.CfsError as error:
                os._exit(7 if "fork" in str(error) else 1)
            finally:
                os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def test_helper_for_fstab_mounts_a_bucket_and_the_everyday_commands_read_it(bucket):
    machine = bucket.made({"file": b"data"})
    machine.point.mkdir()
    program = "import sys; from cfs.cli.helpers import mount; sys.exit(mount(sys.argv[1:]))"
    command = [
        sys.executable,
        "-c",
        program,
        bucket.url,
        machine.point,
        "-o",
        f"norecompress,log={machine.log}",
    ]
    subprocess.run(command, env=machine.environment(), check=True, timeout=60)
    assert (machine.point / "file").read_bytes() == b"data"
    assert bucket.url in machine.cfs("status", machine.point).stdout
    assert bucket.machine().cfs("cat", bucket.url, "file").stdout == "data"


def test_url_is_refused_where_only_a_folder_will_do(bucket, store):
    machine = bucket.machine()
    for words in (["export", store], ["mount", store], ["convert", "--yes"]):
        assert "this machine" in machine.cfs(*words, bucket.url, status=1).stderr
    assert not machine.proxy.requests
