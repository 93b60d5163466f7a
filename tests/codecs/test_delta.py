import contextlib
import random

import pytest

from cfs import codecs

from ..support import edited, noise, text

NAMES = ["lzh", "ppm", "mix"]
BASE = text(20_000)
CASES = {
    "edited": (edited(BASE, 1), BASE),
    "rewritten in places": (BASE[:5000] + text(900, 1) + BASE[9000:] + text(700, 2) + BASE[100:4000], BASE),
    "part of it": (BASE[777:9999], BASE),
    "unrelated": (text(3000, 5), noise(5000)),
    "noise": (edited(noise(9000), 1), noise(9000)),
    "runs": (bytes(5000) + b"x" + bytes(7000), bytes(300)),
    "one byte": (b"a", b"b"),
}


def test_gaps_are_what_the_base_lacks():
    base = noise(9000)
    assert codecs.gaps(b"<" + base[:4000] + b"inserted" + base[4000:] + b">", base) == (b"<inserted>", 2)
    assert codecs.gaps(base, base) == (b"", 1)
    assert codecs.gaps(base, b"") == (base, 0)


@pytest.mark.parametrize("dictionary", [None, text(5000, 9)], ids=["plain", "primed"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", NAMES)
def test_block_comes_back_from_its_base_and_never_overruns_its_room(name, case, dictionary):
    codec, (data, base) = codecs.get(name, dictionary=dictionary), CASES[case]
    payload = codec.encode_against(data, base, len(data) + 100)
    assert codec.decode_against(payload, len(data), base) == data
    assert codec.encode_against(data, base, len(payload) - 1) is None


@pytest.mark.parametrize("name", NAMES)
def test_largest_block_against_two_others_costs_its_edits(name):
    base = noise(2 * codecs.MAX_INPUT)
    data = edited(base[1_000_000:], 1)[: codecs.MAX_INPUT]
    payload = codecs.get(name).encode_against(data, base, 500)
    assert codecs.get(name).decode_against(payload, len(data), base) == data


@pytest.mark.parametrize("name", NAMES)
def test_any_payload_gives_an_error_or_the_size_asked_for(name):
    rng, codec, (data, base) = random.Random(0), codecs.get(name), CASES["rewritten in places"]
    payload = codec.encode_against(data, base, len(data))
    for _ in range(150):
        spoilt = bytearray(payload[: rng.choice([None, rng.randrange(1, 40)])])
        spoilt[rng.randrange(min(30, len(spoilt)))] = rng.randrange(256)
        with contextlib.suppress(codecs.CodecError):
            assert len(codec.decode_against(spoilt, len(data), base[: rng.choice([None, 6000])])) == len(data)


def test_other_codecs_and_empty_bases_are_refused_by_name():
    with pytest.raises(codecs.CodecError, match="lzss takes no base"):
        codecs.get("lzss").encode_against(b"a", b"b", 9)
    with pytest.raises(codecs.CodecError, match="a base holds 1 to"):
        codecs.get("lzh").decode_against(b"a", 1, b"")
