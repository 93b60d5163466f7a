"""What the store promises of bases, whatever a recompressor asks and whatever is damaged."""

import pytest

from cfs import codecs
from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.errors import Damaged
from cfs.store.index.schema import MANY_DEPENDANTS
from cfs.store.model import PURGE, ROOT
from cfs.store.store import Mode, Store, create

from ..support import edited, get, noise, put
from .stores import BLOCK, block_ref, destroy, open_volume, pack_path, ref_of, tree_at, unreadable

ORIGINAL = noise(BLOCK - 100)


def depend(store, name, *bases):
    """Code a file's block against those of others, and say whether the store took that."""
    ref, keys = ref_of(store, name, 0), tuple(ref_of(store, base, 0).key for base in bases)
    record, data = store.read_record(ref.key)
    lzh = codecs.get("lzh")
    payload = lzh.encode_against(data, store.read_bases(keys), 2 * BLOCK)
    return store.replace_block(ref, record._replace(codec=lzh.id, payload=payload, bases=keys))


@pytest.fixture
def family(tmp_path):
    """Call it with a count. It gives a store with `base`, so many dependants, and `other`."""

    def make(count):
        create(tmp_path / "store", BLOCK)
        with open_volume(tmp_path / "store") as volume:
            put(volume, "base", ORIGINAL)
            put(volume, "other", noise(BLOCK, 1))
        with open_volume(tmp_path / "store") as volume:
            for n in range(count):
                put(volume, f"v{n}", edited(ORIGINAL, n))
            volume.store.commit()
            volume.store._parts.log.roll()
            assert all(depend(volume.store, f"v{n}", "base") for n in range(count))
            volume.store.compact(PURGE._replace(tiny_packs=99))
        return tmp_path / "store"

    return make


def test_base_is_sealed_before_a_record_names_it(tmp_path):
    create(tmp_path / "store", BLOCK)
    with open_volume(tmp_path / "store") as volume:
        put(volume, "base", ORIGINAL)
        put(volume, "v", edited(ORIGINAL, 0))
        volume.store.commit()
        assert depend(volume.store, "v", "base")
        assert volume.store._parts.index.layout.pack(ref_of(volume.store, "base", 0).pack).sealed


@pytest.mark.parametrize("committed", [False, True])
def test_chain_is_refused_from_either_end(family, committed):
    with open_volume(family(0)) as volume:
        put(volume, "v", edited(ORIGINAL, 0))
        volume.store.commit()
        assert depend(volume.store, "v", "base")
        if committed:
            volume.store.commit()
        assert not depend(volume.store, "base", "other")
        assert not depend(volume.store, "other", "v")
        assert not depend(volume.store, "other", "other")


def test_packs_alone_keep_an_orphan_alive(family):
    store = family(3)
    with open_volume(store) as volume:
        volume.names.unlink(ROOT, b"base")
    expected = tree_at(store)
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        volume.store.compact(PURGE)
    assert tree_at(store) == expected
    assert not unreadable(expected)
    assert not check(store).problems


def test_dead_record_whose_base_is_gone_is_not_shared_again(family):
    store = family(1)
    with open_volume(store) as volume:
        pack = ref_of(volume.store, "base", 0).pack
        volume.names.unlink(ROOT, b"base")
        volume.names.unlink(ROOT, b"v0")
        volume.store.commit()
        volume.store._parts.upkeep._compactor.compact([pack])
        put(volume, "again", edited(ORIGINAL, 0))
    with open_volume(store) as volume:
        assert get(volume, "again") == edited(ORIGINAL, 0)


@pytest.mark.parametrize("quick", [False, True])
def test_damaged_base_costs_its_dependants_alone_and_fsck_names_them(family, quick):
    store = family(3)
    destroy(store, block_ref(store, "base", 0))
    assert unreadable(tree_at(store)) == {(name, 0) for name in ("base", "v0", "v1", "v2")}
    assert [file.paths for file in check(store, quick).damaged] == [[b"base"], [b"v0"], [b"v1"], [b"v2"]]
    repair(store, check(store), zero_lost=True)
    assert not check(store).problems


@pytest.mark.parametrize("name", ["base", "v0"])
def test_writing_the_bytes_again_heals_what_a_damaged_base_cost(family, name):
    store = family(1)
    destroy(store, block_ref(store, "base", 0))
    with open_volume(store) as volume:
        with pytest.raises(Damaged):
            get(volume, "v0")
        put(volume, "again", ORIGINAL if name == "base" else edited(ORIGINAL, 0))
        volume.store.commit()
        assert get(volume, "v0") == edited(ORIGINAL, 0)


def spare_packs(store):
    with Store(store, Mode.READ) as opened:
        return [note.pack for note in opened._parts.index.layout.spares()]


@pytest.mark.parametrize("keeps_index", [False, True])
def test_crowded_base_survives_the_loss_of_its_pack(family, keeps_index):
    store = family(MANY_DEPENDANTS)
    pack_path(store, block_ref(store, "base", 0).pack).unlink()
    if not keeps_index:
        (store / "index.db").unlink()
    assert unreadable(tree_at(store)) == {("other", 0)}
    assert [file.paths for file in check(store).damaged] == [[b"other"]]
    repair(store, check(store), zero_lost=True)
    assert not check(store).problems
    assert tree_at(store)[b"v0"].blocks == [edited(ORIGINAL, 0)]
    assert len({*spare_packs(store), block_ref(store, "base", 0).pack}) == 2


def test_compaction_never_joins_a_base_and_its_spare(family):
    store = family(MANY_DEPENDANTS)
    for _ in range(2):
        with open_volume(store) as volume:
            volume.store._parts.upkeep._compactor.compact(volume.store._parts.disk.numbers())
        (spare,) = spare_packs(store)
        assert spare != block_ref(store, "base", 0).pack
    assert not check(store).problems


def test_spare_goes_once_the_dependants_are_few(family):
    store = family(MANY_DEPENDANTS)
    with open_volume(store) as volume:
        for n in range(2, MANY_DEPENDANTS):
            volume.names.unlink(ROOT, b"v%d" % n)
    assert not spare_packs(store)


def test_base_that_falls_back_on_an_old_record_with_a_base_is_read_and_then_mended(family):
    store = family(2)
    with open_volume(store) as volume:
        opened = volume.store
        opened._parts.blocks.restore(ref_of(opened, "v0", 0).key, edited(ORIGINAL, 0))
        opened.commit()
        plain = ref_of(opened, "v0", 0).pack
        opened._parts.log.roll()
        assert depend(opened, "v1", "v0")
        opened.sync()
        opened.commit()
        opened.abandon()
    expected = tree_at(store)
    pack_path(store, plain).unlink()
    (store / "index.db").unlink()
    assert tree_at(store) == expected
    repair(store, check(store))
    assert not block_ref(store, "v0", 0).bases
    assert tree_at(store) == expected
