import contextlib
import mmap
import os
import socket
import subprocess
import threading

import pytest

import cfs as api
from cfs import mounts
from cfs.store.store import Store
from cfs.transfer.convert import moving_in, plain, record
from cfs.transfer.intake import Intake

from ...fuse.programs import need_root
from ...store import disks
from ...support import cfs, noise, text
from ..trees import contents, describe, plant, unprivileged, varied

pytestmark = pytest.mark.once
FILES = {"a": text(5000), "b/busy": text(9000, 1), "b/c": text(300, 2)}


def store_of(folder):
    return folder.with_name(f"{folder.name}.cfs")


def causes(report):
    return {problem["path"]: problem["cause"] for problem in report["problems"]}


def before_call(monkeypatch, owner, name, action):
    """Have `action` run before the first call of a function."""
    original = getattr(owner, name)

    def replacement(*arguments, **options):
        monkeypatch.setattr(owner, name, original)
        action()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, replacement)


def fill(folder, leaving):
    disk = os.statvfs(folder)
    with open(folder / "filler", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, disk.f_bavail * disk.f_frsize - leaving)


def test_there_and_back_keeps_everything(convert, source, tmp_path):
    with open(source / "sparse", "wb") as file:
        for offset in (0, 5 << 20, 20 << 20):
            os.pwrite(file.fileno(), b"island", offset)
    plant(source, {"shared/old": b"from before the ACL", "index.db": b"no store's"})
    subprocess.run(["setfacl", "-m", "u:7:r,d:g:8:rwx", source / "shared"], check=True)
    plant(source, {"shared/new": b"with an inherited ACL"})
    before = describe(varied(source))
    report = convert(source)
    assert mounts.at(source).store == store_of(source)
    assert report["fstab"].split() == [
        str(store_of(source)),
        str(source),
        "cfs",
        "allow_other,nofail",
        "0",
        "0",
    ]
    assert describe(source) == before
    assert convert(source)["mounted"]
    assert convert("--back", source)["store_deleted"]
    assert describe(source) == before
    assert (source / "sparse").stat().st_blocks * 512 < 64 << 10
    assert sorted(os.listdir(tmp_path)) == ["source"]


def test_nearly_full_disk_is_converted_and_back(convert, disk):
    top = disk(64 << 20).top / "data"
    plant(top, {f"day0/{n}": text(200_000, n) * 10 for n in range(8)} | {"large": text(500_000) * 20})
    plant(top, {f"noise/{n}": noise(1 << 20, n) for n in range(10)})
    subprocess.run(["cp", "-al", top / "day0", top / "zday1"], check=True)
    before = describe(top)
    fill(top.parent, leaving=11 << 20)
    convert(top)
    assert describe(top) == before
    convert("--back", top)
    assert describe(top) == before


def test_lack_of_room_is_said_before_anything_changes(convert, disk):
    top = plant(disk(32 << 20).top / "data", {"a": text(9000), "large": noise(8 << 20)})
    before = describe(top)
    fill(top.parent, leaving=7 << 20)
    assert "not enough room" in convert(top, status=1)
    assert describe(top) == before
    assert not store_of(top).exists()


def test_disk_that_fills_meanwhile_costs_no_file(convert, disk, monkeypatch):
    files = {"a": text(9000), "large": noise(6 << 20), "z": b"last"}
    top = plant(disk(32 << 20).top / "data", files)
    before_call(monkeypatch, Intake, "fill", lambda: fill(top.parent, leaving=3 << 20))
    assert causes(convert(top, status=1)) == {"large": "the disk has no room for its copy"}
    (top.parent / "filler").unlink()
    convert(top)
    assert contents(top) == files


@pytest.mark.parametrize("answer", ["n\n", ""])
def test_it_shows_the_estimate_and_asks_first(source, answer):
    done = cfs("convert", plant(source, FILES), input=answer, status=1)
    assert "3 files" in done.stdout and "will be about" in done.stdout and "[y/N]" in done.stderr
    assert contents(source) == FILES and not store_of(source).exists()


@pytest.mark.parametrize("how", ["open", "mapped"])
def test_file_with_a_writer_stays_until_it_is_closed(convert, source, how):
    plant(source, FILES)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(source / "b/busy", "r+b", buffering=0))
        if how == "mapped":
            file, opened = stack.enter_context(mmap.mmap(file.fileno(), 0)), file
            opened.close()
        assert causes(convert(source, status=1)) == {"b/busy": "it is open for writing"}
        assert not mounts.at(source) and list(contents(source)) == ["b/busy"]
        file.write(b"later")
    convert(source)
    assert contents(source) == FILES | {"b/busy": b"later" + FILES["b/busy"][5:]}


def test_socket_with_a_server_stays(convert, source):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(source / "s"))
        assert list(causes(convert(source, status=1))) == ["s"]


def rewrite(path):
    status = path.stat()
    path.write_bytes(b"x" * status.st_size)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def replace(path):
    path.with_name("new").write_bytes(b"x" * path.stat().st_size)
    path.with_name("new").replace(path)


@pytest.mark.parametrize(
    ("moment", "change"),
    [
        ((moving_in, "Comparison"), rewrite),
        ((moving_in, "Comparison"), replace),
        ((plain, "_rename"), replace),
    ],
)
def test_file_that_changes_meanwhile_stays_as_changed(convert, source, monkeypatch, moment, change):
    plant(source, FILES)
    before_call(monkeypatch, *moment, lambda: change(source / "a"))
    assert causes(convert(source, status=1)) == {"a": "it changed while it was being moved"}
    assert contents(source) == {"a": b"x" * 5000}
    convert(source)
    assert contents(source) == FILES | {"a": b"x" * 5000}


