"""The codecs for pictures and sound: finding the layout, what that gains, and telling such blocks from others."""

import contextlib
import random
from typing import NamedTuple

import pytest

from cfs import codecs

from . import goldens, samples
from .media_samples import chart, header, picture, recording, scan
from .test_every_codec import damaged, round_trip
from .test_papers import calgary, gamma, pack

MEDIA = [spec.name for spec in codecs.SPECS.values() if spec.group == "media"]
picture_codecs = pytest.mark.parametrize("name", ["felics", "calic"])


class Layout(NamedTuple):
    width: int
    channels: int
    order: str
    row: int
    """In samples; it means nothing for sound."""


def layout_of(payload):
    """Read a header as docs/formats/media.md gives it."""
    bits = int.from_bytes(payload[:16], "little")
    assert not bits & 1, "the block went to lzh"
    rest = bits >> 13
    magnitude = (rest ^ rest + 1).bit_length() - 1
    row = 1 << magnitude | rest >> magnitude + 1 & (1 << magnitude) - 1
    return Layout((bits >> 1 & 3) + 1, (bits >> 3 & 7) + 1, "big" if bits >> 11 & 1 else "little", row)


def size_in(name, data):
    return len(round_trip(codecs.get(name), data))


@pytest.mark.parametrize(
    ("width", "channels", "order", "signed"),
    [
        (1, 1, "little", False),
        (2, 1, "little", True),
        (2, 1, "big", False),
        (2, 2, "little", True),
        (2, 2, "big", True),
        (3, 1, "big", True),
        (3, 2, "little", True),
        (4, 2, "little", True),
    ],
)
def test_sound_finds_the_format_wherever_the_block_starts(width, channels, order, signed):
    data = recording(6000, width, channels, order, signed)
    aligned = size_in("sound", data)
    assert aligned < 0.95 * size_in("ppm", data)
    for block in (data, data[1:], data[width:], data[2 * width - 1 : -1], header(45) + data):
        payload = round_trip(codecs.get("sound"), block)
        assert layout_of(payload)[:3] == (width, channels, order)
        assert len(payload) < 1.01 * aligned + 400


def test_sound_spends_next_to_nothing_on_silence_a_copied_channel_or_unused_bits():
    mono = recording(6000)
    pairs = [mono[at : at + 2] for at in range(0, len(mono), 2)]
    for padded in (mono + bytes(50_000), b"".join(2 * pair for pair in pairs), b"\0".join([b"", *pairs])):
        assert size_in("sound", padded) < 1.03 * size_in("sound", mono)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_sound_survives_leaps_between_the_ends_of_the_range(width):
    ends = [b"\xff" * (width - 1) + b"\x7f", bytes(width - 1) + b"\x80"]
    calm = recording(3000, width, 2)
    round_trip(codecs.get("sound"), calm + b"".join(ends[byte & 1] for byte in samples.noise(600)) + calm)


