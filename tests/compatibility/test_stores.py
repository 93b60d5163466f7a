"""Stores that the first release has just made open whole, are unchanged by reading, and take writes."""

import json
import os
import shutil
import stat
import subprocess

import pytest

import cfs

from ..fuse.programs import sh
from ..support import noise, text

pytestmark = pytest.mark.timeout(400)  # the first run downloads and builds

TIERS = ["lzss", "lzss-max", "lzh", "ppm", "mix"]
POLICY = "store: {pack_size: 128K}\ndictionaries: {size: 16K}"
CRASH = """if True:
    import cfs, os, pathlib
    fs = cfs.open("store", write=True)
    with fs.open("late", "wb") as file:
        file.write(pathlib.Path("tree/late").read_bytes())
    fs.rename("lzh/0", "ppm/moved")
    fs.remove("mix/1")
    fs.sync()
    os._exit(0)
"""


def make_tree(top):
    for tier in TIERS:
        (top / tier).mkdir(parents=True)
        for number in range(60):
            (top / tier / str(number)).write_bytes(text(1500 + 20 * number, seed=f"{tier}{number}"))
        (top / tier / "large").write_bytes(text(40_000, seed=tier))
    (top / "noise").write_bytes(noise(100_000))
    (top / os.fsdecode(b"\xff tiny")).write_bytes(b"tiny")
    script = """
        mkdir empty; mkfifo fifo; ln -s lzh/2 soft; ln noise hard; cp ppm/large copy; : >nothing
        truncate -s 1M sparse; echo end >>sparse; chmod 640 copy; touch -d @1234567890.123456789 copy
    """
    sh(script, top)
    os.setxattr(top / "copy", "user.note", b"\0kept")


def contents(top):
    """All about each file, but the times of those that are changed through the Python API."""

    def about(path):
        found = path.lstat()
        if stat.S_ISDIR(found.st_mode) or path.name == "late":
            return path.is_dir() or path.read_bytes()
        data = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path, follow_symlinks=False)}
        return found.st_mode, found.st_nlink, found.st_uid, found.st_mtime_ns, xattrs, data

    return {str(path.relative_to(top)): about(path) for path in top.rglob("*")}


def assert_holds(new, store, tree):
    out = store.with_name("out")
    new.cfs("export", store, out)
    assert contents(out) == contents(tree)
    shutil.rmtree(out)


@pytest.fixture(scope="module")
def made(old, tmp_path_factory):
    """Folders by state, each with a store and the tree that it should hold."""
    top = tmp_path_factory.mktemp("made")
    closed = top / "closed"
    make_tree(closed / "tree")
    (top / "policy.yaml").write_text(POLICY)
    old.cfs("init", "store", "--block-size", "16K", "--config", top / "policy.yaml", cwd=closed)
    old.cfs("import", "tree", "store", cwd=closed)

    sh("cp -a closed tiered", top)
    old.cfs("recompress", "tiered/store", "--retrain", cwd=top)
    for tier in TIERS:
        old.cfs("recompress", "tiered/store", tier, "--codec", tier, cwd=top)
    report = json.loads(old.cfs("stats", "tiered/store", "--json", cwd=top).stdout)
    assert {*TIERS, "raw"} <= set(report["codecs"])
    assert report["space"]["dictionaries"]

    sh("cp -a tiered crashed; cd crashed/tree; mv lzh/0 ppm/moved; rm mix/1", top)
    (top / "crashed/tree/late").write_bytes(text(70_000, seed=1))
    old.run("-c", CRASH, cwd=top / "crashed")
    assert (top / "crashed/store/index.db-wal").stat().st_size

    sh("cp -a crashed packs-alone; cd packs-alone; mv store was; mkdir store; mv was/packs store", top)
    return top


@pytest.fixture(params=["closed", "tiered", "crashed", "packs-alone"])
def place(made, request, tmp_path):
    sh(f"cp -a {request.param}/. {tmp_path}", made)
    return tmp_path


def test_an_old_store_opens_whole_and_reading_leaves_it_unchanged(new, place):
    survey = "find . -printf '%p %s %T@ %C@\n' -type f -exec cksum {} + | sort"
    before = sh(survey, place / "store")
    assert_holds(new, place / "store", place / "tree")
    report = json.loads(new.cfs("fsck", "store", "--json", cwd=place, check=False).stdout)
    allowed = set() if (place / "store/index.db").exists() else {"index"}
    assert {problem["kind"] for problem in report["problems"]} <= allowed
    for command in (["stats"], ["du"], ["recompress", "--dry-run"]):
        new.cfs(*command, "store", cwd=place)
    assert sh(survey, place / "store") == before


def test_an_old_store_takes_writes_and_keeps_all_that_it_had(new, place):
    with cfs.open(place / "store", write=True) as fs:
        with fs.open("late", "ab") as file:
            file.write(text(30_000, seed=2))
        fs.rename("ppm/large", "lzh/larger")
        fs.remove("lzss/large")
    with open(place / "tree/late", "ab") as file:
        file.write(text(30_000, seed=2))
    sh("mv ppm/large lzh/larger; rm lzss/large", place / "tree")
    new.cfs("fsck", "store", cwd=place)
    new.cfs("recompress", "store", "--codec", "lzh", cwd=place)
    new.cfs("fsck", "store", cwd=place)
    assert_holds(new, place / "store", place / "tree")
    sh("rm index.db*", place / "store")
    assert_holds(new, place / "store", place / "tree")


def test_the_first_release_does_no_harm_to_a_store_that_this_one_has_written(old, new, made, tmp_path):
    sh(f"cp -a tiered/. {tmp_path}", made)
    with cfs.open(tmp_path / "store", write=True) as fs, fs.open("late", "wb") as file:
        file.write(text(30_000))
    (tmp_path / "tree/late").write_bytes(text(30_000))
    for command in (["stats"], ["recompress", "--codec", "lzh"], ["fsck", "--repair"]):
        old.cfs(*command, "store", cwd=tmp_path, check=False)
    new.cfs("fsck", "store", cwd=tmp_path)
    assert_holds(new, tmp_path / "store", tmp_path / "tree")


def test_the_two_releases_never_write_a_store_together(old, made, tmp_path):
    sh(f"cp -a closed/. {tmp_path}", made)
    hold = "import cfs; fs = cfs.open('store', write=True); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([old.python, "-c", hold], cwd=tmp_path, env=old.env, **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(cfs.StoreInUse):
            cfs.open(tmp_path / "store", write=True)
        holder.communicate(b"\n")
    with cfs.open(tmp_path / "store", write=True):
        assert "in use" in old.cfs("import", "tree", "store", cwd=tmp_path, check=False).stderr


def test_what_the_first_release_writes_to_a_backup_of_its_store_is_kept(old, new, made, tmp_path):
    sh(f"cp -a closed/. {tmp_path}", made)
    new.cfs("backup", "store", "backup", cwd=tmp_path)
    (tmp_path / "tree/late").write_bytes(text(30_000))
    old.cfs("import", "tree", "backup", cwd=tmp_path)
    assert "written to" in new.cfs("backup", "store", "backup", cwd=tmp_path, check=False).stderr
    cfs.open(tmp_path / "backup", write=True).close()
    assert_holds(new, tmp_path / "backup", tmp_path / "tree")