def test_writer_that_comes_at_the_last_moment_loses_nothing(convert, source, monkeypatch):
    plant(source, FILES)

    def append():
        with open(source / "a", "ab") as file:
            file.write(b"more")

    writer = threading.Thread(target=append)
    before_call(monkeypatch, plain, "_rename", lambda: (writer.start(), writer.join(0.3)))
    assert list(causes(convert(source, status=1))) == ["a"]
    writer.join()
    assert contents(source) == {"a": FILES["a"] + b"more"}


def test_new_file_in_the_place_of_a_moved_one_replaces_nothing(convert, source):
    with open(plant(source, FILES) / "b/busy", "ab"):
        convert(source, status=1)
    plant(source, {"a": b"made anew"})
    assert "different file" in causes(convert(source, status=1))["a"]
    assert "different file" in causes(convert("--back", source, status=1))["a"]
    (source / "a").rename(source / "a2")
    convert(source)
    assert contents(source) == FILES | {"a2": b"made anew"}


def test_original_that_changed_after_a_crash_replaces_its_copy(convert, source, monkeypatch):
    def crash(*_, **__):
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(moving_in, "Comparison", crash)
        convert(plant(source, FILES))
    with api.open(store_of(source)) as volume:
        assert volume.listdir() == ["a", "b"]
    convert(plant(source, {"a": b"newer"}))
    assert contents(source) == FILES | {"a": b"newer"}


def test_original_stays_if_its_copy_reads_back_wrong(convert, source, monkeypatch):
    monkeypatch.setattr(Store, "read_block", lambda *_: b"wrong")
    assert len(causes(convert(plant(source, FILES), status=1))) == 3
    assert contents(source) == FILES


def test_other_mounts_are_named_and_not_entered(convert, source, tmp_path):
    need_root()
    elsewhere = plant(tmp_path / "elsewhere", {"kept": b"bound"})
    plant(source, FILES)
    with disks.small(source / "in memory", "size=1m") as inner, contextlib.ExitStack() as stack:
        plant(inner, {"kept": b"inner"})
        (source / "bound").mkdir()
        for origin, point in ((elsewhere, source / "bound"), (elsewhere / "kept", source / "b/c")):
            subprocess.run(["mount", "--bind", origin, point], check=True)
            stack.callback(subprocess.run, ["umount", point], check=True)
        assert sorted(causes(convert(source, status=1))) == ["b/c", "bound", "in memory"]
        assert contents(source) == {"in memory/kept": b"inner", "bound/kept": b"bound", "b/c": b"bound"}
    convert(source)
    assert contents(source) == FILES


def test_owner_without_privileges_moves_read_only_folders_back_and_forth(source):
    plant(source, FILES | {"held": b""})
    (source / "b").chmod(0o555)
    before = describe(source)
    with open(source / "held", "ab"):  # so that it stops short of the mount, which takes privileges here
        assert "held: it is open for writing" in unprivileged("convert", "-y", source).stderr
    assert list(contents(source)) == ["held"]
    assert unprivileged("convert", "-y", "--back", source).returncode == 0
    assert describe(source) == before


def test_back_finds_a_store_elsewhere_after_it_was_stopped(convert, source, tmp_path, monkeypatch):
    convert(plant(source, FILES), "--store", tmp_path / "far/store")

    def interrupt():
        raise KeyboardInterrupt

    before_call(monkeypatch, plain, "_rename", interrupt)
    assert convert("--back", source, status=130)["interrupted"]
    convert("--back", source)
    assert contents(source) == FILES
    assert sorted(os.listdir(tmp_path)) == ["far", "source"]


def test_back_keeps_a_store_that_has_snapshots_or_is_busy(convert, source):
    convert(plant(source, FILES))
    with open(source / "a", "rb"):
        assert "busy" in convert("--back", source, status=1)
    cfs("snapshot", "create", source, "old")
    assert "1 snapshot," in convert("--back", source, status=1)
    assert mounts.at(source) and contents(source) == FILES


def test_back_leaves_a_damaged_file_in_the_store(convert, source, run):
    store = store_of(source)
    run("import", plant(source.with_name("old"), {"a": b"sound", "bad": noise(400_000)}), store)
    with open(max((store / "packs").iterdir(), key=lambda pack: pack.stat().st_size), "r+b") as pack:
        os.pwrite(pack.fileno(), bytes(200_000), 100_000)
    assert list(causes(convert("--back", source, status=1))) == ["bad"]
    assert contents(source) == {"a": b"sound"}
    with api.open(store) as volume:
        assert volume.listdir() == ["bad"]


def test_wrong_places_are_refused(convert, source, store, tmp_path, run):
    plant(source, FILES)
    other = plant(tmp_path / "other", {"file": b""})
    assert "one in the other" in convert(source, "--store", source / "b/store", status=1)
    assert "is not a store" in convert(source, "--store", other, status=1)
    assert "is a store" in convert(store, status=1)
    assert "plain folder" in convert("--back", source, status=1)
    assert "cfs itself runs from" in convert(os.path.dirname(api.__file__), "--back", status=1)
    run("import", other, store)
    assert "files of its own" in convert(source, "--store", store, status=1)
    record.save(store, record.Record(str(other)))
    assert "half way" in convert(source, "--store", store, status=1)
    assert contents(source) == FILES
