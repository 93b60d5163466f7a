import contextlib
import os
import signal
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest

from cfs import control
from cfs.machine import disk_usage

from ..support import CFS, cfs, cfs_json, edited, environment, get, noise, open_volume, put, text, wait_until

EAGER = """
store: {commit_interval: 200ms}
idle: {quiet: %s, max_pressure: 100%%, max_load: 1000, on_battery: true}
tiers: [{codec: lzh, after: 0s}, {codec: ppm, after: 2s}]
hot: {reads: 1000}
dictionaries: {enabled: false}
"""


def policy(folder, quiet="200ms", more=""):
    (folder / "policy.yaml").write_text(EAGER % quiet + more)
    return folder / "policy.yaml"


def daemon_of(store):
    return control.ask(store, "status")["daemon"]


def codecs_in(store):
    return set(cfs_json("stats", store)["codecs"])


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def attributes(paths):
    return [
        (s.st_ino, s.st_size, s.st_mode, s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns)
        for s in map(os.stat, paths)
    ]


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([*CFS, *map(str, arguments)], env=environment(), stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def test_idle_volume_shrinks_by_itself_and_no_program_can_tell(each_driver, tmp_path):
    point, store = each_driver.mount("--config", policy(tmp_path)), each_driver.store
    files = {point / f"{seed}.txt": text(150_000, seed) for seed in range(8)}
    for path, content in files.items():
        path.write_bytes(content)
    before = attributes(files)
    each_driver.unmount()
    size = disk_usage(store / "packs")

    each_driver.mount(daemon=True)
    wait_until(lambda: codecs_in(store) == {"ppm"} and daemon_of(store)["state"] == "idle", "all is ppm")
    wait_until(lambda: disk_usage(store / "packs") < 0.7 * size, "the store has shrunk")
    pid = daemon_of(store)["pid"]
    assert os.sched_getscheduler(pid) == os.SCHED_IDLE
    each_driver.remount()
    assert not is_running(pid)
    assert attributes(files) == before
    assert all(path.read_bytes() == content for path, content in files.items())
    cfs("fsck", store)


def test_sqlite_database_stays_whole_while_it_is_written_and_recompressed(mounter, tmp_path):
    point = mounter.mount("--config", policy(tmp_path, quiet="0s"), daemon=True)
    rows = {}
    with contextlib.closing(sqlite3.connect(point / "db")) as db:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 50; CREATE TABLE t (k PRIMARY KEY, v)"
        )
        rounds = iter(range(1 << 30))

        def write_some():
            for _ in range(10):
                number = next(rounds)
                rows[number % 300] = text(3000, number)
                with db:
                    db.execute("REPLACE INTO t VALUES (?, ?)", (number % 300, rows[number % 300]))

        for _ in range(3):
            size = len(mounter.log.read_text())
            wait_until(lambda: write_some() or "recompressed" in mounter.log.read_text()[size:], "a pass")  # noqa: B023
    mounter.remount()
    with contextlib.closing(sqlite3.connect(point / "db")) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert dict(db.execute("SELECT * FROM t")) == rows
    cfs("fsck", mounter.store)


def test_daemon_waits_while_the_volume_is_in_use(mounter, tmp_path):
    point = mounter.mount("--config", policy(tmp_path, quiet="1h"), daemon=True)
    (point / "f").write_bytes(text(50_000))
    wait_until(lambda: daemon_of(mounter.store).get("reason") == "the volume is in use", "the daemon waits")
    assert codecs_in(point) == {"lzss"}


def test_daemon_with_nothing_to_do_sleeps_and_writes_nothing(mounter, tmp_path):
    point = mounter.mount("--config", policy(tmp_path), daemon=True)
    (point / "f").write_bytes(text(50_000))
    wait_until(lambda: codecs_in(point) == {"ppm"}, "all is ppm")
    pid = daemon_of(mounter.store)["pid"]

    def traces():
        files = [(path, path.stat().st_mtime_ns) for path in mounter.store.rglob("*")]
        return files, Path(f"/proc/{pid}/schedstat").read_text()

    def stays_still():
        with contextlib.suppress(FileNotFoundError):
            before = traces()
            time.sleep(1.5)
            return traces() == before

    wait_until(stays_still, "nothing moves", seconds=30)


