import contextlib
import errno
import json
import os
import signal
import stat

import pytest

from cfs.store.model import INCOMPLETE, ROOT
from cfs.store.store import create
from cfs.transfer.outward import export_tree

from ..support import ME, noise, open_volume, put, text
from .trees import contents, describe, plant, unprivileged

BLOCK = 4096
DATA = noise(5 * BLOCK + 100)


def paths(report):
    return [problem["path"] for problem in report["problems"]]


def fill(store, files):
    with open_volume(store) as volume:
        return {name: put(volume, name, data) for name, data in files.items()}


@pytest.fixture
def outside(tmp_path):
    """A folder beside the destination, which must stay as it is."""
    folder = plant(tmp_path / "outside", {"victim": b"precious"})
    before = describe(folder)
    yield folder
    assert describe(folder) == before
    assert set(os.listdir(tmp_path)) <= {"outside", "out", "store"}


@pytest.fixture
def damaged(tmp_path):
    """A store with no parity, in which `sub/hurt` has lost three blocks and `gone` its only one."""
    store = tmp_path / "store"
    (tmp_path / "policy.yaml").write_text("store: {parity: 0}")
    create(store, BLOCK, tmp_path / "policy.yaml")
    fill(store, {"gone": noise(999, 1), "sub/hurt": DATA, "well": text(9000)})
    for pack in (store / "packs").iterdir():
        raw = pack.read_bytes()
        for piece in (DATA[BLOCK:][:50], DATA[2 * BLOCK :][:50], DATA[-50:], noise(999, 1)[:50]):
            raw = raw.replace(piece, bytes(50))
        pack.chmod(0o600)
        pack.write_bytes(raw)
    return store


SALVAGED = DATA[:BLOCK] + bytes(2 * BLOCK) + DATA[3 * BLOCK : 5 * BLOCK] + bytes(100)


@pytest.mark.parametrize("has_index", [True, False])
def test_damage_is_listed_and_what_is_left_is_marked_partial(run, damaged, out, has_index):
    if not has_index:
        (damaged / "index.db").unlink()
    before = describe(damaged)
    assert run("export", damaged, out, status=1)["problems"] == [
        {"path": "gone", "cause": "damaged", "ranges": [[0, 999]], "saved_as": None},
        {
            "path": "sub/hurt",
            "cause": "damaged",
            "ranges": [[BLOCK, 3 * BLOCK], [5 * BLOCK, len(DATA)]],
            "saved_as": "sub/hurt.cfs-partial",
        },
    ]
    assert contents(out) == {"sub/hurt.cfs-partial": SALVAGED, "well": text(9000)}
    assert describe(damaged) == before


def test_zeros_stand_for_lost_data_only_when_asked_and_never_pass_for_a_copy(run, damaged, out):
    assert paths(run("export", damaged, out, "--zero-lost", status=1)) == ["gone", "sub/hurt"]
    assert contents(out) == {"gone": bytes(999), "sub/hurt": SALVAGED, "well": text(9000)}
    assert paths(run("export", damaged, out, status=1)) == ["gone", "sub/hurt"]


def test_a_damaged_file_does_not_overwrite_a_sound_one(run, damaged, out):
    run("export", damaged, plant(out, {"sub/hurt": DATA}), "--overwrite", status=1)
    assert (out / "sub/hurt").read_bytes() == DATA


def test_holes_in_a_file_whose_block_list_is_incomplete_count_as_lost(run, store, out):
    name = "n" * 255
    with open_volume(store) as volume:
        ino = put(volume, name, DATA[:BLOCK])
        volume.attributes.set(ino, size=3 * BLOCK)
        inode = volume.store.catalog.inode(ino)
        volume.store.catalog.put(inode._replace(mode=inode.mode | INCOMPLETE))
    (problem,) = run("export", store, out, status=1)["problems"]
    assert problem["ranges"] == [[BLOCK, 3 * BLOCK]]
    assert os.listdir(out) == [problem["saved_as"]]
    assert problem["saved_as"].endswith(".cfs-partial")


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_no_name_in_a_store_leads_outside(run, store, out, outside, flags):
    names = [b"..", b".", b"../outside/victim", os.fsencode(outside / "victim"), b"link/victim", b"a\0b"]
    with open_volume(store) as volume:
        catalog, file = volume.store.catalog, put(volume, "sub/victim", b"forged")
        folder = volume.names.resolve(b"sub").ino
        volume.names.make(ROOT, b"link", stat.S_IFLNK | 0o777, ME, target=os.fsencode(outside))
        volume.names.make(ROOT, b"nul", stat.S_IFLNK | 0o777, ME, target=b"a\0b")
        for name in [*names, b"x" * 300]:
            catalog.set_child(ROOT, name, file)
        for name in (b"../outside", b"link/"):
            catalog.set_child(ROOT, name, volume.names.make(folder, b"d%d" % len(name), stat.S_IFDIR, ME).ino)
            volume.store.catalog.set_child(folder, b"d%d" % len(name), 0)
        catalog.set_child(folder, b"cycle", ROOT)
        catalog.set_child(folder, b"nowhere", 9999)
    report = run("export", store, out, *flags, status=1)
    assert len(report["problems"]) == len(names) + 6
    assert (sorted(os.listdir(out)), os.listdir(out / "sub")) == (["link", "sub"], ["victim"])


