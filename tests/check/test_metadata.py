"""A faulty index, and metadata that the packs have lost."""

import contextlib
import shutil
import sqlite3
import stat

import pytest

from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.store.index import Index, audit, file, live_tree
from cfs.store.index.database import Access
from cfs.store.model import PURGE, ROOT, Kind
from cfs.store.store import Mode, Store, create

from ..store.stores import (
    BLOCK,
    FILES,
    assert_right_or_unreadable,
    contents,
    copy_of,
    destroy_notes,
    kinds,
    open_volume,
    overwrite,
    tree_at,
)
from ..support import ME, get, noise, put


def mend(store, **options):
    outcome = repair(store, check(store), **options)
    assert kinds(store) <= {"data"}
    return outcome


def edit_index(store, sql):
    """Change a closed index as if it had gone wrong while it was open: its checksum is right."""
    with contextlib.closing(sqlite3.connect(store / "index.db")) as connection:
        connection.executescript(sql)
    file.stamp(store / "index.db")


def edit_rows(store, table, change):
    """Change a closed index as a bug might: every checksum is right. A row that becomes None goes."""
    index = Index(store / "index.db", Access.WRITE)
    rows = getattr(index.layout if hasattr(index.layout, table) else index.tree, table)

    def edit():
        for row in list(rows):
            width = rows.schema.key_columns
            rows.put(new) if (new := change(row)) else rows.remove(row[0] if width == 1 else row[:width])

    index.write(edit)
    index.close(for_good=True)


def grow_files(store):
    edit_rows(store, "_inodes", lambda inode: inode._replace(size=inode.size + 1))


def fingerprint(store):
    with Store(store, Mode.READ) as opened:
        return audit.fingerprint(opened._parts.index)


def make_stale(store):
    old = (store / "index.db").read_bytes()
    with open_volume(store) as volume:
        put(volume, "later", b"later")
        volume.store.compact(PURGE)
    sound = fingerprint(store)
    (store / "index.db").write_bytes(old)
    return sound


def make_foreign(store):
    create(store.with_name("other"))
    shutil.copy(store.with_name("other") / "index.db", store)


def spoil_page_while_open(store):
    overwrite(store / "index.db", 4096, noise(8192))
    file.stamp(store / "index.db")


