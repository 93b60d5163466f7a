"""`walk`, `scandir`, `exists` and `makedirs` do as `os` does."""

import os

import pytest

import cfs
from cfs.cli import main

from .transfer.trees import plant


@pytest.fixture
def volume(store, tmp_path, monkeypatch):
    top = plant(tmp_path / "tree", {"top/a": b"a", "top/d/e/f": b"f", "top/g/h": b""})
    for name, target in {"to-d": "d", "dangling": "none", "loop": "loop"}.items():
        (top / "top" / name).symlink_to(target)
    main(["import", str(top), str(store)])
    monkeypatch.chdir(top)
    with cfs.open(store, write=True) as opened:
        yield opened


@pytest.mark.parametrize("options", [{}, {"topdown": False}, {"followlinks": True}])
@pytest.mark.parametrize("top", ["top", b"top/", "none"])
def test_walk(volume, top, options):
    expected = [(folder, sorted(inner), sorted(files)) for folder, inner, files in os.walk(top, **options)]
    assert sorted(volume.walk(top, **options)) == sorted(expected)


def test_walk_can_be_pruned_and_goes_bottom_up(volume):
    seen = []
    for folder, inner, _ in volume.walk("top"):
        seen.append(folder)
        inner[:] = [name for name in inner if name != "d"]
    assert seen == ["top", "top/g"]
    assert [step[0] for step in volume.walk("top", topdown=False)] == ["top/d/e", "top/d", "top/g", "top"]


def test_scandir_and_exists(volume):
    with volume.scandir("top") as entries:
        found = {entry.path: (entry.is_dir(), entry.is_file(), entry.is_symlink()) for entry in entries}
    paths = [f"top/{name}" for name in os.listdir("top")]
    assert found == {
        path: (os.path.isdir(path), os.path.isfile(path), os.path.islink(path)) for path in paths
    }
    assert all(volume.exists(path) == os.path.exists(path) for path in [*paths, "top/a/b", "none"])


@pytest.mark.parametrize("exist_ok", [False, True])
@pytest.mark.parametrize("path", ["x/y/z/", "top/d", "top/a", "top/a/b", "top/to-d/new", "top/dangling/x"])
def test_makedirs(volume, path, exist_ok):
    def outcome(module):
        try:
            module.makedirs(path, 0o700, exist_ok=exist_ok)
        except OSError as error:
            return error.errno
        return module.stat(path).st_mode

    assert outcome(volume) == outcome(os)
