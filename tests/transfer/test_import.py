import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from cfs.machine import disk_usage
from cfs.store.model import ROOT
from cfs.store.store import create
from cfs.transfer import inward
from cfs.transfer import source as sources
from cfs.transfer.report import NAME_WORK
from cfs.transfer.selection import Selection

from ..support import edited, environment, get, noise, open_volume, put, text
from .trees import contents, describe, plant, reading, unprivileged, varied

# Imports with a commit at every step, and sends itself a signal once it has gone through so many bytes.
STOPPED = """
import os, sys
from cfs.cli import main
from cfs.transfer.importer import Importer
from cfs.transfer.report import NAME_WORK

signal, left = map(int, sys.argv[1:3])
make = Importer.__init__

def watched(self, volume, report, selection, progress, wrote):
    def step(size):
        global left
        volume.fsync()
        left -= size * (size != NAME_WORK)
        if left < 0:
            os.kill(os.getpid(), signal)
        progress(size)
    make(self, volume, report, selection, step, wrote)

Importer.__init__ = watched
sys.exit(main(sys.argv[3:]))
"""


def stop_import(source, store, how, after):
    done = subprocess.run(
        [sys.executable, "-c", STOPPED, str(int(how)), str(after), "import", source, store],
        env=environment(),
        capture_output=True,
        timeout=90,
    )
    assert done.returncode == (130 if how == signal.SIGINT else -how), done.stderr


def watching(step):
    """Return bars that call `step` with the bytes that have been imported."""
    return lambda label, total: contextlib.nullcontext(step)


@pytest.fixture
def three(source):
    return plant(source, {"a": b"first", "b": noise(3 << 20), "c": noise(10 << 20, 1)})


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize(("after", "names"), [(1 << 20, {"a"}), (7 << 20, {"a", "b", ".cfs-importing.c"})])
def test_a_stopped_import_shows_no_half_file_and_goes_on(run, three, tmp_path, out, how, after, names):
    store = tmp_path / "store"
    stop_import(three, store, how, after)
    with reading(store) as volume:
        assert {name.decode() for name, _ in volume.names.list(ROOT).entries} == names
    run("fsck", store)
    assert run("import", three, store)["unchanged"] == len(names & {"a", "b"})
    run("export", store, out)
    assert describe(out) == describe(three)
    run("fsck", store)


@pytest.mark.parametrize("changed", [False, True])
def test_a_large_file_goes_on_where_it_stopped_unless_it_changed(
    run, three, tmp_path, out, monkeypatch, changed
):
    store, starts, chunks = tmp_path / "store", [], sources.chunks
    stop_import(three, store, signal.SIGKILL, 7 << 20)
    if changed:
        before = (three / "c").stat()
        (three / "c").write_bytes(noise(10 << 20, 2))
        os.utime(three / "c", ns=(before.st_atime_ns, before.st_mtime_ns))
    monkeypatch.setattr(sources, "chunks", lambda *given: starts.append(given[3]) or chunks(*given))
    run("import", three, store)
    assert starts == [0 if changed else 4 << 20]
    run("export", store, out)
    assert contents(out) == contents(three)


def test_a_file_that_only_looks_unfinished_is_kept(run, source, store, out):
    run("import", plant(source, {".cfs-importing.x": b"mine", "x": b"other"}), store)
    run("export", store, out)
    assert contents(out) == contents(source)


def test_the_source_keeps_even_its_access_times(run, source, store):
    paths = [varied(source), *(path for path in source.rglob("*") if not path.is_symlink())]
    for path in paths:
        os.utime(path, ns=(1, 2))
    before = [(path.stat().st_atime_ns, path.stat().st_ctime_ns) for path in paths]
    run("estimate", source)
    run("import", source, store)
    assert [(path.stat().st_atime_ns, path.stat().st_ctime_ns) for path in paths] == before


def test_a_second_import_brings_changes_and_spares_newer_work(run, source, store):
    run("import", plant(source, {"edited": b"1", "ours": b"1", "same": b"1"}), store)
    plant(source, {"edited": b"2", "new": b"2", "kind/x": b"2", "full": b"2"})
    with open_volume(store) as volume:
        for name in ("ours", "kind", "full/x"):
            put(volume, name, b"made in the volume")
    report = run("import", source, store, status=1)
    assert [problem["path"] for problem in report["problems"]] == ["full", "kind", "ours"]
    assert (report["files"], report["replaced"], report["unchanged"]) == (2, 1, 1)
    with reading(store) as volume:
        assert (get(volume, "edited"), get(volume, "ours")) == (b"2", b"made in the volume")
    report = run("import", source, store, "--overwrite", status=1)
    assert [problem["path"] for problem in report["problems"]] == ["full"]
    with reading(store) as volume:
        assert (get(volume, "ours"), get(volume, "kind/x")) == (b"1", b"2")
    run("fsck", store)


