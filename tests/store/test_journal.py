import struct

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cfs.errors import Damaged
from cfs.store.format import changes as journal
from cfs.store.model import Changes, Inode, Kind

from ..support import noise, text

NUMBERS = st.integers(-(1 << 63), (1 << 63) - 1)
INOS = st.integers(1, (1 << 63) - 1)
STRINGS = st.binary(max_size=8)


def table(keys, values):
    return st.dictionaries(INOS, st.dictionaries(keys, values, min_size=1, max_size=3), max_size=3)


INODES = st.lists(st.builds(Inode, INOS, *[NUMBERS] * 11, STRINGS, st.just(0)), max_size=3)
CHANGES = st.builds(
    Changes,
    INOS,
    st.dictionaries(INOS, INOS, max_size=3),
    st.sets(INOS, max_size=3),
    INODES.map(lambda inodes: {inode.ino: inode for inode in inodes}),
    table(STRINGS, INOS | st.just(0)),
    table(STRINGS, STRINGS | st.none()),
    table(INOS, NUMBERS),
)


@settings(
    max_examples=60, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(CHANGES)
def test_changes_survive_a_round_trip(changes):
    assert journal.decode(journal.encode(changes)) == changes


@pytest.mark.parametrize("content", [b"", text(5000), noise(5000), bytes(2 << 20) + b"end"], ids=len)
def test_note_gives_its_content_back(content):
    assert journal.note_content(journal.make_note(Kind.JOURNAL, 1, content)) == content


def test_entry_that_is_cut_short_is_damaged():
    inodes = {2: Inode(*range(2, 14), b"target")}
    content = journal.encode(Changes(3, {2: 0}, {9}, inodes, {1: {b"a": 2}}, {2: {b"k": b"\0"}}, {2: {0: 5}}))
    for size in range(len(content)):
        with pytest.raises(Damaged):
            journal.decode(content[:size])


@pytest.mark.parametrize("column", range(6))
def test_huge_count_allocates_nothing(column):
    counts = [0xFFFFFFFF if place == column else 0 for place in range(6)]
    with pytest.raises(Damaged):
        journal.decode(struct.pack("<Q6I", 1, *counts) + b"\1" * 100)


def test_huge_frame_allocates_nothing():
    note = journal.make_note(Kind.JOURNAL, 1, text(5000))
    with pytest.raises(Damaged, match="malformed frame"):
        journal.note_content(note._replace(payload=b"\xff" * 4 + note.payload[4:]))
