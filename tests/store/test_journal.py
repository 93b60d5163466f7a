import struct

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cfs.errors import Damaged
from cfs.store.format import changes as journal
from cfs.store.format import changes_v1, frames, tables
from cfs.store.model import Changes, Inode, Kind, Patched

from ..support import noise, text

NUMBERS = st.integers(-(1 << 63), (1 << 63) - 1)
INOS = st.integers(1, (1 << 63) - 1)
STRINGS = st.binary(max_size=8)


def table(keys, values):
    return st.dictionaries(INOS, st.dictionaries(keys, values, min_size=1, max_size=3), max_size=3)


PATCHED = st.builds(
    Patched, NUMBERS, st.lists(st.tuples(INOS, INOS, NUMBERS), min_size=1, max_size=3).map(tuple)
)
INODES = st.lists(st.builds(Inode, INOS, *[NUMBERS] * 11, STRINGS, NUMBERS), max_size=3)
CHANGES = st.builds(
    Changes,
    INOS,
    st.dictionaries(INOS, INOS, max_size=3),
    st.sets(INOS, max_size=3),
    INODES.map(lambda inodes: {inode.ino: inode for inode in inodes}),
    table(STRINGS, INOS | st.just(0)),
    table(STRINGS, STRINGS | st.none()),
    table(INOS, NUMBERS | PATCHED),
)


@settings(
    max_examples=60, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(CHANGES)
def test_changes_survive_a_round_trip(changes):
    assert journal.decode(journal.encode(changes)) == changes
    assert journal.decode(journal.encode(changes, for_model=True)) == changes


@settings(
    max_examples=200, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.lists(st.tuples(*[NUMBERS | st.sampled_from([0, 1, 127, 128, 30847, 30848])] * 3, STRINGS), max_size=9)
)
def test_table_survives_a_round_trip_and_none_that_is_cut_short_passes(rows):
    data = tables.pack("nnns", rows)
    assert tables.unpack("nnns", b"front" + data + b"back", 5) == (rows, 5 + len(data))
    for size in range(len(data)):
        with pytest.raises(Damaged):
            tables.unpack("nnns", data[:size])


def test_table_longer_than_one_section_keeps_its_order():
    rows = [(n * n,) for n in range(tables.MOST_ROWS + 5)]
    assert tables.unpack_sections(["n"], tables.pack_sections(["n"], [rows])) == [rows]


@pytest.mark.parametrize("content", [b"", text(5000), noise(5000), bytes(2 << 20) + b"end"], ids=len)
def test_note_gives_its_content_back(content):
    assert frames.note_content(frames.make_note(Kind.JOURNAL, 1, content)) == content


def test_table_of_too_many_rows_allocates_nothing():
    with pytest.raises(Damaged):
        tables.unpack("n", b"\xfb\xff\xff\xff\xff\0")


@pytest.mark.parametrize("column", range(6))
def test_huge_count_allocates_nothing(column):
    counts = [0xFFFFFFFF if place == column else 0 for place in range(6)]
    with pytest.raises(Damaged):
        changes_v1.decode(struct.pack("<Q6I", 1, *counts) + b"\1" * 100)


def test_huge_frame_allocates_nothing():
    note = frames.make_note(Kind.JOURNAL, 1, text(5000))
    with pytest.raises(Damaged, match="malformed frame"):
        frames.note_content(note._replace(payload=b"\xff" * 4 + note.payload[4:]))
