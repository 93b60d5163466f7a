import pytest

from cfs import codecs, config
from cfs.store.blocks.blocks import Blocks
from cfs.store.model import HOLE, PURGE, RECORD_HEADER_SIZE, ROOT, Role
from cfs.store.store import Store

from ..support import get, noise, put, text
from .stores import BLOCK, block_ref, destroy, kinds, open_volume, pack_path, packs, ref_of, tree_at


def stored_blocks(volume):
    volume.store.commit()
    return sum(tally.blocks for tally in volume.store.tallies())


def test_equal_blocks_are_stored_once_and_outlive_one_of_their_files(store):
    data = noise(BLOCK) * 3
    with open_volume(store) as volume:
        put(volume, "a", data)
        put(volume, "b", data)
        assert stored_blocks(volume) == 1
        volume.names.unlink(ROOT, b"a")
        volume.store.compact(PURGE)
    with open_volume(store) as volume:
        assert get(volume, "b") == data


def test_zeros_are_holes(store):
    data = bytes(5 * BLOCK) + b"x" + bytes(2 * BLOCK)
    with open_volume(store) as volume:
        put(volume, "a", data)
        assert stored_blocks(volume) == 1
        assert get(volume, "a") == data


def test_block_that_does_not_shrink_is_stored_raw(store):
    with open_volume(store) as volume:
        put(volume, "a", noise(BLOCK) + text(100) * 30)
        volume.store.commit()
        assert [ref_of(volume.store, "a", n).codec for n in (0, 1)] == [codecs.RAW, codecs.get("lzss").id]


def test_blocks_whose_keys_collide_stay_apart(store, monkeypatch):
    digest = Blocks.digest
    monkeypatch.setattr(Blocks, "digest", lambda self, data: b"same key" + digest(self, data)[8:])
    files = {b"%d" % n: noise(100, n) for n in range(4)}
    with open_volume(store) as volume:
        for name, data in files.items():
            put(volume, name, data)
    (store / "index.db").unlink()
    assert {name: entry.blocks[0] for name, entry in tree_at(store).items()} == files


def test_pack_stored_in_its_own_volume_is_not_taken_for_records(store):
    with open_volume(store) as volume:
        put(volume, "deleted", noise(20_000))
        volume.store.commit()
        volume.names.unlink(ROOT, b"deleted")
        volume.store.commit()
        put(volume, "pack", pack_path(store, volume.store._parts.log.current(Role.DATA)).read_bytes())
        put(volume, "first", packs(store)[0].read_bytes())
    expected = tree_at(store)
    assert expected.keys() == {b"pack", b"first"}
    (store / "index.db").unlink()
    assert tree_at(store) == expected


@pytest.mark.parametrize("name", ["a", "another"])
def test_new_block_is_never_shared_with_a_damaged_record(store, name):
    data = noise(3 * BLOCK)
    with open_volume(store) as volume:
        put(volume, "a", data)
    destroy(store, block_ref(store, "a", 1))
    with open_volume(store) as volume:
        put(volume, name, data)
    with open_volume(store) as volume:
        assert get(volume, name) == get(volume, "a") == data
    assert "data" not in kinds(store)


def test_batch_may_repeat_blocks_and_outgrow_a_write_and_a_pack(store):
    contents = [noise(100, seed % 1500) for seed in range(2000)] + [bytes(100)]
    with Store(store, config=config.parse("store: {pack_size: 64K}", "small"), threads=False) as opened:
        keys = opened._parts.blocks.put_all([(content, False) for content in contents])
        assert keys[-1] == HOLE
        assert [opened._parts.blocks.get(key) for key in keys[:-1]] == contents[:-1]
        packs = opened._parts.log._placements.packs.values()
        assert sum(pack.size - pack.overhead for pack in packs) == 1500 * (RECORD_HEADER_SIZE + 100)
        assert max(pack.size for pack in packs) < (64 << 10) + RECORD_HEADER_SIZE + 100
