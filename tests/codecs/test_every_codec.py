"""What every registered codec promises. `tools/fuzz` tries the same under sanitizers."""

import contextlib
import random
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest

from cfs import codecs
from cfs.codecs.training import MAX_DICTIONARY, train

from . import samples

every_codec = pytest.mark.parametrize("name", codecs.names())
tier_codecs = pytest.mark.parametrize("name", [s.name for s in codecs.SPECS.values() if not s.from_paper])
primed_codecs = pytest.mark.parametrize("name", [s.name for s in codecs.SPECS.values() if s.takes_dictionary])

SHAPES: dict[str, Callable[[], bytes]] = {
    "text": lambda: samples.text(40_000),
    "table": lambda: samples.table(20_000),
    "x86": lambda: samples.machine_code(20_000),
    "mixture": lambda: samples.mixture(140_000),
    "noise": lambda: samples.noise(20_000),
    "two symbols": lambda: bytes(byte & 1 for byte in samples.noise(20_000)),
    "every byte": lambda: bytes(range(256)) * 20,
    "zeros": lambda: bytes(70_000),
    "ones": lambda: b"\xff" * 70_000,
    "growing runs": lambda: b"".join(bytes(length) + b"\1" for length in range(300)),
}


@cache
def shaped(shape: str) -> bytes:
    return SHAPES[shape]()


@cache
def dictionary() -> bytes:
    return train([samples.program(3000, seed) for seed in range(60)], 16 << 10)


def round_trip(codec: codecs.Codec, data: bytes) -> bytes:
    payload = codec.encode(data)
    assert codec.decode(payload, len(data)) == data
    return payload


def variants(name: str) -> list[codecs.Codec]:
    """Return the codec unprimed and, if it can be, primed."""
    primed = [codecs.get(name, dictionary=dictionary())] if codecs.spec_of(name).takes_dictionary else []
    return [codecs.get(name), *primed]


@every_codec
@pytest.mark.parametrize("shape", SHAPES)
def test_round_trip(name: str, shape: str) -> None:
    round_trip(codecs.get(name), shaped(shape))


@every_codec
def test_round_trip_at_edge_sizes(name: str) -> None:
    sizes = [*range(40), *(edge + step for edge in (64, 128, 256, 1024, 4096) for step in (-1, 0, 1))]
    for codec in variants(name):
        for size in sizes:
            for shape in ("text", "noise", "zeros"):
                round_trip(codec, shaped(shape)[:size])


