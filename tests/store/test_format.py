"""What format 2 adds: packs of two roles, their tables, the manifest, feature flags, and the upgrade."""

import dataclasses
import random
import shutil
import struct

import pytest

from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.errors import CfsError
from cfs.store.backend.folder import Folder
from cfs.store.format import manifest, tables
from cfs.store.format.records import PACK_HEADER_SIZE, Framing, Record
from cfs.store.model import PURGE, ROOT, BlockRef, Kind, Role
from cfs.store.store import Mode, Store, create

from ..example_stores.test_example_stores import expected as example_tree
from ..example_stores.test_example_stores import walk
from ..support import PROJECT, cfs, cfs_json, get, noise, put
from ..support import open_volume as open_plainly
from .stores import BLOCK, block_ref, contents, fill, kinds, open_volume, pack_path, packs, tree_at


def manifest_of(store):
    return manifest.decode((store / "packs/manifest").read_bytes())


def test_table_says_what_a_scan_finds_and_notes_lie_apart_from_data(store):
    fill(store)
    with Store(store, Mode.READ) as opened:
        for pack in opened._parts.index.layout.packs():
            listing, survey = (
                opened._parts.opened.packs.listing(pack.number),
                opened._parts.opened.packs.survey(pack.number),
            )
            assert sorted(listing.places, key=lambda place: place.offset) == survey.places()
            assert listing.state == survey.state() == pack._replace(live=0, notes=0)
            blocks = [place for place in listing.places if isinstance(place, BlockRef)]
            assert (
                blocks == listing.places
                if pack.role == Role.DATA
                else all(ref.size < BLOCK for ref in blocks)
            )


def test_index_is_rebuilt_without_reading_data(tmp_path):
    create(tmp_path / "store")
    with open_plainly(tmp_path / "store") as volume:
        put(volume, "large", noise(20 << 20))
    lengths = []

    class Counting(Folder):
        def read(self, number, offset, length):
            lengths.append(length)
            return super().read(number, offset, length)

    with open_plainly(tmp_path / "store", rebuild=True, make_backend=Counting) as volume:
        assert sum(lengths) < (20 << 20) / 200
        assert get(volume, "large") == noise(20 << 20)


def test_manifest_names_every_pack_and_a_plain_copy_of_them_restores(store, tmp_path):
    expected = fill(store)
    assert [pack_path(store, number) for number in manifest_of(store).packs] == packs(store)
    shutil.copytree(store / "packs", tmp_path / "copy/packs")
    assert tree_at(tmp_path / "copy") == expected


def test_missing_pack_is_noticed_with_no_index_and_after_a_mount(store):
    fill(store)
    newest = packs(store)[-1]  # it holds only second copies
    newest.unlink()
    (store / "index.db").unlink()
    open_volume(store).close()
    assert [(problem.kind.value, problem.pack) for problem in check(store).problems] == [
        ("pack-missing", int(newest.stem))
    ]
    repair(store, check(store))
    assert not kinds(store)


def test_loss_of_the_newest_commits_is_noticed(store):
    fill(store)
    before = packs(store)
    with open_volume(store) as volume:
        volume.names.unlink(ROOT, b"link")
    for pack in set(packs(store)) - set(before):
        pack.unlink()
    (store / "index.db").unlink()
    assert any("commits are lost" in problem.message for problem in check(store).problems)


@pytest.mark.parametrize("harm", [b"", b"spoilt" * 20, None])
def test_store_opens_whole_without_its_manifest_and_repair_writes_one(store, harm):
    expected = fill(store)
    path = store / "packs/manifest"
    path.unlink() if harm is None else path.write_bytes(harm)
    assert kinds(store) == {"metadata"}
    (store / "index.db").unlink()
    assert tree_at(store) == expected
    repair(store, check(store))
    assert not kinds(store) and manifest_of(store).packs


@pytest.mark.parametrize("mode", [Mode.READ, Mode.WRITE])
def test_unknown_feature_that_matters_is_refused_by_name(store, mode):
    listed = dataclasses.replace(manifest_of(store), features=(manifest.Feature(0, 1, b"encryption"),))
    (store / "packs/manifest").write_bytes(manifest.encode(listed))
    before = contents(store)
    with pytest.raises(CfsError, match=r"uses encryption, which this cfs lacks; install a newer cfs"):
        Store(store, mode)
    assert contents(store) == before


@pytest.mark.parametrize("required", [True, False])
def test_packs_flag_is_refused_only_if_it_is_required(store, required):
    frames = Framing(manifest_of(store).identity, 9)
    flags = Record(Kind.FLAGS, struct.pack("<III4x", Role.DATA, required << 5, 1 << 7), b"")
    pack_path(store, 9).write_bytes(frames.header + frames.frame(flags, PACK_HEADER_SIZE))
    if required:
        with pytest.raises(CfsError, match=r"00000009\.pack uses feature 5"):
            Store(store)
    else:
        Store(store).close()
        assert not kinds(store)


def test_first_writer_upgrades_format_1_says_so_and_rewrites_nothing(tmp_path):
    store = shutil.copytree(PROJECT / "tests/example_stores/v1/store", tmp_path / "store")
    before = contents(store)
    assert cfs_json("stats", store)["format_version"] == 1
    assert not kinds(store) and contents(store) == before
    assert "now has format 2" in cfs("snapshot", "create", store).stderr
    assert cfs_json("stats", store)["format_version"] == 2
    assert all(contents(store)[path] == found for path, found in before.items() if path.suffix == ".pack")
    assert not cfs("snapshot", "create", store).stderr
    with open_volume(store) as volume:
        volume.store.compact(PURGE)
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        assert walk(volume) == example_tree(1)


def test_later_record_of_a_block_never_lies_in_an_earlier_pack(store):
    with open_volume(store) as volume:
        put(volume, "opens a data pack", noise(2 * BLOCK))
        volume.store.commit()
        volume.store._parts.log.roll(Role.METADATA)
        ino = put(volume, "beside the journal", b"small")
        volume.fsync()
        volume.store.commit()
        (block,) = volume.store.tree().file_blocks(ino)
        assert block.ref.pack > volume.store._parts.log.current(Role.DATA)
        assert volume.store.replace_block(block.ref, volume.store.read_record(block.ref.key)[0])
    moved = block_ref(store, "beside the journal", 0)
    (store / "index.db").unlink()
    assert block.ref.pack < moved.pack == block_ref(store, "beside the journal", 0).pack


def test_packed_table_gives_and_takes_single_rows():
    rng, rows = random.Random(0), {}
    packed = tables.pack("nns", [])
    for _ in range(60):
        keys = [rng.choice([*rows, rng.getrandbits(64) - 2**63, -(2**63), 0]) for _ in range(3)]
        new = {key: (key, rng.randrange(300), rng.randbytes(rng.randrange(4))) for key in keys}
        assert [tables.find("nns", packed, key, tuple) for key in keys] == [rows.get(key) for key in keys]
        packed, rows = tables.merge("nns", packed, list(new.values())), rows | new
        assert packed == tables.pack("nns", sorted(rows.values()))
        assert tables.count(packed) == len(rows)
