"""`cfs fsck` as a user or a script sees it."""

from ..store.stores import BLOCK, block_ref, contents, destroy, open_volume, overwrite, packs, tree_at
from ..support import cfs, cfs_json, noise, put


def test_clean_store_gives_0_and_is_left_alone_even_by_repair(filled):
    before = contents(filled)
    report = cfs_json("fsck", filled, "--repair")
    assert report.pop("checked").keys() == {"packs", "records", "blocks"}
    empty = {key: [] for key in ("problems", "mended", "notices", "damaged_files", "zeroed_files")}
    assert report == {"state": "clean", "exit_code": 0, **empty}
    assert contents(filled) == before


def test_mendable_damage_gives_4_then_1_then_0(filled):
    overwrite(packs(filled)[1], 5000, b"damage")
    before = contents(filled)
    assert "cfs fsck --repair" in cfs("fsck", filled, "--quick", status=4).stdout
    assert contents(filled) == before
    report = cfs_json("fsck", filled, "--repair", status=1)
    assert [(problem["kind"], problem["pack"]) for problem in report["mended"]] == [("pack-mendable", 2)]
    assert cfs("fsck", filled).stdout.startswith("clean")


def test_lost_ranges_are_named_safely_and_zeroed_only_on_request(store):
    name, shown = b"\x1b[2J\n\xff\\", r"\x1b[2J\x0a\xff\\"
    data = noise(2 * BLOCK + 100)
    with open_volume(store) as volume:
        volume.names.link(put(volume, "a", data), 1, name)
    destroy(store, block_ref(store, "a", 2))
    output = cfs("fsck", store, "--repair", status=4).stdout
    assert f"  {shown}: bytes 8192-8291\n  a: bytes 8192-8291\n" in output and "\x1b" not in output
    assert tree_at(store)[b"a"].blocks[2] is None
    report = cfs_json("fsck", store, "--repair", "--zero-lost", status=1)
    assert report["zeroed_files"][0] == {"path": shown, "inode": 2, "ranges": [[8192, 8292]]}
    assert b"".join(tree_at(store)[b"a"].blocks) == data[: 2 * BLOCK] + bytes(100)


def test_what_cannot_be_checked_gives_8_and_wrong_usage_16(store, tmp_path):
    assert "no store" in cfs("fsck", tmp_path / "absent", status=8).stderr
    assert "needs --repair" in cfs("fsck", store, "--zero-lost", status=16).stderr
    for path in (*packs(store), store / "index.db"):
        path.write_bytes(noise(5000))
    assert "restore it from a backup" in cfs("fsck", store, "--repair", status=8).stderr