@picture_codecs
@pytest.mark.parametrize(
    ("columns", "width", "channels", "order", "signed", "padding"),
    [
        (131, 1, 1, "little", False, 0),
        (1000, 1, 1, "little", False, 0),
        (90, 1, 3, "little", False, 0),
        (89, 1, 3, "little", False, 1),
        (90, 1, 3, "little", False, 2),
        (70, 1, 4, "little", False, 0),
        (131, 2, 1, "little", True, 0),
        (131, 2, 1, "big", False, 0),
        (60, 2, 3, "big", False, 0),
    ],
)
def test_picture_layout_is_found_wherever_the_block_starts(
    name, columns, width, channels, order, signed, padding
):
    row = columns * channels + padding
    data = picture(columns, 16_000 // row, width, channels, order, signed, padding)
    aligned = size_in(name, data)
    assert aligned < size_in("ppm", data)
    for block in (data, data[1:], data[row // 2 : -1], header(55) + data):
        payload = round_trip(codecs.get(name), block)
        assert layout_of(payload) == (width, channels, order, row)
        assert len(payload) < 1.01 * aligned + 200


@picture_codecs
def test_rows_are_found_under_heavy_noise(name):
    hills, grain = picture(301, 100), samples.noise(2 * 30_100)
    data = bytes(
        level * 3 // 4 + a % 24 + b % 24 for level, a, b in zip(hills, grain[::2], grain[1::2], strict=True)
    )
    assert layout_of(codecs.get(name).encode(data)).row == 301


@picture_codecs
def test_scaling_the_samples_costs_next_to_nothing(name):
    data = picture(131, 120)
    scaled = b"".join((200 * value).to_bytes(2, "little") for value in data)
    assert size_in(name, scaled) < 1.02 * size_in(name, data)


@picture_codecs
def test_flat_areas_take_far_less_than_a_bit_a_pixel(name):
    data = picture(120, 10) + chart(120, 90) + bytes(200_000)
    assert size_in(name, data) < len(data) / 50


@pytest.mark.parametrize("row", [3, 25, 216])
@pytest.mark.parametrize("order", ["big", "little"])
def test_bilevel_finds_the_row_and_the_bit_order(row, order):
    data = header(11) + scan(row, 4000 // row, order)
    payload = round_trip(codecs.get("bilevel"), data)
    expected = pack((0, 1), (order == "little", 1), gamma(row - 1))
    assert payload.startswith(expected)
    assert len(payload) < 0.8 * size_in("ppm", data)


def test_pic_in_blocks_is_within_a_tenth_of_jbig():
    pic, block = calgary("pic")["pic"], 128 << 10
    assert sum(size_in("bilevel", pic[at : at + block]) for at in range(0, len(pic), block)) <= 1.1 * 25_917


@pytest.mark.parametrize("name", MEDIA)
def test_block_of_another_kind_takes_a_byte_more_than_in_lzh(name):
    text = samples.text(5000)
    assert round_trip(codecs.get(name), text) == b"\1" + codecs.get("lzh").encode(text)


@pytest.mark.parametrize("name", MEDIA)
def test_own_payloads_bear_damage_and_keep_to_a_capacity(name):
    codec, chance = codecs.get(name), random.Random(name)
    for case in goldens.cases_of(name):
        data = goldens.CASES[case]()
        payload = codec.encode(data)
        assert codec.encode_within(data, len(payload)) == payload
        assert codec.encode_within(data, len(payload) // 2) is None
        for _ in range(100):
            with contextlib.suppress(codecs.CodecError):
                assert len(codec.decode(damaged(payload, chance), len(data))) == len(data)


def sample_format(width=1, channels=1, lead=0):
    return (0, 1), (width - 1, 2), (channels - 1, 3), (lead, 5), (0, 2)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        pytest.param("sound", sample_format(lead=31), id="lead past the block"),
        pytest.param("sound", [*sample_format(), (0, 8), (33, 6)], id="order"),
        pytest.param("felics", [*sample_format(width=3), gamma(8), gamma(1)], id="width"),
        pytest.param("felics", [*sample_format(channels=5), gamma(10), gamma(1)], id="channels"),
        pytest.param("calic", [*sample_format(channels=3), gamma(5), gamma(1)], id="short row"),
        pytest.param("calic", [*sample_format(), gamma(8), gamma(9)], id="origin"),
        pytest.param("bilevel", [(0, 2), gamma(2**31)], id="long row"),
    ],
)
def test_impossible_header_is_refused(name, fields):
    with pytest.raises(codecs.CodecError, match="malformed"):
        codecs.get(name).decode(pack(*fields) + bytes(4), 20)


def test_sound_payload_is_as_the_format_says():
    # One frame with no shift, the filter "as the last sample", and the errors 3, 1 and -2 with one low bit each.
    weights = [(0, 3), gamma(3), (0b100, 3)]
    errors = [(0, 3), gamma(5), (0b1000, 4), (0, 1), (0b10, 2), (0, 1), (0b10, 2), (1, 1)]
    payload = pack(*sample_format(), (0, 3), (0, 5), (1, 6), (0, 5), *weights, *errors)
    assert codecs.get("sound").decode(payload, 3) == bytes([128 + 3, 128 + 4, 128 + 2])


@pytest.mark.parametrize("case", ["stereo", "8-bit", "grey", "colour", "16-bit"])
def test_samples_are_recognised(case):
    assert codecs.recognise(goldens.CASES[case]()).samples


@pytest.mark.parametrize("case", ["scan", "fax"])
def test_scans_are_recognised(case):
    assert codecs.recognise(goldens.CASES[case]()).bilevel


@pytest.mark.parametrize("make", [samples.text, samples.program, samples.noise, samples.machine_code, bytes])
@pytest.mark.parametrize("size", [0, 1, 1024, 5000, 60_000])
def test_other_data_is_not_recognised(make, size):
    assert not any(codecs.recognise(make(size)))
