"""Real programs, each of which has broken another filesystem."""

import contextlib
import sqlite3

import pytest

from ..support import PROJECT, text
from .programs import need, sh


@pytest.mark.parametrize(
    "job",
    [
        "--rw=write --bs=1m",
        "--rw=randwrite --bsrange=512-200k --bs_unaligned --fsync=32",
        "--rw=randrw --bs=16k --direct=1",
        "--rw=randwrite --bs=4k --ioengine=mmap",
    ],
)
def test_fio_verifies_what_it_wrote(here, job):
    need("fio")
    common = (
        "--name=job --size=4m --numjobs=2 --verify=crc32c --verify_fatal=1 --buffer_compress_percentage=50"
    )
    assert sh(f"fio {common} {job}", here).count("err= 0") == 2


@pytest.mark.parametrize("settle", ["true", "sync f"])
def test_sparse_tar_of_a_highly_compressible_file_extracts_the_same_bytes(here, tmp_path, settle):
    (here / "f").write_bytes(data := b"a" * 3_000_000)
    sh(f"{settle}; tar -cS f | tar -x -C {tmp_path}", here)
    assert (tmp_path / "f").read_bytes() == data


def test_cp_p_keeps_an_mtime_after_the_flush_and_a_remount(each_driver, tmp_path):
    (tmp_path / "f").write_bytes(text(300_000))
    point = each_driver.mount()
    sh("touch -d @1490219287.999999912 f; cp -p f mnt", tmp_path)
    show = "stat -c %.9Y f"
    assert sh(f"{show}; sync f; {show}", point).split() == ["1490219287.999999912"] * 2
    assert sh(show, each_driver.remount()) == "1490219287.999999912\n"


def test_sqlite_in_wal_mode_stays_whole_with_two_writers(here):
    need("sqlite3")
    with contextlib.closing(sqlite3.connect(here / "db")) as database:
        assert database.execute("pragma journal_mode=wal").fetchone() == ("wal",)
        database.executescript("create table t(a); create index i on t(a)")
        insert = "insert into t select hex(randomblob(200)) from generate_series(1, 100);"
        writer = f"sqlite3 -cmd '.timeout 60000' db '{insert * 10}'"
        sh(f"{writer} & {writer}; wait $!", here)
        assert database.execute("select count(*) from t").fetchone() == (2000,)
    assert sh("sqlite3 db 'vacuum; pragma integrity_check'", here) == "ok\n"


def test_git_commits_collects_clones_and_checks(here):
    need("git")
    script = f"""
        export GIT_CONFIG_GLOBAL=/dev/null
        git init -q a; cd a; cp {PROJECT}/cfs/volume/*.py .
        git add .; git -c user.name=n -c user.email=n@example.org commit -qm one
        git gc -q; git fsck --strict; cd ..
        git clone -q --no-local a b; git clone -q a c
        for clone in b c; do git -C $clone fsck --strict; git -C $clone status -s; diff -r -x .git a $clone; done
    """
    assert sh(script, here) == ""


def test_rsync_finds_nothing_to_do_after_a_copy_and_a_remount(each_driver, tmp_path):
    need("rsync", "setfattr")
    each_driver.mount()
    sh(
        "mkdir -p t/d; cd t; seq 99999 >f; ln f d/g; ln -s f l; mkfifo p; setfattr -n user.a -v 1 f d",
        tmp_path,
    )
    sh("rsync -aHAXS --modify-window=-1 t mnt", tmp_path)
    numbers = sh("find mnt -printf '%p %i\n' | sort", tmp_path)
    each_driver.remount()
    assert sh("rsync -aHAXS --checksum --itemize-changes --modify-window=-1 t mnt", tmp_path) == ""
    assert sh("find mnt -printf '%p %i\n' | sort", tmp_path) == numbers


def test_df_and_findmnt_show_the_store_and_its_type(shared, here):
    expected = [str(shared.store), "fuse.cfs", str(shared.point)]
    assert sh("findmnt -n -o SOURCE,FSTYPE,TARGET -T .", here).split() == expected
    *names, size, used, free = sh(
        "df --output=source,fstype,target,size,used,avail . | tail -1", here
    ).split()
    assert names == expected
    assert int(size) == int(used) + int(free) > int(used) > 0
