import os
import resource
import subprocess

import pytest

from ..support import cfs, text
from .trees import contents, descend, describe, plant, varied


@pytest.mark.parametrize("flags", [[], ["--block-size", "4K"], ["--codec", "ppm", "--block-size", "4M"]])
def test_a_tree_comes_back_with_every_attribute(run, source, out, tmp_path, flags):
    store = tmp_path / "new/store"
    imported = run("import", varied(source), store, *flags)
    exported = run("export", store, out)
    for name in ("noise", "docs/deeper"):
        assert (out / name).stat().st_atime_ns == (source / name).stat().st_atime_ns
    assert describe(out) == describe(source)
    for key in ("files", "directories", "logical_bytes", "problems"):
        assert imported[key] == exported[key]
    assert imported["logical_bytes"] == run("stats", store)["logical_bytes"]
    run("fsck", store)


def test_running_either_again_changes_nothing(run, source, store, out):
    files = run("import", varied(source), store)["files"]
    run("export", store, out)
    for again in (run("import", source, store), run("export", store, out)):
        assert (again["files"], again["unchanged"]) == (0, files)
    assert describe(out) == describe(source)
    assert run("import", source, store, "--overwrite")["replaced"] == files
    assert run("export", store, out, "--overwrite")["replaced"] == files
    assert describe(out) == describe(source)
    run("fsck", store)


def test_a_huge_sparse_file_stays_sparse(run, source, store, out):
    pieces = {5: b"start", (1 << 39) - 2: b"across a block's edge", (1 << 40) + 7: b"late"}
    with open(source / "disk", "wb") as file:
        for offset, data in pieces.items():
            os.pwrite(file.fileno(), data, offset)
        file.truncate(1 << 41)
    run("import", source, store)
    run("export", store, out)
    status = (out / "disk").stat()
    assert (status.st_size, status.st_blocks < 1000) == (1 << 41, True)
    with open(out / "disk", "rb") as file:
        for offset, data in pieces.items():
            assert os.pread(file.fileno(), len(data) + 2, offset - 1) == b"\0" + data + b"\0"


def test_a_tree_deeper_than_any_path_or_limit_comes_back(source, store, out):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (700, 700))

    depth = 1100
    try:
        bottom = descend(source, "level", depth, make=True)
        plant(source, {"top": b"linked from the bottom"})
        os.link(source / "top", "leaf", dst_dir_fd=bottom)
        os.close(bottom)
        cfs("import", source, store, preexec_fn=few_descriptors)
        cfs("export", store, out, preexec_fn=few_descriptors)
        bottom = descend(out, "level", depth)
        assert os.stat("leaf", dir_fd=bottom).st_ino == (out / "top").stat().st_ino
        os.close(bottom)
        assert (out / "level").stat().st_mtime_ns == (source / "level").stat().st_mtime_ns
        assert cfs("du", store).stdout.splitlines()[1].split()[0] == "1"
    finally:
        subprocess.run(["rm", "-rf", source, out], check=True)  # too deep for pytest's own clean-up


def test_a_mounted_store_is_exported_measured_and_imported_into(run, mounter, source, out, tmp_path):
    run("import", plant(source, {"a/old": text(9000)}), mounter.store)
    point = mounter.mount()
    (point / "a/new").write_bytes(b"not yet committed")
    run("export", mounter.store, out)
    assert contents(out) == {"a/old": text(9000), "a/new": b"not yet committed"}
    run("export", point / "a", tmp_path / "part")
    assert contents(tmp_path / "part") == contents(out / "a")
    assert run("du", point / "a")["total"]["files"] == 2
    assert "somewhere else" in run("export", mounter.store, point / "loop", status=1)
    for number, name in enumerate((mounter.store, point)):
        assert run("import", plant(source, {f"a/{number}": b"added"}), name)["files"] == 1
        assert (point / f"a/{number}").read_bytes() == b"added"
