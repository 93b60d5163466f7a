"""Importing and exporting parts of a tree, and importing into a mount."""

import os

import pytest

from ..support import text
from .trees import contents, describe, plant, varied

FILES = {"a.c": b"a", "a.o": b"o", "build/x": b"x", "src/b.o": b"o", "src/build": b"a file", "src/c.c": b"c"}


@pytest.fixture(params=["unmounted", "mounted"])
def goal(request, store, mounter):
    if request.param == "mounted":
        mounter.mount()
    return store


def test_exclude_and_into_choose_what_goes_where(run, source, goal, out):
    run("import", plant(source, FILES), goal, "--exclude", "*.o", "--exclude", "build/", "--into", "/in/here")
    run("export", goal, out)
    assert contents(out) == {f"in/here/{name}": FILES[name] for name in ("a.c", "src/build", "src/c.c")}
    assert sorted(os.listdir(out / "in/here")) == ["a.c", "src"]
    assert "ot a " in run("import", source, goal, "--into", "in/here/a.c", status=1)
    assert "not in the volume" in run("import", source, goal, "--into", "../up", status=1)


def test_dry_run_tells_what_an_import_then_does(run, source, goal):
    run("import", plant(source, FILES), goal)
    plant(source, {"a.c": b"changed", "new/file": b"new", "a.o": b"older"})
    os.utime(source / "a.o", (0, 0))
    preview = run("import", source, goal, "--dry-run", status=1)
    assert preview["paths"] == ["a.c", "new/file"]
    done = run("import", source, goal, status=1)
    keys = ("files", "directories", "logical_bytes", "unchanged", "replaced", "problems")
    assert [preview[key] for key in keys] == [done[key] for key in keys]


def test_dry_run_makes_no_store(run, source, out):
    assert run("import", plant(source, FILES), out, "--dry-run")["files"] == len(FILES)
    assert not out.exists()


def test_import_into_a_mount_fills_that_volume(run, source, mounter):
    point = mounter.mount()
    before = describe(varied(plant(source, {"prose": text(50_000)})))
    run("import", source, point / "sub", "--codec", "lzh")
    assert describe(point / "sub") == before
    assert os.listdir(point) == ["sub"]
    assert "lzh" in run("stats", point)["codecs"]
    assert run("import", source, point, "--into", "sub")["files"] == 0
    assert "one in the other" in run("import", point / "sub", point, status=1)


def test_export_takes_only_the_paths_given(run, source, store, out):
    run("import", plant(source, FILES), store)
    assert "has no nothing" in run("export", store, out, "a.c", "nothing", status=1)
    assert not out.exists()
    run("export", store, out, "/src/c.c", "build/", "./a.c")
    assert contents(out) == {name: FILES[name] for name in ("src/c.c", "build/x", "a.c")}
