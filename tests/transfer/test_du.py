import os

import pytest

from cfs.cli import main
from cfs.store.model import RECORD_HEADER_SIZE, ROOT

from ..support import noise, open_volume, put, text

BLOCK = 4096
RAW = BLOCK + RECORD_HEADER_SIZE


@pytest.fixture
def filled(store):
    with open_volume(store) as volume:
        volume.names.link(put(volume, "a/one", noise(2 * BLOCK)), ROOT, b"link")
        put(volume, "a/copy", noise(2 * BLOCK))
        put(volume, "b/mixed", noise(BLOCK) + bytes(2 * BLOCK) + text(BLOCK) + bytes(10))
    return store


def test_links_and_shared_blocks_count_once_in_each_line(run, filled):
    report = run("du", filled, "--depth", "1")
    rows = {os.path.relpath(row["path"], filled): row for row in report["paths"]}
    assert [(name, row["files"], row["logical_bytes"]) for name, row in rows.items()] == [
        ("a", 2, 4 * BLOCK),
        ("b", 1, 4 * BLOCK + 10),
        ("link", 1, 2 * BLOCK),
        (".", 3, 8 * BLOCK + 10),
    ]
    assert (rows["a"]["stored_bytes"], rows["link"]["stored_bytes"]) == (2 * RAW, 2 * RAW)
    assert report["total"]["codecs"] == run("stats", filled)["codecs"]
    assert run("du", filled / "a", filled / "link", filled / "b")["total"] == report["total"]


def test_a_map_covers_its_file(run, filled, capsys):
    (row,) = run("du", filled / "b/mixed", "--map")["paths"]
    assert [(span["offset"], span["logical_bytes"], span["codec"]) for span in row["map"]] == [
        (0, BLOCK, "raw"),
        (BLOCK, 2 * BLOCK, "hole"),
        (3 * BLOCK, BLOCK, "lzss"),
        (4 * BLOCK, 10, "hole"),
    ]
    assert sum(span["stored_bytes"] for span in row["map"]) == row["stored_bytes"]
    assert main(["du", str(filled / "b/mixed"), "--map"]) == 0
    assert capsys.readouterr().out.endswith("  r..s.\n")


def test_the_map_of_a_huge_file_fits_a_screen_and_shows_its_data(store, capsys):
    with open_volume(store) as volume:
        volume.data.write(put(volume, "disk", b""), 1 << 50, noise(BLOCK))
    assert main(["du", str(store / "disk"), "--map"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 20
    assert lines[-1].endswith(" r")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["store/none"], "no such file"),
        (["."], "cfs estimate"),
        (["none"], "No such"),
        (["store", "--map"], "regular"),
    ],
)
def test_a_bad_path_is_named_and_the_others_are_shown(filled, capsys, monkeypatch, arguments, words):
    monkeypatch.chdir(filled.parent)
    assert main(["du", "store/link", *arguments]) == 1
    out, error = capsys.readouterr()
    assert words in error
    assert "store/link" in out
