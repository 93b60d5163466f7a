import pytest

from cfs import codecs
from cfs.config import Config, StoreConfig
from cfs.store.blocks import notes
from cfs.store.model import PURGE, ROOT, Kind, Role
from cfs.store.store import Mode, Store
from cfs.volume import Volume

from ..support import get, noise, put, wait_until
from .stores import BLOCK, block_ref, contents, destroy, fill, kinds, open_volume, pack_path, packs, tree_at


def test_compaction_gives_space_back_and_keeps_what_lives(store):
    with open_volume(store) as volume:
        for n in range(40):
            put(volume, str(n), noise(10_000, n))
        volume.fsync()
        for n in range(40):
            if n % 4:
                volume.names.unlink(ROOT, b"%d" % n)
        volume.store.compact()
    assert sum(pack.stat().st_size for pack in packs(store)) < 150_000
    assert not kinds(store)
    (store / "index.db").unlink()
    with open_volume(store) as volume:
        assert all(get(volume, str(n)) == noise(10_000, n) for n in range(0, 40, 4))


def test_purge_leaves_no_trace_of_a_deleted_file(store):
    secret = noise(200)
    with open_volume(store) as volume:
        put(volume, "secret", secret)
        volume.fsync()
        volume.names.unlink(ROOT, b"secret")
        volume.store.compact(PURGE)
    assert not any(secret in pack.read_bytes() for pack in packs(store))


def test_compaction_leaves_a_damaged_pack_alone(store):
    fill(store)
    ref = block_ref(store, "noise/2", 5)
    destroy(store, ref)
    before = pack_path(store, ref.pack).read_bytes()
    with open_volume(store) as volume:
        volume.store.compact(PURGE)
    assert pack_path(store, ref.pack).read_bytes() == before


def test_sealed_packs_never_change(store):
    fill(store)
    before = {path: found for path, found in contents(store).items() if path.suffix == ".pack"}
    with open_volume(store) as volume:
        put(volume, "more", noise(30 * BLOCK, 99))
    assert before.items() < contents(store / "packs").items()


def test_checkpoint_replaces_the_journal(store):
    expected = fill(store)
    with open_volume(store) as volume:
        volume.store._parts.upkeep.checkpoint()
        assert not volume.store._parts.index.layout.notes(Kind.JOURNAL)
        volume.store.compact(PURGE)
    (store / "index.db").unlink()
    assert tree_at(store) == expected


def test_checkpoint_comes_unasked_once_the_journal_is_long(store):
    with open_volume(store) as volume:
        ino = put(volume, "a", b"")
        for n in range(6):
            volume.store.maintain()
            assert not volume.store._parts.index.layout.notes(Kind.CHECKPOINT)
            volume.attributes.set_xattr(ino, b"user.a", noise(48_000, n))
            volume.store.commit()
        volume.store.maintain()
        assert volume.store._parts.index.layout.notes(Kind.CHECKPOINT)


def test_closed_store_has_each_note_in_two_packs(store):
    fill(store)
    with Store(store, Mode.READ) as opened:
        assert {len(copies) for copies in notes.group(opened._parts.index.layout.notes())} == {2}


def test_change_is_committed_with_no_fsync(store):
    config = Config(store=StoreConfig(commit_interval=0.05))
    with Volume(Store(store, config=config)) as volume:
        put(volume, "unsynced", b"data")
        assert wait_until(lambda: volume.store.tree().child(ROOT, b"unsynced"), "the timer commits")


@pytest.mark.parametrize(("files", "blocks", "codec"), [(50, 1, "ppm"), (1, 50, "lzss")])
def test_checkpoint_spends_no_model_on_block_keys(store, files, blocks, codec):
    with open_volume(store) as volume:
        for n in range(files):
            put(volume, str(n), noise(blocks * BLOCK, n))
        volume.store._parts.upkeep.checkpoint()
        note = volume.store._parts.index.layout.notes(Kind.CHECKPOINT)[-1]
        assert codecs.name_of(notes.read(volume.store._parts.opened.packs, [note]).codec) == codec
    expected = tree_at(store)
    (store / "index.db").unlink()
    assert tree_at(store) == expected


def test_blocks_written_during_a_commit_are_not_taken_for_dead(store, monkeypatch):
    data = noise(600_000)
    with Volume(Store(store, threads=False)) as volume:
        log = volume.store._parts.log
        cut = log.append_entry

        def write_then_cut(entry):
            monkeypatch.undo()
            put(volume, "late", data)
            volume.store._parts.ingest.dispatch()
            cut(entry)

        put(volume, "early", noise(200_000, 1))
        monkeypatch.setattr(log, "append_entry", write_then_cut)
        volume.fsync()
        current = log.current(Role.DATA)
        volume.store.maintain()
        assert log.current(Role.DATA) == current
        assert get(volume, "late") == data
        volume.names.unlink(ROOT, b"late")
        volume.fsync()
        volume.store.maintain()
        assert not pack_path(store, current).exists()
