import pytest

import cfs

from .support import PROJECT

pytestmark = pytest.mark.once


@pytest.fixture
def fsspec():
    import fsspec

    line = next(line for line in (PROJECT / "pyproject.toml").read_text().splitlines() if "cfs.urls" in line)
    fsspec.register_implementation("cfs", line.split('"')[1], clobber=True)  # as installing does
    return fsspec


def test_url_reaches_a_file_and_leaves_the_store_free(fsspec, store):
    with fsspec.open(f"cfs://{store}/a/b.txt", "w") as file:
        file.write("one\ntwo\n")
    with cfs.open(store, write=True) as volume:
        assert volume.stat("a/b.txt").st_size == 8
    with fsspec.open(f"cfs://{store}/a/b.txt", "r") as file:
        assert list(file) == ["one\n", "two\n"]
    assert [one.path for one in fsspec.open_files(f"cfs://{store}/**/*.txt")] == [f"{store}/a/b.txt"]
    for url in (f"cfs://{store}/none", f"cfs://{store.parent}/none"):
        with pytest.raises(FileNotFoundError):
            fsspec.open(url).open()


def test_filesystem_lists_copies_moves_and_removes(fsspec, store):
    files = fsspec.filesystem("cfs", store=store)
    files.pipe({"d/one": b"12345", "d/e/two": b""})
    assert files.cat_file("d/one", 1, -1) == b"234"
    assert [(row["name"], row["type"], row["size"]) for row in files.ls("d")] == [
        ("d/e", "directory", 0),
        ("d/one", "file", 5),
    ]
    files.copy("d", "copy", recursive=True)
    files.mv("copy/one", "moved")
    files.rm("d", recursive=True)
    assert files.find("") == ["copy/e/two", "moved"]


def test_writing_beside_a_reader_needs_the_write_option(fsspec, store):
    files = fsspec.filesystem("cfs", store=store)
    files.pipe("a", b"a")
    with files.open("a"), pytest.raises(cfs.CfsError, match="write=True"):
        files.pipe("b", b"b")
    files = fsspec.filesystem("cfs", store=store, write=True)
    with files.open("a") as origin:
        files.pipe("b", origin.read())
    assert files.cat("b") == b"a"