def test_no_link_in_the_destination_leads_outside(run, store, out, outside):
    files = {"folder/victim": b"1", "soft": b"2", "hard": b"3", "dangling": b"4"}
    fill(store, files)
    out.mkdir()
    (out / "folder").symlink_to(outside)
    (out / "soft").symlink_to(outside / "victim")
    (out / "dangling").symlink_to(outside / "new")
    os.link(outside / "victim", out / "hard")
    assert paths(run("export", store, out, status=1)) == ["dangling", "folder", "hard", "soft"]
    run("export", store, out, "--overwrite")
    assert contents(out) == files


def test_what_the_destination_has_is_kept_and_so_is_its_mode(run, store, out):
    fill(store, {"a": b"theirs", "b": b"new", "c": b"file"})
    plant(out, {"a": b"mine!!", "c/x": b"mine", "other": b"mine"}).chmod(0o1777)
    assert paths(run("export", store, out, status=1)) == ["a", "c"]
    assert contents(out) == {"a": b"mine!!", "b": b"new", "c/x": b"mine", "other": b"mine"}
    assert stat.S_IMODE(out.stat().st_mode) == 0o1777
    assert paths(run("export", store, out, "--overwrite", status=1)) == ["c"]
    assert contents(out) == {"a": b"theirs", "b": b"new", "c/x": b"mine", "other": b"mine"}


def test_a_store_is_never_exported_over_itself(run, store):
    fill(store, {"store/index.db": b"forged"})
    before = contents(store)
    assert "somewhere else" in run("export", store, store / "out", status=1)
    assert paths(run("export", store, store.parent, "--overwrite", status=1)) == ["store"]
    assert contents(store) == before


def test_a_plain_user_exports_closed_folders_and_other_owners_from_a_read_only_store(store, out):
    with open_volume(store) as volume:
        shut, tool = put(volume, "a/shut/file", b"shut"), put(volume, "b/tool", b"tool")
        volume.names.link(shut, volume.names.resolve(b"b").ino, b"twin")
        volume.attributes.set_xattr(tool, b"user.note", b"kept")
        volume.attributes.set(tool, uid=1234, gid=5678, mode=0o6555)
        for name, mode in {b"a/shut": 0, b"a": 0o400, b"b": 0o555, b"": 0o500}.items():
            volume.attributes.set(volume.names.resolve(name).ino, mode=mode)
    (store / "config.yaml").write_text("not: [a policy")
    for path in [*store.rglob("*"), store]:
        path.chmod(0o500)
    done = unprivileged("export", store, out, "--json")
    assert (done.returncode, json.loads(done.stdout)["owners_not_kept"]) == (0, 1)
    for name, mode in {"": 0o500, "b": 0o555, "b/tool": 0o555, "a": 0o400, "a/shut": 0}.items():
        assert stat.S_IMODE((out / name).stat().st_mode) == mode
        (out / name).chmod(0o700)
    assert (out / "b/twin").samefile(out / "a/shut/file")
    assert os.getxattr(out / "b/tool", "user.note") == b"kept"


def test_ctrl_c_leaves_only_whole_files_and_the_next_run_goes_on(run, source, store, out, tmp_path):
    run("import", plant(source, {f"d/{number:02}": noise(200_000, number) for number in range(40)}), store)
    done = []

    def step(size):
        done.append(size)
        if size == 200_000 and done.count(size) == 20:
            os.kill(os.getpid(), signal.SIGINT)

    assert export_tree(store, out, lambda label, total: contextlib.nullcontext(step)).interrupted
    assert contents(out).items() < contents(source).items()
    run("export", store, out)
    assert describe(out) == describe(source)


def test_a_full_destination_ends_the_export_with_no_half_file(run, store, out, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    fill(store, {"a": noise(300_000), "b": b"b"})
    monkeypatch.setattr(os, "pwrite", full)
    assert "a: No space left" in run("export", store, out, status=1)
    assert os.listdir(out) == []


def test_a_destination_without_hard_links_gets_copies(run, store, out, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    with open_volume(store) as volume:
        volume.names.link(put(volume, "a", DATA), ROOT, b"b")
    monkeypatch.setattr(os, "link", unsupported)
    assert paths(run("export", store, out, status=1)) == ["b"]
    assert contents(out) == {"a": DATA, "b": DATA}


def test_a_mistake_makes_no_destination(run, store, source, out):
    assert "no store" in run("export", source, out, status=1)
    assert "not a folder" in run("export", store, plant(source, {"file": b""}) / "file", status=1)
    assert not out.exists()
