import os
import signal
import subprocess

import pytest

import cfs as api
from cfs import control, mounts
from cfs.check.scrub import scrub
from cfs.cli.health import probes
from cfs.store.store import Mode, Store, create

from ..store import disks
from ..support import CFS, cfs, cfs_json, environment, noise, text, wait_until

pytestmark = pytest.mark.once


def status(target, code=0):
    return cfs_json("status", target, status=code)


def kinds(report):
    return [problem["kind"] for problem in report["problems"]]


def run_fix(report):
    script = f'cfs() {{ {" ".join(CFS)} "$@"; }}; {report["problems"][0]["fix"]}'
    subprocess.run(["bash", "-c", script], env=environment(), timeout=60, check=False)


def spoil(store, length):
    create(store)
    with api.open(store, write=True) as volume:
        for name, data in (("sound", b"sound"), ("bad", noise(900_000))):
            with volume.open(name, "wb") as file:
                file.write(data)
    with open(max((store / "packs").iterdir(), key=lambda pack: pack.stat().st_size), "r+b") as pack:
        os.pwrite(pack.fileno(), bytes(length), 300_000)


def test_healthy_volume_shows_its_last_backup_and_snapshot(mounter, tmp_path):
    point = mounter.mount()
    (point / "file").write_text("text")
    cfs("snapshot", "create", point)
    cfs("backup", point, tmp_path / "copy")
    report = status(point)
    assert report["ok"] and report["state"] == "mounted" and report["free_bytes"] > 0
    assert report["last_backup"] >= report["last_snapshot"] > 0 and report["last_scrub"] is None
    assert f"{point}: all right" in cfs("status", status=None).stdout


def test_stuck_and_dead_mounts_are_told_apart_and_their_fixes_work(mounter, monkeypatch):
    point = mounter.mount()
    pid = control.ask(mounter.store, "status")["mount_pid"]
    os.kill(pid, signal.SIGSTOP)
    wait_until(lambda: probes.stopped_writer(mounter.store), "it has stopped")
    report = status(point / "any/path", 1)
    assert report["state"] == "stuck"
    monkeypatch.setattr(probes, "stopped_writer", lambda store: None)  # as if it hung for another reason
    monkeypatch.setattr(probes, "PATIENCE", 0.2)
    assert probes.states_of([mounts.at(point)]) == ["stuck"]
    run_fix(report)
    assert status(point)["ok"]
    mounter.kill()
    wait_until(lambda: not mounts.is_alive(mounts.at(point)), "it is dead")
    report = status(mounter.store, 1)
    assert report["state"] == "dead"
    run_fix(report)
    assert status(point)["state"] == "mounted"


@pytest.mark.parametrize("finder", ["read", "scrub", "fsck"])
def test_damage_is_remembered_with_its_files(tmp_path, finder):
    store = tmp_path / "store"
    spoil(store, 200_000)
    if finder == "scrub":
        with Store(store, Mode.READ) as opened:
            scrub(opened, lambda: None, lambda **_: None)
    else:
        cfs(*(["cat", store, "bad"] if finder == "read" else ["fsck", store]), status=None)
    assert status(store, 1)["damaged_files"] == ["bad"]
    with api.open(store, write=True) as volume:
        volume.remove("bad")
    cfs("fsck", "--repair", store, status=None)
    assert status(store)["damaged_files"] == []


def test_read_from_parity_is_remembered_until_the_fix_has_run(mounter):
    spoil(mounter.store, 10)
    assert (mounter.mount() / "bad").read_bytes() == noise(900_000)
    report = status(mounter.point, 1)
    assert set(kinds(report)) == {"damage"} and report["damaged_files"] == []
    run_fix(report)
    assert status(mounter.store)["ok"]


def test_full_disk_needs_attention(mounter, tmp_path):
    with disks.small(tmp_path / "disk", "size=16m") as disk:
        point = mounter.mount(store=disk / "store")
        with pytest.raises(OSError):
            (point / "large").write_bytes(noise(16 << 20))
        assert kinds(status(point, 1)) == ["full"]
        mounter.unmount()


def test_daemon_started_by_hand_is_shown_and_outlives_a_bad_edit(store):
    (store / "config.yaml").write_text("scrub_interval: never")
    with subprocess.Popen([*CFS, "daemon", store], env=environment()) as daemon:
        try:
            wait_until(lambda: probes.daemon_pid(store), "the daemon has started")
            (store / "config.yaml").write_text("scrub_interval: sometimes")
            report = status(store, 1)
            assert kinds(report) == ["policy"] and report["daemon"]["pid"] == daemon.pid
        finally:
            daemon.terminate()
    assert daemon.returncode == 0


@pytest.mark.alone
def test_edit_of_the_policy_applies_while_mounted_unless_it_is_invalid(mounter):
    point = mounter.mount(daemon=True)
    (point / "prose").write_bytes(text(100_000))
    policy = mounter.store / "config.yaml"
    wait_until(lambda: control.ask(mounter.store, "status")["daemon"]["pid"], "the daemon has started")
    policy.write_text("tiers: [{codec: zip}]")
    wait_until(lambda: control.ask(mounter.store, "health")["policy_error"], "the edit is refused")
    report = status(point, 1)
    assert kinds(report) == ["policy"] and "zip" in report["policy_error"]
    policy.write_text(
        "tiers: [{codec: lzss-max, after: 0}]\nidle: {quiet: 0, max_pressure: 100%, max_load: 1000}\n"
        "store: {parity: 5%}\nsnapshots: {daily: 1}"
    )
    wait_until(lambda: "lzss-max" in cfs_json("stats", point)["codecs"], "the new tier is used")
    report = status(point, 1)
    assert kinds(report) == ["remount"] and report["needs_remount"] == ["store.parity"]
    wait_until(lambda: cfs_json("snapshot", "list", point), "the policy has taken a snapshot")