@every_codec
def test_round_trip_of_short_periods(name: str) -> None:
    codec = codecs.get(name)
    for period in range(1, 36):
        round_trip(codec, samples.noise(period, period) * (700 // period) + samples.noise(period * 3))


@tier_codecs
def test_round_trip_around_the_default_block_size(name: str) -> None:
    for size in (128 << 10, (128 << 10) + 1):
        round_trip(codecs.get(name), shaped("mixture")[:size])


@pytest.mark.once
@tier_codecs
def test_round_trip_of_the_largest_block(name: str) -> None:
    ends = shaped("mixture")
    middle = bytes(1 << 20) + shaped("text") * 30 + b"ab" * (1 << 20)
    round_trip(codecs.get(name), ends + middle[: codecs.MAX_INPUT - 2 * len(ends)] + ends)


@every_codec
def test_round_trip_at_the_limits_of_each_option(name: str) -> None:
    for option in codecs.spec_of(name).options:
        for value in (option.least, option.most):
            data = shaped("mixture")[:8000]
            payload = codecs.get(name, dictionary=None, **{option.name: value}).encode(data)
            assert codecs.by_id(codecs.spec_of(name).id).decode(payload, len(data)) == data


@every_codec
def test_text_shrinks(name: str) -> None:
    assert len(codecs.get(name).encode(shaped("text"))) < 0.8 * len(shaped("text"))


@tier_codecs
def test_noise_hardly_grows(name: str) -> None:
    assert len(codecs.get(name).encode(shaped("noise"))) < 1.15 * len(shaped("noise"))


@every_codec
def test_payload_does_not_depend_on_earlier_calls(name: str) -> None:
    for codec in variants(name):
        first = codec.encode(shaped("text")[:5000])
        round_trip(codec, shaped("x86"))
        assert codec.encode(shaped("text")[:5000]) == first


@every_codec
def test_any_buffer_is_accepted(name: str) -> None:
    codec, data = codecs.get(name), shaped("text")[:2000]
    payload = codec.encode(memoryview(b"?" + data)[1:])
    assert codec.encode(bytearray(data)) == payload
    assert codec.decode(memoryview(b"?" + payload + b"?")[1:-1], len(data)) == data


@every_codec
@pytest.mark.parametrize("shape", ["text", "noise", "zeros"])
def test_capacity_is_never_exceeded_and_an_exact_one_suffices(name: str, shape: str) -> None:
    codec, data = codecs.get(name), shaped(shape)[:3000]
    needed = len(codec.encode(data))
    for capacity in {0, 1, 2, needed // 2, *range(max(needed - 9, 0), needed + 9)}:
        payload = codec.encode_within(data, capacity)
        if payload is None:
            assert capacity < needed
        else:
            assert len(payload) <= capacity
            assert codec.decode(payload, len(data)) == data


def damaged(payload: bytes, chance: random.Random) -> bytes:
    at = chance.randrange(len(payload))
    junk = chance.randbytes(chance.randrange(1, 9))
    flipped = bytes([payload[at] ^ 1 << chance.randrange(8)])
    return chance.choice(
        [
            payload[:at],
            payload[at:],
            payload + junk,
            payload[:at] + flipped + payload[at + 1 :],
            payload[:at] + junk + payload[at + len(junk) :],
            payload[: at % 8] + chance.choice([b"\0", b"\xff"]) * at,
            chance.randbytes(at),
        ]
    )


@every_codec
def test_damaged_payload_gives_an_error_or_the_size_asked_for(name: str) -> None:
    chance = random.Random(name)
    data = samples.program(700) + shaped("mixture")[:800]
    for codec in variants(name):
        payload = codec.encode(data)
        for _ in range(150):
            size = chance.choice([len(data), len(data), chance.randrange(1, 2 * len(data))])
            with contextlib.suppress(codecs.CodecError):
                assert len(codec.decode(damaged(payload, chance), size)) == size
        assert codec.decode(payload, len(data)) == data


@every_codec
def test_threads_share_a_codec(name: str) -> None:
    blocks = [samples.program(4000, seed) for seed in range(12)]
    for codec in variants(name):
        with ThreadPoolExecutor(4) as pool:
            payloads = list(pool.map(round_trip, [codec] * len(blocks), blocks))
        assert payloads == [codec.encode(block) for block in blocks]


@primed_codecs
def test_trained_dictionary_shrinks_an_unseen_block(name: str) -> None:
    plain, primed = variants(name)
    data = samples.program(3000, "unseen")
    payload = primed.encode(data)
    assert len(payload) < 0.7 * len(plain.encode(data))
    assert codecs.by_id(primed.id, dictionary()).decode(payload, len(data)) == data


@primed_codecs
@pytest.mark.parametrize("shape", ["mixture", "table", "noise", "zeros"])
def test_round_trip_of_data_unlike_the_dictionary(name: str, shape: str) -> None:
    round_trip(codecs.get(name, dictionary=dictionary()), shaped(shape))


@primed_codecs
@pytest.mark.parametrize("size", [1, 3, 4, 33, 5000, MAX_DICTIONARY])
def test_any_bytes_serve_as_a_dictionary(name: str, size: int) -> None:
    words = shaped("text")[:size].ljust(size, b"\0")
    codec = codecs.get(name, dictionary=words)
    for data in (words[:2000], words[-300:] * 3, words[-40:] + words[:40] + samples.text(500, "other")):
        round_trip(codec, data)


@primed_codecs
def test_wrong_dictionary_gives_an_error_or_the_size_asked_for(name: str) -> None:
    data = samples.program(3000, "unseen")
    payload = codecs.get(name, dictionary=dictionary()).encode(data)
    for other in (None, b"x", dictionary()[:100], dictionary()[::-1]):
        with contextlib.suppress(codecs.CodecError):
            assert len(codecs.get(name, dictionary=other).decode(payload, len(data))) == len(data)
