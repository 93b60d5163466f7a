import errno
import io
import os
import random
import re
import stat
import subprocess
import sys
import tarfile

import pytest

import cfs
from cfs.store.model import INCOMPLETE, ROOT

from .support import ME, PROJECT, environment, get, noise, open_volume, put, text


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], env=environment(), capture_output=True, text=True, check=True, **options
    )


@pytest.fixture
def fs(store):
    with open_volume(store) as volume:
        put(volume, "folder/file", b"content")
        for name, target in {"soft": "folder/file", "way": "folder", "loop": "loop", "out": "/etc"}.items():
            volume.names.make(ROOT, name.encode(), stat.S_IFLNK | 0o777, ME, target=target.encode())
    with cfs.open(store, write=True) as fs:
        yield fs


def test_importing_cfs_loads_next_to_nothing():
    code = (
        "import sys, cfs; print(*sorted(m for m in sys.modules if m.startswith('cfs'))); cfs.codecs.names()"
    )
    assert python(code).stdout.split() == ["cfs", "cfs.errors"]


def test_the_manual_names_all_that_is_public_and_its_examples_run(tmp_path):
    page = (PROJECT / "docs/python-api.md").read_text()
    methods = [f"fs.{name}(" for name in vars(cfs.Filesystem) if not name.startswith("_")]
    names = [f"cfs.{name}" for name in cfs.__all__] + [f"cfs.codecs.{name}" for name in cfs.codecs.__all__]
    assert [name for name in names + methods if f"`{name}" not in page] == []
    python("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), cwd=tmp_path)


@pytest.mark.parametrize("mode", ["r+b", "w+b", "a+b"])
def test_a_file_behaves_as_a_real_one(fs, tmp_path, mode):
    rng = random.Random(mode)
    (tmp_path / "real").write_bytes(b"content")
    with fs.open("folder/file", mode) as ours, open(tmp_path / "real", mode) as real:
        for step in range(400):
            size = rng.choice([0, 1, 100, 4096, 20_000])
            method, *arguments = rng.choice(
                [
                    ("write", text(size, step)),
                    ("read", size),
                    ("read",),
                    ("readline",),
                    ("seek", rng.randrange(50_000)),
                    ("seek", 0, os.SEEK_END),
                    ("truncate", rng.randrange(50_000)),
                ]
            )
            assert getattr(ours, method)(*arguments) == getattr(real, method)(*arguments), (step, method)
            # Where a buffered append lands depends on the buffer's size until it is flushed.
            for file in (ours, real) if method in ("write", "truncate") else ():
                file.flush()
                file.seek(0, os.SEEK_END)
    assert fs.open("folder/file", "rb").read() == (tmp_path / "real").read_bytes()


def test_closing_the_store_keeps_what_open_files_hold(tmp_path):
    with cfs.create(tmp_path / "new", block_size=8192) as fs:
        file = fs.open("note", "w", encoding="utf-16")
        file.write("unflushed")
    assert file.closed
    with pytest.raises(ValueError, match="closed"):
        fs.listdir()
    with cfs.open(tmp_path / "new") as fs:
        assert fs.open("/note", encoding="utf-16").read() == "unflushed"
        assert fs.stat("note").st_blksize == 8192


def test_a_program_that_forgets_to_close_loses_nothing(store):
    python(f"import cfs; f = cfs.open({str(store)!r}, write=True).open('a', 'wb'); f.write(b'ab' * 400_000)")
    with open_volume(store) as volume:
        assert get(volume, "a") == b"ab" * 400_000


def test_other_libraries_can_use_its_files(fs):
    with fs.open("a.tar", "xb") as file, tarfile.open(fileobj=file, mode="w") as archive:
        member = tarfile.TarInfo("inner")
        member.size = 30_000
        archive.addfile(member, io.BytesIO(noise(30_000)))
    with fs.open("a.tar", "rb") as file, tarfile.open(fileobj=file) as archive:
        assert archive.extractfile("inner").read() == noise(30_000)


def test_names_are_made_moved_listed_and_removed(fs):
    fs.mkdir("way/sub/", 0o700)
    fs.rename("folder/file", "way/sub/\udcff")
    assert (fs.listdir("folder/sub"), fs.listdir(b"way/sub/../sub")) == (["\udcff"], [b"\xff"])
    assert fs.stat("way/sub").st_mode == stat.S_IFDIR | 0o700
    with fs.open("folder/sub/\udcff") as file:
        fs.remove("folder/sub/\udcff")
        assert file.read() == "content"
    fs.rmdir("folder/sub")
    assert fs.listdir("folder") == []


def test_stat_follows_symlinks_unless_told_not_to(fs):
    status = fs.stat("soft")
    assert (status.st_size, status.st_nlink, status.st_uid, status.st_blocks) == (7, 1, os.geteuid(), 1)
    assert status.st_mtime == pytest.approx(status.st_mtime_ns / 1e9, abs=1e-3)
    assert stat.S_ISLNK(fs.stat("soft", follow_symlinks=False).st_mode)
    assert fs.readlink("soft") == "folder/file"


@pytest.mark.parametrize(
    ("method", "arguments", "code"),
    [
        ("open", ["none"], errno.ENOENT),
        ("open", ["none/x", "w"], errno.ENOENT),
        ("open", ["none/", "w"], errno.ENOENT),
        ("open", ["folder"], errno.EISDIR),
        ("open", ["soft/x"], errno.ENOTDIR),
        ("open", ["soft", "x"], errno.EEXIST),
        ("open", ["loop"], errno.ELOOP),
        ("open", ["n" * 256, "w"], errno.ENAMETOOLONG),
        ("listdir", ["out"], errno.ENOENT),
        ("listdir", ["soft"], errno.ENOTDIR),
        ("mkdir", ["/"], errno.EEXIST),
        ("readlink", ["folder"], errno.EINVAL),
        ("remove", ["folder"], errno.EISDIR),
        ("rmdir", ["folder"], errno.ENOTEMPTY),
        ("rename", ["folder", "folder/x"], errno.EINVAL),
    ],
)
def test_a_refusal_is_an_ordinary_error_with_its_path(fs, method, arguments, code):
    with pytest.raises(type(OSError(code, ""))) as caught:
        getattr(fs, method)(*arguments)
    assert (caught.value.errno, caught.value.filename) == (code, arguments[0])


@pytest.mark.parametrize(
    "options",
    [*({"mode": mode} for mode in ("rw", "", "wbt", "w++", "wq")), {"mode": "w", "encoding": "none"}],
)
def test_bad_arguments_to_open_leave_the_file(fs, options):
    with pytest.raises((ValueError, LookupError)):
        fs.open("soft", **options)
    assert fs.stat("soft").st_size == 7


def test_reading_writes_nothing_and_one_writer_is_all(fs, store):
    with pytest.raises(cfs.StoreInUse):
        cfs.open(store, write=True)
    fs.close()
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    with cfs.open(store) as reader:
        assert reader.open("soft").read() == "content"
        for mode in ("w", "a", "r+"):
            with pytest.raises(OSError, match="Read-only"):
                reader.open("soft", mode)
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == before
    with pytest.raises(cfs.CfsError, match="no store"):
        cfs.open(store / "none")


def test_a_reader_keeps_up_with_a_writer(fs, store):
    with cfs.open(store) as reader, reader.open("soft", "rb") as file:
        assert file.read() == b"content"
        with fs.open("soft", "ab") as growing:
            growing.write(b" and more")
        fs.mkdir("new")
        fs.sync()
        assert file.read() == b" and more"
        assert reader.listdir("new") == []


def test_damage_raises_only_for_the_bytes_that_it_cost(store):
    with open_volume(store) as volume:
        ino = put(volume, "file", noise(4096))
        inode = volume.store.catalog.inode(ino)
        volume.store.catalog.put(inode._replace(size=9000, mode=inode.mode | INCOMPLETE))
    with cfs.open(store) as fs, fs.open("file", "rb") as file:
        assert file.read(4096) == noise(4096)
        with pytest.raises(cfs.Damaged):
            file.read(1)