def test_unreadable_files_are_listed_and_the_rest_is_copied(run, source, store, out):
    plant(source, {"bad\x1b": b"x", "closed/x": b"x", "good": b"good", "unsearchable/x": b"x"})
    modes = {"bad\x1b": 0, "closed": 0, "unsearchable": 0o600}
    for name, mode in modes.items():
        (source / name).chmod(mode)
    done = unprivileged("import", source, store, "--json")
    for name in modes:
        (source / name).chmod(0o700)
    assert done.returncode == 1
    found = [(problem["path"], problem["cause"]) for problem in json.loads(done.stdout)["problems"]]
    assert found == [(name, "Permission denied") for name in ("bad\\x1b", "closed", "unsearchable/x")]
    run("export", store, out)
    assert contents(out) == {"good": b"good"}


def test_a_read_error_leaves_nothing_of_the_file(run, three, store, monkeypatch):
    pread, bad = os.pread, {(three / name).stat().st_ino for name in "bc"}

    def failing(file, size, offset):
        if offset and os.fstat(file).st_ino in bad:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return pread(file, size, offset)

    monkeypatch.setattr(os, "pread", failing)
    assert [problem["path"] for problem in run("import", three, store, status=1)["problems"]] == ["b", "c"]
    assert run("stats", store)["logical_bytes"] == len(b"first")
    run("fsck", store)


def test_a_file_that_changes_meanwhile_is_listed_and_copied_next_time(run, source, store):
    def append(size):
        if size not in (0, NAME_WORK):
            with open(source / "log", "ab") as file:
                file.write(b"more")

    report = inward.import_tree(Selection(plant(source, {"log": b"start"})), store, watching(append))
    assert ["changed" in problem.cause for problem in report.problems] == [True]
    run("import", source, store)
    with reading(store) as volume:
        assert get(volume, "log") == b"startmore"


def test_codec_ends_as_small_as_recompress_and_never_takes_the_lzss_size(run, source, tmp_path, out):
    plant(source, {f"{number % 7}/{number}": text(25_000, number) for number in range(150)})
    (tmp_path / "policy.yaml").write_text(
        "store: {pack_size: 512K}\ndictionaries: {count: 1, size: 32K}\nsimilar: {enabled: false}"
    )
    later, direct, sizes = tmp_path / "later", tmp_path / "direct", []
    for store in (later, direct):
        create(store, config=tmp_path / "policy.yaml")
    run("import", source, later)
    as_lzss = disk_usage(later / "packs")
    run("recompress", later, "--codec", "ppm")
    inward.import_tree(
        Selection(source), direct, watching(lambda _: sizes.append(disk_usage(direct / "packs"))), codec="ppm"
    )
    found = run("stats", direct)
    assert (list(found["codecs"]), found["dictionaries"]) == (["ppm"], 1)
    # Each round ends a pack, and packs this small have more than their share of parity.
    ours, theirs = (one["stored_bytes"] - one["space"]["parity"] for one in (found, run("stats", later)))
    assert ours < theirs * 1.05
    assert max(sizes) < 0.8 * as_lzss
    run("export", direct, out)
    assert contents(out) == contents(source)


def test_near_copies_find_one_another_across_the_rounds_of_an_import(run, source, tmp_path):
    plant(source, {f"{v}/{n}": edited(noise(60_000, n), v) for v in range(6) for n in range(10)})
    (tmp_path / "policy.yaml").write_text("store: {pack_size: 256K}")
    create(tmp_path / "direct", config=tmp_path / "policy.yaml")
    run("import", source, tmp_path / "direct", "--codec", "lzh")
    assert run("stats", tmp_path / "direct")["similar"]["blocks"] == 50


def test_codec_respects_files_pinned_to_never(run, source, store):
    plant(source, {"keep/a": text(9000), "b": text(9000, 1)})
    os.setxattr(source / "keep", "user.cfs.codec", b"never")
    run("import", source, store, "--codec", "lzh")
    assert [list(row["codecs"]) for row in run("du", store / "keep", store / "b")["paths"]] == [
        ["lzss"],
        ["lzh"],
    ]


def test_flags_for_a_new_store_may_be_repeated_but_not_changed(run, source, tmp_path):
    store, flags = tmp_path / "new", ["--block-size", "8K", "--config", "archive"]
    for _ in range(2):
        run("import", source, store, *flags)
    assert run("stats", store)["block_size"] == 8192
    assert "blocks of 8K" in run("import", source, store, "--block-size", "4K", status=1)
    assert "another policy" in run("import", source, store, "--config", "speed", status=1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing", "new"], "No such file"),
        (["source/file", "new"], "not a folder"),
        (["source", "source/new"], "one in the other"),
        (["source", "source"], "one in the other"),
        (["store/packs", "store"], "one in the other"),
        (["source", "occupied"], "not a store"),
        (["source", "occupied/file"], "not a folder"),
        (["source", "new", "--codec", "pmm"], "did you mean"),
        (["source", "new", "--block-size", "5K"], "power of two"),
        (["source", "new", "--config", "missing.yaml"], "missing.yaml"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, source, store, tmp_path, monkeypatch, arguments, words):
    shutil.copytree(plant(source, {"file": b"x"}), tmp_path / "occupied")
    monkeypatch.chdir(tmp_path)
    before = describe(tmp_path)
    assert words in run("import", *arguments, status=1)
    assert describe(tmp_path) == before