FAULTS = {
    "missing": lambda store: (store / "index.db").unlink(),
    "empty": lambda store: (store / "index.db").write_bytes(b"") and None,
    "noise": lambda store: overwrite(store / "index.db", 0, noise(5000)),
    "zeroed start": lambda store: overwrite(store / "index.db", 0, bytes(BLOCK)),
    "stale": make_stale,
    "foreign": make_foreign,
    "bad pages": spoil_page_while_open,
    "bad schema": lambda store: edit_index(
        store, "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = 'CREATE' || x'ff'"
    ),
    "wrong type": lambda store: edit_index(store, "UPDATE groups SET data = 'text' WHERE rowid % 2"),
    "lost group": lambda store: edit_index(store, "DELETE FROM groups WHERE low = x'03'"),
    "wrong size": grow_files,
    "huge length": lambda store: edit_rows(store, "_blocks", lambda row: row._replace(length=1 << 40)),
    "wrong place": lambda store: edit_rows(store, "_blocks", lambda row: row._replace(offset=row.offset + 1)),
    "wrong counts": lambda store: edit_rows(store, "_blocks", lambda row: row._replace(uses=0)),
    "lost names": lambda store: edit_rows(store, "_names", lambda row: row if row[0] != ROOT else None),
    "lost notes": lambda store: edit_rows(store, "_notes", lambda row: None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_index_is_reported_untouched_and_rebuilt_exactly(filled, fault):
    sound = fingerprint(filled)
    sound = FAULTS[fault](filled) or sound
    before = contents(filled)
    assert kinds(filled)
    assert contents(filled) == before
    mend(filled)
    assert not kinds(filled)
    assert fingerprint(filled) == sound
    (filled / "index.db").unlink()
    assert fingerprint(filled) == sound


def test_block_that_reaches_past_its_files_end_is_reported(filled):
    edit_rows(filled, "_inodes", lambda inode: inode._replace(size=2_999) if inode.size == 3_000 else inode)
    assert any("past their end" in problem.message for problem in check(filled).problems)


@pytest.mark.parametrize("fault", ["missing", "noise", "stale", "foreign"])
def test_opening_mends_the_index_by_itself(filled, fault):
    FAULTS[fault](filled)
    with open_volume(filled) as volume:
        assert get(volume, "text/3") == FILES["text/3"]
    assert not kinds(filled)
    assert (filled / "damaged/index.db").exists() == (fault in ("noise", "foreign"))


def test_rebuilding_keeps_every_kind_of_inode(store):
    with open_volume(store) as volume:
        volume.names.make(ROOT, b"symlink", stat.S_IFLNK | 0o777, ME, target=b"\xff/target")
        volume.names.make(ROOT, b"device", stat.S_IFCHR | 0o600, ME, rdev=0x0103)
        volume.attributes.set(put(volume, "a/b/c", b"x"), uid=2**32 - 2, gid=5, mtime=-(10**18), atime=1)
    sound = fingerprint(store)
    (store / "index.db").unlink()
    assert fingerprint(store) == sound


def test_index_that_is_both_stale_and_wrong_does_not_get_into_the_packs(filled):
    sound = make_stale(filled)
    grow_files(filled)
    mend(filled)
    assert fingerprint(filled) == sound


def test_index_gives_back_metadata_that_the_packs_have_lost(filled, expected):
    destroy_notes(filled, Kind.JOURNAL, 3)
    assert "metadata" in kinds(filled)
    mend(filled)
    (filled / "index.db").unlink()
    assert tree_at(filled) == expected


def lose_commit(store, before, lost, after):
    with open_volume(store) as volume:
        for step in (before, lost, after):
            step(volume)
            volume.fsync()
        volume.store.commit()
        seq = volume.store.facts().seq - 1
    destroy_notes(store, Kind.JOURNAL, seq)
    (store / "index.db").unlink()


def found(tree):
    return [b"".join(entry.blocks) for path, entry in tree.items() if path.startswith(b"lost+found/")]


def test_files_of_a_lost_folder_and_of_a_lost_commit_turn_up_in_lost_and_found(store):
    data = noise(2 * BLOCK + 10)
    lose_commit(
        store,
        lambda volume: put(volume, "old", b"old"),
        lambda volume: put(volume, "folder/unnamed", data),
        lambda volume: put(volume, "folder/named", b"named"),
    )
    assert "metadata" in kinds(store)
    assert any("lost+found" in notice for notice in mend(store).notices)
    with open_volume(store) as volume:
        volume.store.compact(PURGE)
    (store / "index.db").unlink()
    tree = tree_at(store)
    assert tree[b"old"].blocks == [b"old"]
    assert sorted(found(tree)) == sorted([data, b"named"])


def test_file_with_a_lost_change_is_never_a_mix_of_versions_nor_zeros_unless_asked(store):
    first = noise(3 * BLOCK)

    def write(number):
        return lambda volume: volume.data.write(2, number * BLOCK, bytes([number]) * BLOCK)

    lose_commit(store, lambda volume: put(volume, "a", first), write(1), write(2))
    mend(store)
    tree = tree_at(store)
    assert tree[b"a"].blocks == [None, None, b"\2" * BLOCK]
    assert first in found(tree)
    assert [file.ranges for file in check(store).damaged] == [[(0, 2 * BLOCK)]]
    assert [file.paths for file in mend(store, zero_lost=True).zeroed] == [[b"a"]]
    assert tree_at(store)[b"a"].blocks == [bytes(BLOCK), bytes(BLOCK), b"\2" * BLOCK]
    assert not kinds(store)


def test_losing_any_part_of_a_checkpoint_gives_no_wrong_byte(filled, expected, monkeypatch):
    monkeypatch.setattr(live_tree, "_PART_ROWS", 16)
    with open_volume(filled) as volume:
        volume.store.compact(PURGE)
        parts = {note.part for note in volume.store._parts.index.layout.notes(Kind.CHECKPOINT)}
    assert len(parts) > 4
    for part in parts:
        store = copy_of(filled)
        destroy_notes(store, Kind.CHECKPOINT, part=part)
        (store / "index.db").unlink()
        mend(store)
        left = tree_at(store)
        blocks = {block for entry in left.values() for block in entry.blocks}
        assert blocks >= {data[:BLOCK] for data in FILES.values()}
        named = {path: entry for path, entry in left.items() if not path.startswith(b"lost+found/")}
        assert_right_or_unreadable(named, {path: expected[path] for path in named})


def test_losing_all_metadata_keeps_the_data_as_fragments(filled):
    destroy_notes(filled, Kind.JOURNAL)
    (filled / "index.db").unlink()
    mend(filled)
    assert sorted(found(tree_at(filled))) == sorted(FILES.values())
