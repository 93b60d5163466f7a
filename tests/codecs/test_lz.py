"""The LZ family: its documented formats, what its decoders refuse, and what its encoders must find."""

import pytest

from cfs import codecs

from . import goldens, samples
from .reference_lz import decode_lzh, decode_lzss

FAMILY = ["lzss", "lzss-max", "lzh"]


def size_with(name: str, data: bytes) -> int:
    codec = codecs.get(name)
    payload = codec.encode(data)
    assert codec.decode(payload, len(data)) == data
    return len(payload)


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name in FAMILY for case in goldens.cases_of(name) if case not in ("table", "x86")],
)
def test_format_page_suffices_to_decode(name: str, case: str) -> None:
    decode = decode_lzh if name == "lzh" else decode_lzss
    data, dictionary = goldens.CASES[case](), goldens.DICTIONARY.read_bytes() if case == "primed" else b""
    assert decode(goldens.path_of(name, case).read_bytes(), len(data), dictionary) == data


def test_example_on_the_format_page() -> None:
    assert codecs.get("lzss").decode(bytes.fromhex("61626321 010000 530300"), 13) == b"abcabcabcabc!"


@pytest.mark.parametrize(
    ("payload", "size"),
    [
        pytest.param("616263 530400", 12, id="distance before the block"),
        pytest.param("616263 000000 530000", 12, id="far distance of zero"),
        pytest.param("616263 530300", 11, id="match past the end"),
        pytest.param("616263 530300", 13, id="too few bytes"),
        pytest.param("616263 00 530300", 12, id="byte left over"),
        pytest.param("6162 030000", 3, id="run into the words"),
        pytest.param("616263 030100", 3, id="match after the last byte"),
        pytest.param("ff 0f0000", 300, id="extension cut short"),
    ],
)
def test_lzss_refuses(payload: str, size: int) -> None:
    with pytest.raises(codecs.CodecError, match="malformed"):
        codecs.get("lzss").decode(bytes.fromhex(payload), size)


def test_match_may_not_leave_the_dictionary() -> None:
    codec = codecs.get("lzss-max", dictionary=b"abcdef")
    assert codec.decode((5 << 7 | 1 << 3).to_bytes(3, "little"), 5) == b"bcdef"
    with pytest.raises(codecs.CodecError):
        codec.decode((5 << 7 | 2 << 3).to_bytes(3, "little"), 6)


@pytest.mark.parametrize("name", FAMILY)
def test_cut_or_padded_payload_and_wrong_size_are_refused(name: str) -> None:
    codec, data = codecs.get(name), samples.text(1500)
    payload = codec.encode(data)
    cuts = [(payload[:length], len(data)) for length in range(len(payload))]
    for wrong, size in [
        *cuts,
        (payload + b"\0", len(data)),
        (payload, len(data) - 1),
        (payload, len(data) + 1),
    ]:
        with pytest.raises(codecs.CodecError):
            codec.decode(wrong, size)


def test_lzss_decodes_what_lzss_max_wrote() -> None:
    data = samples.mixture(200_000)
    assert codecs.get("lzss").decode(codecs.get("lzss-max").encode(data), len(data)) == data


@pytest.mark.parametrize("name", FAMILY)
@pytest.mark.parametrize("size", [(64 << 10) - 1, 64 << 10, (64 << 10) + 1, 128 << 10, 1 << 20])
def test_window_spans_the_block(name: str, size: int) -> None:
    ends = samples.text(4000)
    data = ends + bytes(size - 2 * len(ends)) + ends
    assert size_with(name, data) < size_with(name, data[: -len(ends)]) + 300


@pytest.mark.parametrize("name", FAMILY)
def test_runs_and_matches_at_the_edges_of_their_fields(name: str) -> None:
    lengths = [*range(3, 40), *range(250, 280), *range(306, 320), *range(826, 830)]
    data = b"".join(samples.noise(length, length) * 2 for length in lengths)
    for padding in (0, 64 << 10):
        assert size_with(name, data + bytes(padding)) < 0.75 * len(data)


def test_each_tier_is_denser_than_the_last() -> None:
    fast, thorough, coded = (size_with(name, samples.text(100_000)) for name in FAMILY)
    assert thorough < 0.9 * fast and coded < 0.85 * thorough


def test_lzss_finds_text_after_a_long_stretch_of_noise() -> None:
    noise, text = samples.noise(60_000), samples.text(70_000)
    assert size_with("lzss", noise + text) < len(noise) + 1.1 * size_with("lzss", text)


def test_lzh_changes_codes_where_the_data_changes() -> None:
    low, high = (bytes(base + byte % 16 for byte in samples.noise(30_000, base)) for base in (0, 128))
    assert size_with("lzh", low + high) < 4.2 / 8 * len(low + high)


def test_lzh_spends_one_bit_on_a_coin_toss() -> None:
    assert size_with("lzh", bytes(byte & 1 for byte in samples.noise(80_000))) < 10_050


@pytest.mark.parametrize("case", ["table", "x86"])
def test_lzh_filters_code_and_tables(case: str) -> None:
    assert codecs.get("lzh").encode(goldens.CASES[case]())[0] & 1
