"""Damage to packs: what parity mends, and what the rest costs."""

import errno
import os
import shutil
from contextlib import nullcontext

import pytest

from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.recompress import link, passes
from cfs.recompress.policy import Orders
from cfs.recompress.worker import Worker
from cfs.store.backend.folder import Folder
from cfs.store.model import PURGE, Kind
from tools.faulting.workload import read_tree

from ..store.stores import (
    BLOCK,
    FILES,
    assert_right_or_unreadable,
    block_ref,
    copy_of,
    destroy,
    destroy_notes,
    kinds,
    open_volume,
    overwrite,
    pack_path,
    packs,
    ref_of,
    tree_at,
    unreadable,
)
from ..support import get, put


def mend(store, **options):
    return repair(store, check(store), **options)


def listed(report):
    return {
        (path.decode(), offset // BLOCK)
        for file in report.damaged
        for path in file.paths
        for start, end in file.ranges
        for offset in range(start, end, BLOCK)
    }


@pytest.mark.parametrize("place", [0, 1, -1])
def test_any_zeroed_sector_is_read_around_reported_and_mended(filled, expected, place):
    pack = packs(filled)[place]
    sound = pack.read_bytes()
    for offset in range(0, len(sound), BLOCK):
        overwrite(pack, offset, bytes(len(sound[offset : offset + BLOCK])))
        if pack.read_bytes() != sound:
            assert tree_at(filled) == expected
            report = check(filled)
            assert [problem.kind.value for problem in report.problems] == ["pack-mendable"]
            repair(filled, report)
            assert pack.read_bytes() == sound


def test_zeroed_first_sectors_are_mended_with_no_index(filled, expected):
    sound = [pack.read_bytes() for pack in packs(filled)]
    for pack in packs(filled):
        overwrite(pack, 0, bytes(BLOCK))
    (filled / "index.db").unlink()
    assert tree_at(filled) == expected
    assert kinds(filled) == {"index", "pack-mendable"}
    mend(filled)
    assert [pack.read_bytes() for pack in packs(filled)] == sound


def test_read_from_parity_is_logged_and_changes_nothing(filled, caplog):
    ref = block_ref(filled, "noise/0", 3)
    overwrite(pack_path(filled, ref.pack), ref.offset + 40, b"damage")
    with open_volume(filled) as volume:
        assert get(volume, "noise/0") == FILES["noise/0"]
    assert "read from parity" in caplog.text
    assert kinds(filled) == {"pack-mendable"}


def test_sector_that_the_disk_refuses_is_served_from_parity(filled):
    ref = block_ref(filled, "noise/0", 3)

    class BadSector(Folder):
        def read(self, number, offset, length):
            if number == ref.pack and offset <= ref.offset < offset + length:
                raise OSError(errno.EIO, "bad sector")
            return super().read(number, offset, length)

    with open_volume(filled, BadSector) as volume:
        assert get(volume, "noise/0") == FILES["noise/0"]


def test_lost_seal_is_looked_for_once(filled):
    pack = pack_path(filled, block_ref(filled, "noise/0", 0).pack)
    os.truncate(pack, 10_000)
    lengths = []

    class Counting(Folder):
        def read(self, number, offset, length):
            lengths.append(length)
            return super().read(number, offset, length)

    with open_volume(filled, Counting) as volume:
        assert len(unreadable(read_tree(volume))) > 5
    assert lengths.count(10_000) == 1


HARMS = {
    "missing": lambda pack: pack.unlink(),
    "emptied": lambda pack: os.truncate(pack, 0),
    "truncated": lambda pack: os.truncate(pack, 30_000),
    "run of bad sectors": lambda pack: overwrite(pack, 2 * BLOCK, bytes(3 * BLOCK)),
}


@pytest.mark.parametrize("keep_index", [True, False], ids=["index", "no index"])
@pytest.mark.parametrize("harm", HARMS)
def test_damage_past_parity_costs_only_its_blocks_and_a_backup_mends_it(filled, expected, harm, keep_index):
    pack = pack_path(filled, block_ref(filled, "noise/2", 0).pack)
    HARMS[harm](pack)
    remains = pack.read_bytes() if pack.exists() else b""
    if not keep_index:
        (filled / "index.db").unlink()
    tree = tree_at(filled)
    assert_right_or_unreadable(tree, expected)
    assert 0 < len(unreadable(tree)) <= {"truncated": 10, "run of bad sectors": 5}.get(harm, 17)
    assert listed(check(filled)) == unreadable(tree)

    mend(filled)
    assert kinds(filled) == {"data"}
    assert tree_at(filled) == tree
    assert any(path.read_bytes().startswith(remains) for path in filled.glob("*/*.pack"))

    with open_volume(filled) as volume:
        for path in {path for path, _ in unreadable(tree)}:
            put(volume, path, FILES[path])
    assert not kinds(filled)
    assert tree_at(filled) == expected


@pytest.mark.parametrize("with_checkpoint", [False, True])
def test_losing_any_one_pack_and_the_index_keeps_the_whole_tree(filled, expected, with_checkpoint):
    if with_checkpoint:
        with open_volume(filled) as volume:
            volume.store.compact(PURGE)
    for pack in packs(filled):
        store = copy_of(filled)
        (store / "packs" / pack.name).unlink()
        (store / "index.db").unlink()
        assert_right_or_unreadable(tree_at(store), expected)


@pytest.mark.parametrize("between", ["mount", "repair", "rebuild"])
def test_pack_that_is_put_back_is_used_again(filled, expected, original, between):
    pack = pack_path(filled, block_ref(filled, "noise/2", 0).pack)
    pack.unlink()
    if between == "rebuild":
        (filled / "index.db").unlink()
    mend(filled) if between == "repair" else open_volume(filled).close()
    shutil.copy(original[0] / "packs" / pack.name, pack)
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
    assert tree_at(filled) == expected and not kinds(filled)


def test_compaction_takes_up_lost_blocks_from_a_restored_pack(filled, expected, original):
    pack = pack_path(filled, block_ref(filled, "noise/2", 0).pack)
    os.truncate(pack, 30_000)
    (filled / "index.db").unlink()
    open_volume(filled).close()
    shutil.copy(original[0] / "packs" / pack.name, pack)
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
    mend(filled)
    assert tree_at(filled) == expected


def test_older_packs_beside_a_newer_index_are_not_compacted_away(filled, expected, original):
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
    shutil.rmtree(filled / "packs")
    shutil.copytree(original[0] / "packs", filled / "packs")
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
    mend(filled)
    assert tree_at(filled) == expected and not kinds(filled)


def recompress_with_dictionary(store):
    with open_volume(store) as volume:
        hold = link.in_process(volume.store)
        hold.call("add_dictionary", FILES["text/5"])
        passes.recompress(
            hold, Worker(hold, Orders(now=True, codec="lzh")), [], lambda _: nullcontext(lambda _: None)
        )
    assert block_ref(store, "text/0", 0).dictionary


def test_repair_falls_back_on_a_record_from_before_recompression(filled, expected):
    recompress_with_dictionary(filled)
    destroy(filled, block_ref(filled, "text/0", 0))
    assert unreadable(tree_at(filled)) == {("text/0", 0)}
    assert not mend(filled, zero_lost=True).zeroed
    assert tree_at(filled) == expected and not kinds(filled)


def test_lost_dictionary_costs_its_blocks_until_they_are_written_again(filled, expected):
    recompress_with_dictionary(filled)
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
    destroy_notes(filled, Kind.DICTIONARY)
    tree = tree_at(filled)
    assert_right_or_unreadable(tree, expected)
    assert ("text/0", 0) in unreadable(tree) == listed(check(filled, quick=True))
    mend(filled)
    with open_volume(filled) as volume:
        for path, data in FILES.items():
            put(volume, path, data)
    assert tree_at(filled) == expected and not kinds(filled)


def test_only_a_full_check_finds_a_block_that_decodes_wrongly(filled):
    with open_volume(filled) as volume:
        ref = ref_of(volume.store, "noise/0", 0)
        volume.store.replace_block(ref, volume.store.read_record(ref.key)[0]._replace(payload=b"x" * BLOCK))
    assert not check(filled, quick=True).problems
    report = check(filled)
    assert listed(report) == {("noise/0", 0)}
    assert listed(check(filled, quick=True, suspects=report.lost_keys)) == listed(report)
