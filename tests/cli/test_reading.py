"""`ls`, `cat` and `compact`."""

import os
import subprocess

import pytest

import cfs as api
from cfs.cli import main

from ..support import CFS, cfs, cfs_json, environment, noise
from ..transfer.trees import plant

ODD = os.fsdecode(b"caf\xc3\xa9 \xff")


@pytest.fixture
def filled(store, tmp_path):
    source = plant(
        tmp_path / "source", {"b": b"bee\n", "d/e": noise(300_000), ODD: b"odd", "two\nlines": b""}
    )
    (source / "link").symlink_to("d")
    assert main(["import", str(source), str(store)]) == 0
    return store


def test_ls_prints_a_name_a_line(filled, capsysbinary):
    def ls(*arguments):
        capsysbinary.readouterr()
        assert main(["ls", *map(str, arguments)]) == 0
        return capsysbinary.readouterr().out

    assert ls(filled) == b"b\ncaf\xc3\xa9 \xff\nd\nlink\ntwo\\x0alines\n"
    assert ls(filled, "d") == ls(filled / "d") == ls(filled, "/link") == b"e\n"
    assert ls(filled, "d/e") == b"d/e\n"
    assert b" 300000 " in ls(filled, "-l", "d") and b"link -> d\n" in ls("-l", filled)
    assert cfs_json("ls", filled, "d")[0].items() >= {"name": "e", "type": "file", "size": 300_000}.items()
    assert "nothing: No such file" in cfs("ls", filled, "nothing", status=1).stderr


def test_cat_goes_on_past_a_file_that_it_cannot_read(filled, capsysbinary):
    capsysbinary.readouterr()
    assert main(["cat", str(filled), "b", "nothing", "d", "link/e", ODD]) == 1
    out, errors = capsysbinary.readouterr()
    assert out == b"bee\n" + noise(300_000) + b"odd"
    assert errors == b"cfs: nothing: No such file or directory\ncfs: d: Is a directory\n"


@pytest.mark.parametrize("command", [["du", "-d1"], ["ls", "-l"], ["ls"]])
def test_any_name_can_be_shown_in_an_ascii_locale(filled, command):
    ascii_only = environment() | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert b"caf" in subprocess.check_output([*CFS, *command, filled], env=ascii_only, timeout=60)


def test_compact_gives_back_the_room_of_a_deleted_file(store):
    with api.open(store, write=True) as volume:
        for name, size in (("kept", 900_000), ("gone", 200_000)):
            with volume.open(name, "wb") as file:
                file.write(noise(size, size))
    with api.open(store, write=True) as volume:
        volume.remove("gone")
    report = cfs_json("compact", store)
    assert report["stored_bytes"] < report["stored_bytes_before"] - 150_000
    with api.open(store) as volume, volume.open("kept", "rb") as file:
        assert file.read() == noise(900_000, 900_000)
