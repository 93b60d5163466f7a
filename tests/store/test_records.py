import pytest

from cfs.store.format.records import (
    PACK_HEADER_SIZE,
    Framing,
    Identity,
    Record,
    pack_header,
    parse_pack_header,
)
from cfs.store.model import Kind

from ..support import noise

IDENTITY = Identity(bytes(range(16)), 4096)
FRAMES = Framing(IDENTITY, 7)
RECORD = Record(Kind.BLOCK, bytes(range(16)), b"payload", codec=200, size=4 << 20, dictionary=65535, probe=3)


def framed(record, offset):
    return FRAMES.frame(record, offset) + record.payload


def flips(data):
    for bit in range(8 * len(data)):
        yield (int.from_bytes(data, "little") ^ 1 << bit).to_bytes(len(data), "little")


def test_record_keeps_its_largest_field_values():
    assert FRAMES.parse(memoryview(framed(RECORD, 100)), 100) == RECORD


def test_every_flipped_bit_of_a_record_is_noticed():
    assert not any(FRAMES.parse(memoryview(data), 100) for data in flips(framed(RECORD, 100)))


def test_every_flipped_bit_of_a_pack_header_is_noticed():
    header = pack_header(IDENTITY, 7)
    assert parse_pack_header(header) == (IDENTITY, 7, 2)
    assert not any(map(parse_pack_header, flips(header)))


def test_record_that_is_cut_short_is_no_record():
    data = framed(RECORD, 100)
    assert not any(FRAMES.parse(memoryview(data[:size]), 100) for size in range(len(data)))


@pytest.mark.parametrize(
    ("frames", "offset"),
    [(FRAMES, 101), (Framing(IDENTITY, 8), 100), (Framing(Identity(bytes(16), 4096), 7), 100)],
)
def test_record_counts_only_at_its_own_offset_pack_and_volume(frames, offset):
    assert frames.parse(memoryview(framed(RECORD, 100)), offset) is None


def test_scan_finds_the_record_after_damage():
    data = FRAMES.header + framed(RECORD, PACK_HEADER_SIZE)[:-1] + noise(200_000)
    assert list(FRAMES.scan(data + framed(RECORD, len(data)))) == [(len(data), RECORD)]