def test_daemon_that_dies_is_logged_and_restarted_and_ends_with_a_killed_mount(mounter, tmp_path):
    mounter.mount("--config", policy(tmp_path), daemon=True)
    first = wait_until(lambda: daemon_of(mounter.store)["pid"], "the daemon reports")
    assert "already has a daemon" in cfs("daemon", mounter.store, status=1).stderr
    os.kill(first, signal.SIGKILL)
    second = wait_until(lambda: (pid := daemon_of(mounter.store)["pid"]) != first and pid, "a new daemon")
    assert "the daemon ended with status -9" in mounter.log.read_text()
    mounter.kill()
    wait_until(lambda: not is_running(second), "the daemon has gone")


def test_daemon_works_on_an_unmounted_store_and_gives_way_to_a_mount(mounter, tmp_path):
    store = mounter.store
    cfs("init", store, "--config", policy(tmp_path))
    with open_volume(store) as volume:
        put(volume, "old", text(300_000))
    with running("daemon", store) as daemon:
        wait_until(lambda: codecs_in(store) == {"ppm"}, "the old file is ppm")
        point = mounter.mount()
        (point / "new").write_bytes(text(50_000, seed=1))
        wait_until(lambda: codecs_in(store) == {"ppm"}, "the new file is ppm")
        mounter.unmount()
        daemon.terminate()
        assert daemon.wait(30) == 0
    with open_volume(store) as volume:
        assert (get(volume, "old"), get(volume, "new")) == (text(300_000), text(50_000, seed=1))


def test_daemon_scrubs_and_stats_shows_what_it_found(mounter, tmp_path):
    store = mounter.store
    cfs(
        "init",
        store,
        "--config",
        policy(tmp_path, more="scrub_interval: 1s\nrules: [{match: f, codec: never}]"),
    )
    with open_volume(store) as volume:
        put(volume, "f", text(300_000))
    with max((store / "packs").iterdir(), key=os.path.getsize).open("r+b") as pack:
        pack.seek(8192)
        pack.write(bytes(4096))
    mounter.mount(daemon=True)
    wait_until(lambda: cfs_json("stats", store)["scrub_problems"], "a scrub")
    assert "parity can mend" in mounter.log.read_text()


@pytest.mark.parametrize("mounted", [False, True])
def test_recompress_command_dry_run_paths_and_summary(mounter, mounted):
    point = mounter.mount()
    (point / "in").mkdir()
    for seed, name in enumerate(("in/f", "out")):
        (point / name).write_bytes(text(200_000, seed))
    if not mounted:
        mounter.unmount()
    target, path = (point, point / "in") if mounted else (mounter.store, "in")
    dry = cfs_json("recompress", target, "--dry-run", "--codec", "ppm", path)
    assert codecs_in(target) == {"lzss"}
    real = cfs_json("recompress", target, "--codec", "ppm", path)
    assert real["blocks_changed"] == dry["blocks_changed"] == 2
    assert real["bytes_after"] == dry["bytes_after"] < real["bytes_before"]
    assert codecs_in(target) == {"lzss", "ppm"}
    assert "recompressed 2 of 2 blocks" in cfs("recompress", target).stdout
    assert "nothing to recompress" in cfs("recompress", target).stdout
    assert "did you mean 'lzh'" in cfs("recompress", target, "--codec", "lzhh", status=1).stderr
    assert "the volume has no nowhere" in cfs("recompress", target, "nowhere", status=1).stderr


def test_ctrl_c_keeps_the_work_done(store):
    (store / "config.yaml").write_text("dictionaries: {enabled: false}")
    with open_volume(store) as volume:
        put(volume, "f", text(20_000_000))
    size = disk_usage(store / "packs")
    with running("recompress", store, "--codec", "mix") as process:
        wait_until(lambda: disk_usage(store / "packs") > size + 20_000, "some blocks are done")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert codecs_in(store) == {"lzss", "mix"}
    cfs("fsck", store, "--quick")


def test_daemon_stores_near_copies_as_differences_and_frees_a_base_that_no_longer_pays(mounter, tmp_path):
    files = {f"v{n}": edited(noise(300_000), n) for n in range(4)}
    point = mounter.mount("--config", policy(tmp_path), daemon=True)

    def similar():
        return cfs_json("stats", mounter.store)["similar"]

    (point / "first").write_bytes(noise(300_000))
    for name, data in files.items():
        (point / name).write_bytes(data)
    wait_until(lambda: similar()["saved_bytes"] > 1_000_000, "the near copies have bases")
    mounter.unmount()
    point = mounter.mount("--config", policy(tmp_path), daemon=True)
    assert {name: (point / name).read_bytes() for name in files} == files
    for name in ("first", "v0", "v1", "v2"):
        (point / name).unlink()
    wait_until(lambda: not similar()["bases"], "the last base has gone")
    assert (point / "v3").read_bytes() == files["v3"]
    mounter.unmount()
    cfs("fsck", mounter.store)
