"""Finding codecs by name and id, and the errors for what does not exist."""

import pytest

from cfs import codecs
from cfs.codecs.training import MAX_DICTIONARY


def test_ids_are_unique_and_lead_back_to_their_names() -> None:
    for name in codecs.names():
        number = codecs.get(name).id
        assert number != codecs.RAW
        assert codecs.by_id(number).name == codecs.name_of(number) == name


def test_tier_codecs_are_listed_first() -> None:
    groups = [spec.group for spec in codecs.SPECS.values()]
    assert groups == sorted(groups, key=["tier", "media", "paper"].index)
    assert codecs.names()[:3] == ["lzss", "lzss-max", "lzh"]


def test_unknown_name_suggests_the_nearest() -> None:
    with pytest.raises(codecs.CodecError, match="did you mean 'lzss-max'"):
        codecs.get("LZSSmax")
    with pytest.raises(codecs.CodecError, match="cfs codecs"):
        codecs.get("???")


def test_unknown_id_blames_a_newer_version() -> None:
    with pytest.raises(codecs.CodecError, match="newer cfs"):
        codecs.by_id(255)


def test_unknown_option_is_named() -> None:
    with pytest.raises(codecs.CodecError, match="no option 'level'"):
        codecs.get("lzss", level=3)


@pytest.mark.parametrize("name", [spec.name for spec in codecs.SPECS.values() if spec.options])
def test_option_out_of_range_is_refused(name: str) -> None:
    for option in codecs.spec_of(name).options:
        for value in (option.least - 1, option.most + 1):
            with pytest.raises(codecs.CodecError, match=f"{option.name} must be"):
                codecs.get(name, dictionary=None, **{option.name: value})


def test_block_over_the_limit_is_refused() -> None:
    codec = codecs.get("lzss")
    with pytest.raises(codecs.CodecError, match="at most"):
        codec.encode(bytes(codecs.MAX_INPUT + 1))
    for size in (-1, 0, codecs.MAX_INPUT + 1):
        with pytest.raises(codecs.CodecError):
            codec.decode(b"payload", size)


def test_dictionary_is_refused_where_it_cannot_serve() -> None:
    with pytest.raises(codecs.CodecError, match="takes no dictionary"):
        codecs.get("lzss", dictionary=b"words")
    with pytest.raises(codecs.CodecError, match="a dictionary holds"):
        codecs.get("lzh", dictionary=bytes(MAX_DICTIONARY + 1))


def test_several_blocks_encode_and_decode_in_one_call():
    lzss, ppm = codecs.get("lzss"), codecs.get("ppm", dictionary=b"two " * 50)
    one, two = b"one " * 500, b"two " * 500
    payloads = lzss.encode_each([(one, 100), (two, 2), (two, 100)])
    assert payloads == [lzss.encode(one), None, lzss.encode(two)]
    pieces = [(lzss, payloads[0], len(one)), (None, b"raw", 3), (ppm, ppm.encode(two), len(two))]
    assert codecs.decode_joined(pieces) == one + b"raw" + two
    for bad in [(None, b"raw", 4), (lzss, payloads[0], 5), (lzss, payloads[0], 1 << 30)]:
        with pytest.raises(codecs.CodecError):
            codecs.decode_joined([*pieces, bad])
