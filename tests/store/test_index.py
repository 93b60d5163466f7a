"""The index's tables beside a dict, and what happens when its file goes bad under an open store."""

import contextlib
import random
import sqlite3

import pytest

from cfs.store.format.records import Identity
from cfs.store.index import Index, table
from cfs.store.index.schema import pair
from cfs.store.model import ROOT
from cfs.store.store import Mode, Paths, Store

from ..support import get, put
from .stores import FILES, contents, fill, kinds, open_volume, tree_at


@pytest.mark.parametrize("seed", range(3))
def test_table_does_what_a_sorted_dict_does_as_groups_split_and_join(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(table, "_UNWRITTEN_ROWS", 500)
    rng, model = random.Random(seed), {}
    with contextlib.closing(Index.create(tmp_path / "index.db", Identity(bytes(16), 4096))) as index:
        rows = index.history.extents.live

        def change(keys, removing, fail):
            for key in keys:
                rows.remove(key) if removing else rows.put((*key, turn, b""))
            if fail:
                raise KeyboardInterrupt

        for turn in range(40):
            ino, removing, fail = rng.randrange(4), rng.random() < 0.45, rng.random() < 0.1
            keys = [(ino, n) for n in rng.sample(range(900), rng.choice([1, 30, 850]))]
            with contextlib.suppress(KeyboardInterrupt):
                index.write(lambda: change(keys, removing, fail))  # noqa: B023
                for key in keys:
                    model.pop(key, None) if removing else model.update({key: (*key, turn, b"")})
            assert list(rows) == sorted(model.values())
            assert [rows.get(key) for key in keys] == [model.get(key) for key in keys]
            wanted = [row for row in sorted(model.values()) if (ino, 100) <= row[:2] < (ino + 1, 7)]
            assert list(rows.between(pair(ino, 100), pair(ino + 1, 7))) == wanted


def test_random_reads_of_a_table_that_outgrows_its_cache_are_right_and_seldom_unpack_a_group(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(table, "_PEEKS_RECALLED", 4)
    rng = random.Random(0)
    model = {(ino, n): (ino, n, ino + n, b"") for ino in range(1, 9000) for n in range(ino % 3, ino % 5)}
    with contextlib.closing(Index.create(tmp_path / "index.db", Identity(bytes(16), 4096))) as index:
        rows, loads, load = index.history.extents.live, [], table.load
        rows.schema = rows.schema._replace(cached_rows=300)
        index.write(lambda: list(map(rows.put, model.values())))
        keys = [(rng.randrange(9100), rng.randrange(5)) for _ in range(2000)]
        assert [rows.get(key) for key in keys] == [model.get(key) for key in keys]

        monkeypatch.setattr(table, "load", lambda *arguments: loads.append(1) or load(*arguments))
        firsts = [(ino, 0) for ino in rng.sample(range(3, 9000, 15), 500)]
        assert [rows.get(key) for key in firsts] == [model[key] for key in firsts]
        assert len(loads) < 100
        index.write(lambda: rows.remove(firsts[0]))
        assert rows.get(firsts[0]) is None


def spoil(store, sql):
    with contextlib.closing(sqlite3.connect(store / "index.db")) as connection, connection:
        assert connection.execute(sql).rowcount


HARMS = {
    "changed": "UPDATE groups SET data = CAST(substr(data, 1, length(data) - 1) || x'55' AS BLOB) WHERE low > x'02'",
    "missing": "DELETE FROM groups WHERE low > x'02'",
    "misplaced": "UPDATE groups SET data = (SELECT data FROM groups WHERE low = x'04') WHERE low > x'02'",
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("first", ["read", "commit"])
def test_damage_under_an_open_store_is_mended_and_work_goes_on(store, harm, first, caplog):
    fill(store)
    with open_volume(store) as volume:
        put(volume, "journalled", b"one")
        volume.fsync()
        put(volume, "buffered", b"two")
        spoil(store, HARMS[harm])
        if first == "commit":
            volume.store.commit()
        assert {path: get(volume, path) for path in FILES} == FILES
        assert (get(volume, "journalled"), get(volume, "buffered")) == (b"one", b"two")
        volume.names.unlink(ROOT, b"link")
    assert caplog.text.count("rebuilding it from the packs") == 1
    assert not kinds(store)
    tree = tree_at(store)
    (store / "index.db").unlink()
    assert tree_at(store) == tree and b"buffered" in tree


def test_reader_of_a_damaged_index_gets_the_right_answers_and_writes_nothing(store):
    expected = fill(store)
    volume = open_volume(store)
    volume.store.abandon()  # so the index has no checksum of the whole
    spoil(store, "UPDATE groups SET data = x'00' WHERE low = x'03'")
    before = contents(store)
    assert tree_at(store) == expected
    assert kinds(store) == {"index"}
    assert contents(store) == before


def test_fsync_leaves_the_index_alone_and_a_crash_loses_nothing_by_that(store):
    volume = open_volume(store)
    before = volume.store.facts()
    for n in range(20):
        put(volume, f"{n}", b"%d" % n)
        volume.fsync()
    assert volume.store.facts() == before
    volume.store.abandon()
    with Store(store, Mode.READ) as opened:
        assert opened.facts().files == 20


def test_one_search_finds_all_files_that_lost_their_first_name(store, monkeypatch):
    with open_volume(store) as volume:
        names, tree = volume.names, volume.store.tree()
        inos = [put(volume, f"first/{n}", b"") for n in range(3)]
        first = names.lookup(ROOT, b"first").ino
        for n, ino in enumerate(inos):
            names.link(ino, ROOT, b"link%d" % n)
            names.unlink(first, b"%d" % n)
        volume.store.commit()
        searches, all_names = [], tree.all_names
        monkeypatch.setattr(tree, "all_names", lambda: searches.append(1) or all_names())
        assert [Paths(tree).of(ino) for ino in inos] == [b"link0", b"link1", b"link2"]
        assert len(searches) == 1
        names.link(inos[0], ROOT, b"another")
        names.unlink(ROOT, b"link0")
        volume.store.commit()
        assert Paths(tree).of(inos[0]) == b"another"
